"""The month's end: statements, closing, approving and reopening, and the journal."""
