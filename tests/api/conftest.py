import pytest

from tests.api.serving import serving
from tests.books import Desk
from tests.reconcile.depots import trade


@pytest.fixture
def site(depot):
    """A running server on an empty depot."""
    with serving(depot) as running:
        yield running


@pytest.fixture(scope="module")
def traded(tmp_path_factory):
    """A running server on six reconciled days with one theft, shared by a module's tests."""
    desk = Desk(tmp_path_factory.mktemp("traded"))
    trade(desk, 6, lost_kg={4: 20_000})
    desk.findings(1, 6)
    with serving(desk) as running:
        yield running
