"""A loss that dwarfs all that a rough node has shown is an alarm, and one that it has shown before is not."""

import numpy as np
import pytest

from reconcile.statistics.sequential.observation import condense
from reconcile.statistics.sequential.record_losses import Record, record_losses, with_oldest_stride
from reconcile.statistics.sequential.window import Window
from reconcile.statistics.sequential.window_prior import WindowPrior
from tests.reconcile.statistics.sequential.test_learned_scatter import unit_days

# After 50 days, this chance asks for (1 / (2 × 50 × 0.00125))^(1/3) = 2 times the largest imbalance.
CHANCE = 0.00125
ROUGH = np.resize([10.0, -30.0, 20.0], 50)


def window_of(losses):
    return Window(WindowPrior.start(0), [condense(each, ()) for each in unit_days(losses)], {})


@pytest.mark.parametrize(("loss", "found"), [(61, {"U"}), (59, set()), (-200, set())])
def test_a_record_is_a_loss_of_so_many_times_the_largest_imbalance_of_either_sign(loss, found):
    assert record_losses(window_of([*ROUGH, loss]), [], {}, CHANCE) == found


def test_days_that_have_left_the_window_still_count():
    assert record_losses(window_of([*ROUGH, 61]), [], {"U": Record(40, -100)}, CHANCE) == set()


def test_a_young_book_has_no_records():
    assert record_losses(window_of([*ROUGH[:20], 1000]), [], {}, CHANCE) == set()


@pytest.mark.parametrize(("day", "kept"), [(-300, Record(40, -300)), (-400, Record(30, 23))])
def test_a_record_lapses_after_a_year(day, kept):
    assert with_oldest_stride({"U": Record(40, day)}, window_of(ROUGH), [], ["U"]) == {"U": kept}
