"""One module for each kind of measurement, which turns its rows into flows or stocks."""
