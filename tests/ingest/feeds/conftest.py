import pytest

from tests.ingest.feeds.sources import Bridge


@pytest.fixture
def bridge(depot):
    return Bridge(depot)
