"""The ids of error sources keep the form in which nightly runs store them."""

import pytest

from ledger.uncertainty.sources import ONE_DAY, Source, SourceId


@pytest.mark.parametrize(
    ("key", "source_id", "persists"),
    [
        ("tank:A\ttable\tsystematic\t#2\t0", SourceId(Source("tank:A", "table", "systematic", "#2")), True),
        ("meter:M\treading\trandom\t\t120", SourceId(Source("meter:M", "reading", "random"), 120), False),
        ("node:A\trounding\trandom\t\t-1", SourceId(Source("node:A", "rounding", "random"), ONE_DAY), False),
    ],
)
def test_an_id_and_its_stored_key(key, source_id, persists):
    assert (source_id.key, SourceId.parse(key), source_id.persists) == (key, source_id, persists)
