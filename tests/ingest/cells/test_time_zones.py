"""In Vilnius in 2026, clocks skip 03:00-04:00 on 29 March, and show 03:00-04:00 twice on 25 October."""

import pytest

from tests.books import DEPOT

SITE = DEPOT.replace('"UTC"', '"Europe/Vilnius"\nday_starts = "06:00"')


def tickets(*times):
    return "\n".join(["ticket,time,meter,mass_kg", *(f"{n},{time},IN,1" for n, time in enumerate(times))])


def utc_times(desk):
    return [
        row["time"]
        for row in sorted(desk.over("quantities", "2026-01-01", "2026-12-01"), key=lambda row: row["ref"])
    ]


def test_wall_clock_offsets_and_bare_days(desk):
    desk.init(SITE).load(
        tickets(
            "2026-07-01 12:00",
            "2026-07-01T12:00:30-05:30",
            "2026-07-01T12:00Z",
            "2026-07-01 24:00",
            "2026-10-24",
        )
    )
    assert utc_times(desk) == [
        "2026-07-01T09:00:00Z",
        "2026-07-01T17:30:30Z",
        "2026-07-01T12:00:00Z",
        "2026-07-01T21:00:00Z",
        "2026-10-24T15:30:00Z",  # the middle of a day of 25 hours
    ]


@pytest.mark.parametrize("newest_first", [False, True])
def test_the_order_of_rows_settles_the_hour_that_repeats(desk, newest_first):
    step = -1 if newest_first else 1
    desk.init(SITE).load(
        tickets(*[f"2026-10-25 {clock}" for clock in ("02:50", "03:10", "03:40", "03:05", "04:10")][::step])
    )
    assert [time[11:16] for time in utc_times(desk)][::step] == ["23:50", "00:10", "00:40", "01:05", "02:10"]


def test_hourly_readings_of_two_meters_across_the_change(desk):
    rows = [
        f"2026-10-25 {hour}:00,{meter},{n}"
        for n, hour in enumerate(("02", "03", "03", "04"))
        for meter in ("IN", "OUT")
    ]
    desk.init(SITE).load("\n".join(["time,meter,total", *rows]))
    assert [time[11:13] for time in utc_times(desk)] == ["23", "00", "01", "02"] * 2


@pytest.mark.parametrize(
    ("times", "said"),
    [
        (("2026-03-29 03:30",), "skipped"),
        (("2026-10-25 02:00", "2026-10-25 03:30", "2026-10-25 05:00"), "twice"),
    ],
)
def test_a_time_that_is_missing_or_stays_ambiguous_is_refused(desk, times, said):
    assert said in desk.init(SITE).refused("import", desk.csv(tickets(*times)))


@pytest.mark.parametrize(
    ("which", "time"), [("opens", "2026-07-01T03:00:00Z"), ("closes", "2026-07-02T03:00:00Z")]
)
def test_a_dip_with_only_a_date(desk, which, time):
    dip = "time,tank,level_mm,temperature_c\n2026-07-01,A,100,15"
    assert "--day-only" in desk.init(SITE).refused("import", desk.csv(dip))
    desk.load(dip, options=("--day-only", which))
    assert utc_times(desk) == [time]
