"""A movement that is still running is recorded open, and its end is no correction."""

import pytest

from tests.books import DEPOT, TANK_B

HEAD = "transfer,started,time,from,to\n"
OPEN, ENDED = "T1,2026-03-02 18:00,,A,B\n", "T1,2026-03-02 18:00,2026-03-03 02:00,A,B\n"
SITE = DEPOT + TANK_B + '\n[units.CDU]\n[meters.FM]\nmeasures = "mass"\n[meters.CHK]\nchecks = "FM"\n'
AMEND = ("--amend", "--reason", "a slip")


@pytest.fixture
def plant(desk):
    return desk.init(SITE)


def counts(receipt):
    return receipt["recorded"], receipt["already_recorded"], receipt.get("amended", 0)


def actions(plant):
    return [(entry["action"], entry["reason"]) for entry in plant.json("history", "transfer", "T1")]


@pytest.mark.parametrize("options", [(), AMEND])
def test_an_ending_is_new_and_no_correction(plant, options):
    assert counts(plant.load(HEAD + OPEN)) == (1, 0, 0)
    assert counts(plant.load(HEAD + ENDED, options=options)) == (1, 0, 0)
    assert actions(plant) == [("recorded", None), ("ended", None)]
    assert counts(plant.load(HEAD + OPEN, HEAD + ENDED, options=options)) == (0, 2, 0)
    assert [entry["action"] for entry in plant.json("history", "A")] == ["described"]


@pytest.mark.parametrize("files", [[OPEN + ENDED], [ENDED + OPEN], [OPEN, ENDED], [ENDED, OPEN]])
def test_both_rows_in_one_import_are_one_ended_entry(plant, files):
    assert counts(plant.load(*(HEAD + rows for rows in files))) == (1, 1, 0)
    (version,) = plant.json("history", "transfer", "T1")
    assert {"field": "time", "before": None, "after": "2026-03-03T02:00:00Z"} in version["changes"]


def test_an_older_export_does_not_reopen_an_entry(plant):
    plant.load(HEAD + ENDED)
    assert counts(plant.load(HEAD + OPEN, options=AMEND)) == (0, 1, 0)
    assert counts(plant.load(HEAD + OPEN, options=(*AMEND, "--reinstate"))) == (0, 0, 1)
    assert actions(plant) == [("recorded", None), ("amended", "a slip")]


def test_an_end_with_another_change_is_a_correction(plant):
    plant.load(HEAD + OPEN)
    moved = HEAD + ENDED.replace("18:00", "18:30")
    assert "--amend" in plant.refused("import", plant.csv(moved))
    assert counts(plant.load(moved, options=AMEND)) == (0, 0, 1)
    assert "--amend" in plant.refused("import", plant.csv(moved.replace("02:00", "03:00")))


def test_two_ends_for_one_entry_conflict(plant):
    plant.load(HEAD + OPEN)
    assert "03:00" in plant.refused("import", plant.csv(HEAD + ENDED + ENDED.replace("02:00", "03:00")))


def test_an_end_does_not_bring_back_a_voided_entry(plant):
    plant.load(HEAD + OPEN)
    plant.json("void", "transfer", "T1", "--reason", "never ran")
    assert "was voided" in plant.refused("import", plant.csv(HEAD + ENDED))


def test_an_end_before_the_start_is_refused(plant):
    plant.load(HEAD + OPEN)
    early = plant.csv(HEAD + ENDED.replace("03-03", "03-02"))
    assert "a start no later than the end" in plant.refused("import", early)


@pytest.fixture
def closed(plant):
    """The plant with T1 open, and closed to the end of 2 March."""
    for tank in "AB":
        plant.dips(tank, d1=5000, d2=5000, d3=5000)
    plant.load(HEAD + OPEN)
    plant.over("reconcile", 1, 2)
    plant.over("close", 1, 2, "--seen", plant.over("statement", 1, 2)["fingerprint"])
    return plant


def test_an_entry_of_a_closed_period_ends_in_an_open_one(closed):
    assert counts(closed.load(HEAD + ENDED)) == (1, 0, 0)


def test_an_end_or_an_open_start_in_a_closed_period_needs_a_reason(closed):
    late = HEAD + ENDED.replace("03-03 02:00", "03-02 23:00")
    for text in (late, HEAD + OPEN.replace("T1", "T2")):
        assert "closed period" in closed.refused("import", closed.csv(text))
    assert counts(closed.load(late, options=("--reason", "logged late"))) == (1, 0, 0)
    assert actions(closed) == [("recorded", None), ("ended", "logged late")]


def test_a_line_up_names_a_meter_that_books(plant):
    head = "transfer,started,time,from,to,meter\nT1,2026-03-02 18:00,,Seller,CDU,"
    assert "one of the site's meters" in plant.refused("import", plant.csv(head + "FN"))
    assert "CHK only checks it" in plant.refused("import", plant.csv(head + "CHK"))
    assert "a tank at one end, or a meter" in plant.refused("import", plant.csv(head))
    assert counts(plant.load(head + "FM")) == (1, 0, 0)


def test_a_meter_may_leave_its_route_to_the_log_but_not_on_one_row_alone(plant):
    totals = "time,meter,total,to\n2026-03-02 00:00,FM,0,{}\n2026-03-03 00:00,FM,9,\n"
    assert "as in this meter's other rows" in plant.refused("import", plant.csv(totals.format("A")))
    assert counts(plant.load(totals.format(""))) == (2, 0, 0)
