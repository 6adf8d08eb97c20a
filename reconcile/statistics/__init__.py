"""Pure statistics of reconciliation, fault location and leak detection. No ledger and no I/O.

Errors arrive as a sparse matrix E of signed contributions, figures by independent unit-variance sources, so
that the figures' covariance is E E'.
"""
