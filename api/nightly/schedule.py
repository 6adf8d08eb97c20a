"""Wakes the nightly job. It wakes at start-up and then at a fixed interval in UTC, which no clock change disturbs."""

from collections.abc import Callable
from datetime import UTC, datetime, timedelta

from apscheduler.job import Job
from apscheduler.jobstores.memory import MemoryJobStore
from apscheduler.schedulers.background import BackgroundScheduler

WAKE_MINUTES = 5


class _Jobs(MemoryJobStore):  # type: ignore[misc]
    """Jobs that go on when the clock is set back. They would otherwise wait until it had caught up."""

    def get_due_jobs(self, now: datetime) -> list[Job]:
        """Return the jobs that are due, among them any that lies more than an interval ahead."""
        for job in self.get_all_jobs():
            if job.next_run_time and job.next_run_time > now + timedelta(minutes=WAKE_MINUTES):
                job.next_run_time = now
                self.update_job(job)
        return list(super().get_due_jobs(now))


def scheduler_for(job: Callable[[], object]) -> BackgroundScheduler:
    """Return a scheduler, not yet started, that calls `job`. It stores nothing: the ledger knows what is due."""
    scheduler = BackgroundScheduler(timezone=UTC, jobstores={"default": _Jobs()})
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
