"""Exports with a column for each tag or a row for each, and readings that can hardly be right."""

import pytest

from tests.ingest.saving import SITE, Bench

DIPS = "time,tank,level_mm,temperature_c\n"


def readings(bench, content, **told):
    rows = bench.read(content, **told)
    return sorted(
        (row.get("tank") or row["meter"], row["time"].hour, row.get("level_mm") or row["total"])
        for row in rows
    )


@pytest.mark.parametrize(
    "head",
    [
        "Timestamp,T-1 Level (m),T-1 Temp (°C),FM-2,FM-1.Total,PI-77",
        "Timestamp,LT-101.PV [m],T1_TEMP,FM2.PV,Totalizer FM-1 (m3),Wind",
        "Timestamp,T-1,,FM-2,FM-1,\n,Level,Temperature,Total,Total,\n,m,°C,kg,m3,",
    ],
)
def test_a_column_for_each_tag(bench, head):
    content = f"""{head}
        2026-03-01 06:00Z,8.12,15,100,7,1
        2026-03-01 07:00Z,I/O Timeout,15,200,,1
        2026-03-01 08:00Z,8.1,15,Bad Input,9,1"""
    assert readings(bench, content) == [
        ("FM-1", 6, 7),
        ("FM-1", 8, 9),
        ("FM-2", 6, 100),
        ("FM-2", 7, 200),
        ("T-1", 6, 8120),
        ("T-1", 8, 8100),
    ]
    assert [gap.value for gap in bench.load(content, dry_run=True).gaps] == ["I/O Timeout", "Bad Input"]


def test_a_row_for_each_tag_with_tags_from_a_layout(bench):
    content = """
        Tag,Timestamp,Value,Unit,Quality
        10LI001.PV,2026-03-01 06:00Z,8.12,m,192
        10TI001.PV,2026-03-01 06:00Z,59,degF,192
        10LI001.PV,2026-03-01 07:00Z,0.246,m,0
        10TI001.PV,2026-03-01 07:00Z,59,degF,192
        FM-2,2026-03-01 07:00Z,1.5,t,192
        """
    columns = {"10LI001.PV": "T-1 level", "10TI001.PV": "T-1 temperature"}
    assert readings(bench, content, columns=columns) == [("FM-2", 7, 1500), ("T-1", 6, 8120)]
    assert [gap.row for gap in bench.load(content, dry_run=True, columns=columns).gaps] == [4]


def test_a_tags_quality_is_its_own(bench):
    content = "Time,FM-1,FM-1 Quality,FM-2,FM-2 Quality\n2026-03-01 06:00Z,5,Good,0,Bad"
    assert readings(bench, content) == [("FM-1", 6, 5)]


@pytest.mark.parametrize(
    ("content", "said"),
    [
        (
            "ticket,time,meter,mass_kg,density15_kg_m3\n1,2026-03-01,FM-2,5,0.84",
            "--unit 'density15_kg_m3=kg/L'",
        ),
        ("sample,time,of,density15_kg_m3\n1,2026-03-01,T-1,8350", "a liquid's density"),
        (DIPS + "2026-03-01 06:00,T-1,812.5,15\n2026-03-01 06:00,T-2,433,15", "--unit 'level_mm=cm'"),
        (DIPS + "2026-03-01 06:00,T-1,8.12,15", "--unit 'level_mm=m'"),
        (DIPS.replace("_mm", " (cm)") + "2026-03-01 06:00,T-1,8120,15", "look like mm"),
        (
            "time,tank,level_mm,volume_m3,temperature_c\n2026-03-01 06:00,T-1,812,8120,15",
            "the volumes beside",
        ),
        ("ticket,time,scale,from,to,product,net_kg\n1,2026-03-01,WB-1,T-1,Buyer,diesel,24.5", "tonnes"),
        ("ticket,time,meter,mass_kg\n1,2026-06-04 10:00,FM-2,5", "a time that has passed"),
    ],
)
def test_an_implausible_reading_is_refused_unless_trusted(bench, content, said):
    assert said in bench.refusal(content)
    assert bench.load(content, dry_run=True, trust=True).receipt.recorded


def test_a_low_tank_is_only_doubted_where_it_stood_ten_times_as_high(own_bench):
    low = DIPS + "2026-03-02 06:00,T-1,811.5,15"
    assert "check that these are mm" in own_bench.load(low, dry_run=True).notes[0].message
    own_bench.load(DIPS + "2026-03-01 06:00,T-1,8120,15")
    assert "last recorded level" in own_bench.refusal(low)


def test_a_gas_is_light(tmp_path):
    site = Bench(tmp_path, SITE + '[products.fuel-gas]\nfamily = "gas"')
    with site.book:
        assert (
            site.read("sample,time,of,density15_kg_m3\n1,2026-03-01,fuel-gas,0.84")[0]["density15_kg_m3"]
            == 0.84
        )
        assert "kg/L" in site.refusal("sample,time,of,density15_kg_m3\n1,2026-03-01,T-1,0.84")


@pytest.mark.parametrize(
    ("content", "said"),
    [
        ("ticket,time,meter,Volume (L),Temp\n1,2026-03-01,FM-3,5000,25", "corrected twice"),
        ("ticket,time,meter,Volume,Temp (C)\n1,2026-03-01,FM-1,5000 UG6,25", "corrected twice"),
        ("time,tank,TC Volume (L),Temp\n2026-03-01 06:00,T-1,5000,25", "corrected twice"),
    ],
)
def test_a_corrected_volume_is_not_corrected_again(bench, content, said):
    assert said in bench.refusal(content)
