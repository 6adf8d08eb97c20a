"""When a tank ought to have been sampled again."""

import pytest

from tests.reconcile.detection.farm import days_of


@pytest.mark.parametrize(("ended", "kinds"), [("01 14:00", ["sample_before_receipt"]), ("02 14:00", [])])
def test_a_sample_is_asked_for_only_once_the_receipt_is_over(depot, ended, kinds):
    depot.load("sample,time,of,lab,density15_kg_m3\nS,2026-03-01 00:00,A,Lab,800")
    depot.dips(density="", d1=1000, d2=1200 if kinds else 1100, d3=1200)
    depot.load(f"ticket,started,time,meter,mass_kg\n1,2026-03-01 10:00,2026-03-{ended},IN,160000")
    assert [each.kind for each in days_of(depot, 1, 1)[0].data_quality] == kinds
