"""The density and water of what each tank holds: its last sample, mixed with all that has entered since."""
