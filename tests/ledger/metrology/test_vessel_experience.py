import numpy as np
import pytest

from ledger.metrology.vessel_experience import vessel_experience
from tests.ledger.metrology.vectors import (
    assert_rows,
    broken,
    floats,
    petroleum_rows,
)


def test_reference_histories():
    for row in petroleum_rows("vef"):
        ship, shore = np.array([each.split("/") for each in row["voyages"].split()], float).T
        found = vessel_experience(ship, shore)
        assert_rows([found.factor], [row], found.limits)


def test_the_factor_is_a_ratio_of_totals_after_screening():
    ship = floats(60_120, 10_000, 10_000, 10_000, 10_000, 10_060, 10_300, 10_000)
    shore = floats(60_000, 10_000, 10_000, 10_000, 10_000, 10_000, 10_000, np.nan)
    found = vessel_experience(ship, shore)
    assert found.factor == 1.0012  # the mean of the five ratios would be 1.0004
    assert found.u == pytest.approx(0.0004)
    assert found.standings[4:] == ["qualifies", "too far from the mean", "gross error", "no figure"]


def test_only_the_latest_twenty_voyages_count():
    found = vessel_experience(floats(1003, *[1001] * 20), np.full(21, 1000.0))
    assert (found.factor, found.standings[0]) == (1.001, "too old")


@pytest.mark.parametrize("voyages", [0, 4])
def test_too_few_voyages_give_no_factor(voyages):
    found = vessel_experience(np.full(voyages, 1001.0), np.full(voyages, 1000.0))
    assert np.isnan(found.factor)
    assert broken(found.limits) == ["at least five qualifying voyages"]
