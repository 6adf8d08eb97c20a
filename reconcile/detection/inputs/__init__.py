"""A day's quantities and balances, put in the form that the checks and the monitor take."""
