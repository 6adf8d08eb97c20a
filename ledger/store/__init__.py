"""Append, read and prove: the ledger in its database, and the cache decoded from it."""
