"""A wrong density moves a tank's mass and not its volume. The tank holds 5,000 m³, so 1 kg/m³ is 5 t."""

import pytest

from tests.reconcile.depots import alarms


def dipped(depot, sampled_kg_m3, level_mm=5000):
    dips = [f"2026-03-{day:02} 00:00,A,{5000 if day < 6 else level_mm},15" for day in range(1, 9)]
    depot.load(
        "\n".join(["time,tank,level_mm,temperature_c", *dips]),
        f"sample,time,of,lab,density15_kg_m3\nS1,2026-02-28 12:00,A,Lab,800\nS2,2026-03-05 12:00,A,Lab,{sampled_kg_m3}",
    )
    return depot.findings(1, 7)


@pytest.mark.parametrize(
    ("density", "severity", "size"), [(796, "notice", "20.0 t short"), (830, "alarm", "150 t over")]
)
def test_a_sample_that_moves_only_the_mass_is_named_and_is_no_theft(depot, density, severity, size):
    [found] = dipped(depot, density)
    assert (found["kind"], found["severity"], found["first_day"]) == ("density_step", severity, "2026-03-05")
    assert size in found["text"]
    assert f"Sample S2 gives {density}.0 kg/m³" in found["text"]


def test_a_theft_on_the_day_of_a_sample_is_still_a_loss(depot):
    assert [row["kind"] for row in alarms(dipped(depot, 799.9, level_mm=4950))] == ["loss"]
