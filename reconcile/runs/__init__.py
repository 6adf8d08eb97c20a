"""The recorded result of each day's reconciliation, and the findings that those runs raise."""
