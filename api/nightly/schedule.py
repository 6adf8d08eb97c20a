"""Wakes the nightly job. It wakes at start-up and then at a fixed interval in UTC, which no clock change disturbs."""

from collections.abc import Callable
from datetime import UTC, datetime

from apscheduler.schedulers.background import BackgroundScheduler

WAKE_MINUTES = 5


def scheduler_for(job: Callable[[], object]) -> BackgroundScheduler:
    """Return a scheduler, not yet started, that calls `job`. It has no job store: the ledger knows what is due."""
    scheduler = BackgroundScheduler(timezone=UTC)
    scheduler.add_job(
        job,
        "interval",
        minutes=WAKE_MINUTES,
        next_run_time=datetime.now(UTC),
        misfire_grace_time=None,
        coalesce=True,
        max_instances=1,
    )
    return scheduler
