"""What was measured, and what it amounts to."""
