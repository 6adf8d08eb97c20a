"""Checks that are simpler than the search for faults. Each gives a `CheckResult` for whatever fails it."""
