"""Rates as historians and people write them give the same events as the clean form."""

import pytest

from tests.books import DEPOT

SITE = (
    DEPOT + '[meters.V]\n[meters.S]\nmeasures = "volume15"\n[meters.R]\nmeasures = "mass"\nbooks = "rates"\n'
)
AT = "2026-03-01 06:00"


@pytest.fixture
def plant(desk):
    return desk.init(SITE)


def clean(meter, rate, **more):
    column = "rate_m3_h" if meter in "VS" else "rate_kg_h"
    return f"{','.join(['time', 'meter', column, *more])}\n{','.join(map(str, [AT, meter, rate, *more.values()]))}"


@pytest.mark.parametrize(
    ("meter", "heading", "cell", "per_hour"),
    [
        ("IN", "rate_t_h", "12.5", 12_500),
        ("IN", "Mass flow (kg/s)", "2", 7200),
        ("IN", "Flow rate, t/d", "240", 10_000),
        ("IN", "Rate", "3 t/h", 3000),
        ("IN", "Durchfluss [kg/h]", "-4", -4),
        ("V", "Flow (m³/h)", "80", 80),
        ("V", "bbl per day", "2400", 15.8987294928),
        ("V", "Rate BPD", "2400", 15.8987294928),
        ("V", "Flow L/min", "500", 30),
        ("S", "Std flow (Sm3/h)", "80", 80),
    ],
)
def test_a_rate_in_any_unit(plant, meter, heading, cell, per_hour):
    assert plant.load(f'Timestamp,Meter,"{heading}"\n{AT},{meter},{cell}')["recorded"] == 1
    assert plant.load(clean(meter, per_hour))["already_recorded"] == 1


def test_a_row_of_units_under_the_headings(plant):
    plant.load(f"Time,Meter,Flow,Temp\n,,m3/h,°C\n{AT},V,80,40")
    assert plant.load(clean("V", 80, temperature_c=40))["already_recorded"] == 1


def test_meters_of_mass_and_of_volume_in_one_file(plant):
    plant.load(f"Time,Meter,Flow,Unit\n{AT},IN,2,t/h\n{AT},V,48,m3/d")
    both = f"time,meter,rate_m3_h,rate_kg_h\n{AT},IN,,2000\n{AT},V,2,"
    assert plant.load(both)["already_recorded"] == 2


@pytest.mark.parametrize(
    "text",
    [
        f"Time,V flow (m3/h),V temp (C),IN.PV (t/h)\n{AT},80,40,2",
        f"Tag,Time,Value,Units\nV.PV,{AT},80,m3/h\nV.Temp,{AT},40,C\nIN.Flow,{AT},2,t/h",
    ],
)
def test_a_historians_tags(plant, text):
    assert plant.load(text)["recorded"] == 2
    assert plant.load(clean("V", 80, temperature_c=40), clean("IN", 2000))["already_recorded"] == 2


def test_tags_of_totals_and_of_rates_each_keep_their_own_times(plant):
    text = f"Time,V flow (m3/h),V total,V temp (C)\n{AT},80,500,40\n2026-03-01 06:01,81,,41\n2026-03-01 06:02,Bad,,41"
    receipt = plant.load(text)
    assert (receipt["recorded"], len(receipt["gaps"])) == (3, 1)
    assert plant.load(f"time,meter,total,temperature_c\n{AT},V,500,40")["already_recorded"] == 1


def test_a_rate_beside_a_register_leaves_the_file_one_of_totals(plant):
    plant.load(f"time,meter,total,Flow (t/h)\n{AT},IN,500,2")
    assert plant.load(f"time,meter,total\n{AT},IN,500")["already_recorded"] == 1


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (f"time,meter,flow\n{AT},IN,2", "expected a unit, such as kg/h"),
        (f"time,R.PV\n{AT},2", "expected a unit, such as kg/h"),
        (f"time,meter,rate_m3_h\n{AT},IN,2", "a unit of mass rate"),
        (f"time,meter,Flow (Sm3/h)\n{AT},V,2", "twice"),
        (f"time,meter,Flow (Nm3/h)\n{AT},S,2", "measures volume15"),
        ("time,meter,rate_t_h\n2026-03-01,IN,2", "time of day"),
        (f"time,meter,rate_t_h,movement\n{AT},IN,2,M1", "the movement log routes"),
    ],
)
def test_refusals(plant, text, expected):
    assert expected in plant.refused("import", plant.csv(text))
