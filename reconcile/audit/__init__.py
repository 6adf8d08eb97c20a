"""For the auditor: where a figure comes from, what changed it, and the books as SQL views."""
