import numpy as np
import pytest

from ledger.metrology.survey import (
    Scatter,
    assess_survey,
    error_limit,
    pooled_scatter,
    scale_interval,
    volume_pct,
)
from tests.ledger.metrology.vectors import (
    as_printed,
    assert_case,
    floats,
    lng_cases,
)


def test_the_papers_error_limits():
    for case in lng_cases("error_limit"):
        found = error_limit(case["inputs"]["random"], case["inputs"]["systematic"])
        assert_case(case, {"rss": found.random_pct, "limit": found.total_pct})


def test_the_papers_biases_and_intervals():
    for case in lng_cases("scale_to_volume"):
        given = case["inputs"]
        if "s" in given:
            assert_case(case, {"bias_percent": volume_pct(given["s"])})
        else:
            interval = scale_interval(given["sd"], given["factor"], given["tapes"])
            assert_case(case, {"s_interval": interval, "interval_percent": volume_pct(interval)})


def test_the_papers_pooled_scatter():
    for case in lng_cases("pooled_sd"):
        found = pooled_scatter(list(map(Scatter, case["inputs"]["sd"], case["inputs"]["dof"])))
        assert_case(case, {"sd": found.sd, "dof": found.degrees_of_freedom})


def test_single_figures():  # Siegwarth, LaBrecque and Carroll (1984), Table 6 and text
    assert error_limit([0.01, 0.014, 0.02], [0.03]) == (as_printed("0.026"), as_printed("0.056"))
    assert pooled_scatter([Scatter(4.8, 7), Scatter(4.4, 12), Scatter(6.6, 10)]) == (as_printed("5.3"), 29)


def test_three_tapes_with_a_ships_pooled_scatter():  # the paper's Table 3: ±5.5e-5, and 0.006 % for 2e-5
    found = assess_survey(np.full(3, 25.0005), np.full(3, 25.0), scatter=Scatter(4.4e-5, 12))
    assert found.bias_pct == pytest.approx(0.006)
    assert found.bias_interval_pct / 300 == pytest.approx(5.5e-5, abs=5e-7)
    assert not found.bias_significant
    assert found.u_uncorrected_pct == found.u_pct


def test_a_survey_that_reads_short():
    # By hand: errors of -1.9, -2.0 and -2.1e-4; t is 4.303 for two degrees of freedom.
    found = assess_survey(floats(9.9981, 9.998, 9.9979), np.full(3, 10.0), [0.02], [0.03])
    assert (found.bias_pct, found.bias_significant) == (pytest.approx(-0.06), True)
    assert found.bias_interval_pct == pytest.approx(0.007452, abs=1e-6)
    assert found.limit.total_pct == pytest.approx(0.051343, abs=1e-6)
    assert found.u_pct == pytest.approx(0.020344, abs=1e-6)
    assert found.u_uncorrected_pct == pytest.approx(0.063355, abs=1e-6)


def test_one_tape_shows_no_scatter():
    with pytest.raises(ValueError, match="two tapes"):
        assess_survey(floats(10), floats(10))
