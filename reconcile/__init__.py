"""From quantities to balances and findings."""
