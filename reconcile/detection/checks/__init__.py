"""Checks of one day's data that need no model of the whole site."""
