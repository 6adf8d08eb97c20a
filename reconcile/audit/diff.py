"""The auditor's comparison of two ledger positions, which is the one that prior-period entries rest on."""

from reconcile.closing.period_changes import PeriodDiff, diff

__all__ = ["PeriodDiff", "diff"]
