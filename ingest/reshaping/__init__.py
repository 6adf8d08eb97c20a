"""General steps that bring a sheet to one row for each measurement. Each applies by itself, or as a layout asks."""
