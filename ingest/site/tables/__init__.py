"""Capacity tables and tables of corrections, as they are printed."""
