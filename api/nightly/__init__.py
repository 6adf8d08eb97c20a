"""The nightly job: the inbox, the runs that are due, their reports, and word of what went wrong."""
