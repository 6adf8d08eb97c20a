import pytest

from tests.ingest.saving import Bench


@pytest.fixture(scope="module")
def bench(tmp_path_factory):
    """Shared by a module's tests, which must only make dry runs."""
    made = Bench(tmp_path_factory.mktemp("bench"))
    with made.book:
        yield made


@pytest.fixture
def own_bench(tmp_path):
    made = Bench(tmp_path)
    with made.book:
        yield made
