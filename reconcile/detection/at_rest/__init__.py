"""Tanks at rest: between movements, no meter and hardly the table has a say in a tank's balance."""
