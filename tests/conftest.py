"""Fixtures that every test may use, and an environment that is the same on every machine."""

import pytest
from hypothesis import HealthCheck, settings

from tests.books import Desk

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _nothing_from_the_environment(monkeypatch):
    for name in ("GAUGEBOOK_BOOK", "GAUGEBOOK_DATABASE_URL", "GAUGEBOOK_AUTHOR", "GAUGEBOOK_KEY_FILE"):
        monkeypatch.delenv(name, raising=False)
    # So wide that no message is wrapped in the middle of a phrase that a test looks for.
    monkeypatch.setenv("COLUMNS", "1000")


@pytest.fixture
def desk(tmp_path):
    """An empty folder in which to run commands."""
    return Desk(tmp_path)


@pytest.fixture
def depot(desk):
    """A desk with a new book of the one-tank site `DEPOT`."""
    return desk.init()
