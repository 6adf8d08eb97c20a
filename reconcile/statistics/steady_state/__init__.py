"""One period on its own: least squares reconciliation, and the location of gross errors."""
