"""What earlier comparisons teach about a new one."""

from functools import reduce

import numpy as np
import pytest
from scipy import stats

from reconcile.detection.checks.difference_scatter import NO_EVIDENCE, normal_z, with_residual


def after(residuals):
    return reduce(with_residual, residuals, NO_EVIDENCE)


def test_comparisons_that_keep_to_their_budget_are_judged_by_it():
    assert normal_z(after(np.random.default_rng(1).normal(0, 1, 600)), 3, 1, 0) == pytest.approx(3, abs=0.15)


def test_a_wider_scatter_with_heavy_tails_is_learned():
    evidence = after(2 * np.random.default_rng(1).standard_t(4, 600) / 2**0.5)
    assert normal_z(evidence, 8, 1, 0) == pytest.approx(stats.norm.isf(stats.t.sf(4 * 2**0.5, 4)), abs=0.2)


def test_with_no_history_only_a_gross_difference_is_rare():
    assert normal_z(NO_EVIDENCE, 4.5, 1, 0) < 3.2
    assert normal_z(NO_EVIDENCE, 20, 1, 0) > 4.3


def test_errors_that_persist_are_taken_as_stated():
    assert normal_z(NO_EVIDENCE, 5, 0.01, 1) == pytest.approx(5, abs=0.01)
