"""Meter provings: from a table of runs to the meter's next calibration."""
