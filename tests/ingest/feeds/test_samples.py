"""A tag's value at an instant. Times are in hours, and samples up to an hour apart are joined."""

import pytest

from ingest.feeds.samples import NO_DATA, Sample, TagHistory
from ledger.events.times import HOUR_US


@pytest.mark.parametrize(
    ("samples", "role", "expected"),
    [
        pytest.param({9.75: 100, 10.75: 140}, "register", 110, id="between near samples"),
        pytest.param({0: 100, 50: 100}, "register", 100, id="the same after a silence"),
        pytest.param({0: 100, 5: "BadNoCommunication", 6: 100, 50: 100}, "level", 100, id="an old fault"),
        pytest.param({0: 100, 20: 110, 20.1: 120}, "register", 100, id="at rest, and then moving"),
        pytest.param(
            {0: 90, 0.1: 100, 20: 2100, 20.1: 2110}, "register", NO_DATA, id="an outage while moving"
        ),
        pytest.param({7: 0, 9: 200, 11: 400, 13: 600}, "register", NO_DATA, id="sparse samples of a flow"),
        pytest.param({8: 90, 9: 100}, "register", NO_DATA, id="a history that stops"),
        pytest.param({11: 100}, "level", NO_DATA, id="before the first"),
        pytest.param({9.9: 999_990, 10.1: 10}, "register", NO_DATA, id="a rollover"),
        pytest.param({9.9: 100, 10.1: "Shutdown", 10.2: 130}, "level", NO_DATA, id="just before a fault"),
        pytest.param({9: 100, 9.9: "Uncertain", 10.1: 100}, "level", "Bad (Uncertain)", id="during a fault"),
        pytest.param({5: 14, 15: 16}, "condition", 14, id="a temperature that stood still"),
        pytest.param({2: 14}, "condition", NO_DATA, id="a stale temperature"),
    ],
)
def test_the_value_at_ten(samples, role, expected):
    recorded = [
        Sample(round(hour * HOUR_US), *((0, value) if isinstance(value, str) else (value,)))
        for hour, value in samples.items()
    ]
    assert TagHistory(recorded, True, HOUR_US).at(10 * HOUR_US, role).figure == expected


def test_a_compressed_temperature_is_a_line_and_a_register_stands_for_as_long_as_the_feed_says():
    samples, ten_us = [Sample(5 * HOUR_US, 14), Sample(15 * HOUR_US, 16)], 10 * HOUR_US
    assert TagHistory(samples, False, HOUR_US).at(ten_us, "condition").figure == 15
    figures = [
        TagHistory(samples, True, HOUR_US, hours * HOUR_US).at(ten_us, "register").figure for hours in (9, 10)
    ]
    assert figures == [NO_DATA, 14]
