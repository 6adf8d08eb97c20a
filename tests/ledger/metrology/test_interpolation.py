import numpy as np
import pytest

from ledger.metrology.interpolation import Curve, Grid
from tests.ledger.metrology.vectors import (
    floats,
)


def test_a_grid_in_any_order_reproduces_a_bilinear_surface():
    rows, columns = floats(30, 0, 10), floats(1, -2, 0)
    grid = Grid(rows, columns, np.outer(rows + 1, columns + 5))
    assert grid.at(floats(4, 30, 0), floats(-0.5, 1, -2)) == pytest.approx([5 * 4.5, 31 * 6, 3])
    assert grid.row_slope(floats(4, 30), floats(-0.5, 1)) == pytest.approx([4.5, 6])
    assert np.isnan(grid.at(floats(30.1, 5, np.nan, np.inf), floats(0, -2.1, 0, 0))).all()


def test_a_missing_cell_spoils_only_the_look_ups_that_need_it():
    grid = Grid(floats(0, 10, 20), floats(0, 1), np.array([[0, 1], [10, 11], [20, np.nan]]))
    assert grid.at(floats(5, 10, 15, 15), floats(0.5, 1, 0, 0.5)) == pytest.approx(
        [5.5, 11, 15, np.nan], nan_ok=True
    )
    assert grid.row_slope(floats(10), floats(1))[0] == 1


def test_a_curve_stops_at_its_ends():
    curve = Curve(floats(10, 0), floats(3, 1))
    assert curve.at(floats(5, 10, 11)) == pytest.approx([2, 3, np.nan], nan_ok=True)
    assert curve.unchecked_at(floats(11))[0] == pytest.approx(3.2)


@pytest.mark.parametrize("entries", [floats(1), floats(1, 1), floats(1, np.nan)])
def test_bad_headings_are_refused(entries):
    with pytest.raises(ValueError, match="headings"):
        Curve(entries, entries)
