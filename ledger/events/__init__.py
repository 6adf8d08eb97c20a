"""Every kind of event: the measurements with their fields and rules, and the administrative events."""
