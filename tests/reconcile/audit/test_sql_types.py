import pytest


def test_every_type_comes_out_in_every_form(depot):
    select = """
        SELECT sum(position) AS n, INTERVAL 26 HOUR AS gap, 'a\\xFF'::BLOB AS raw, [INTERVAL 1 DAY] AS gaps,
            {'n': sum(2)} AS nested, map {1: 2} AS pairs, '101'::BIT AS bits, 1::HUGEINT << 70 AS "a.""huge"
        FROM events
    """
    assert depot.json("sql", select) == [
        {"n": 1, "gap": "26:00:00", "raw": "a\\xFF", "gaps": ["1 day"], "nested": {"n": 2}, "pairs": {"1": 2}}
        | {"bits": "101", 'a."huge': str(2**70)}
    ]
    for options in ((), ("--output", depot.folder / "a.csv"), ("--output", depot.folder / "a.parquet")):
        assert depot.run("sql", select, *options).status == 0


def test_a_pivot_is_a_query(depot):
    depot.tickets("IN", d1_0900=5, d1_1000=6, d2_0900=7)
    depot.tickets("OUT", d2_1000=3)
    pivot = "PIVOT quantities ON instrument USING sum(mass_kg) GROUP BY day ORDER BY day; -- by meter"
    assert depot.json("sql", pivot) == [
        {"day": "2026-03-01", "IN": 11, "OUT": None},
        {"day": "2026-03-02", "IN": 7, "OUT": 3},
    ]


@pytest.mark.parametrize(
    "statement", ["CREATE TABLE x AS {}", "COPY ({}) TO '{folder}/x.csv'", "{}; SELECT 1"]
)
def test_a_pivot_lets_no_other_statement_through(depot, statement):
    assert "one SELECT" in depot.refused("sql", statement.format("PIVOT events ON kind", folder=depot.folder))
