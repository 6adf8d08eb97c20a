"""Calculations that need no book. A reading takes the same road here as it would in the books."""
