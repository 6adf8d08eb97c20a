"""Feeds: measurements fetched from the plant's own systems. Each kind gives tables, and `pull` books them alike."""
