"""Which of several equally good explanations is named must not depend on the processor."""

import numpy as np
import pytest
from scipy import sparse

from reconcile.statistics.sequential.fault_posterior import rank_hypotheses
from reconcile.statistics.sequential.observation import FaultHypothesis, Observation, TimeProfile, condense
from reconcile.statistics.sequential.window import Window
from reconcile.statistics.sequential.window_prior import WindowPrior


def day_named(*losses):
    """Return the day of the one slip that best explains these losses, each of which has an sd of 1."""
    slip = [FaultHypothesis("slip", TimeProfile.ONCE, {"T": 1})]
    days = [
        Observation(day, ["T"], np.array([loss]), sparse.csr_array([[1.0]]), [f"ticket {day}"], set(), slip)
        for day, loss in enumerate(losses)
    ]
    window = Window(WindowPrior.start(0), [condense(each, ()) for each in days])
    (fit,) = rank_hypotheses(window, np.zeros((len(losses), 0)), ["slip"], 0, len(losses) - 1)
    return fit.episode.first_day


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("loss", [8.0, 1e3, 1e5])
def test_rounding_does_not_choose_between_two_days(loss, sign):
    assert len({day_named(loss, sign * loss * (1 + rounding)) for rounding in (-1e-13, 0, 1e-13)}) == 1


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("loss", [8.0, 1e3, 1e5])
def test_a_loss_that_is_really_larger_is_named(loss, sign):
    assert day_named(loss * 1.0001, sign * loss) == 0
    assert day_named(loss, sign * loss * 1.0001) == 1
