"""The ways in. Each is thin: the rules live in the other packages."""
