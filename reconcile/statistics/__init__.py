"""Pure statistics of reconciliation, fault location and leak detection. No ledger and no I/O.

`steady_state` judges one period on its own, and `sequential` judges day after day.

Errors arrive as a sparse matrix E of signed contributions, figures by independent unit-variance sources, so
that the figures' covariance is E E'. Throughout, A' is the transpose of A, "sd" is a standard deviation, and
`u` is a standard uncertainty. A fault's signature is what it adds, at size 1, to the standardised residuals.
"""
