"""Failed checks and detected faults, turned into findings and their sentences."""
