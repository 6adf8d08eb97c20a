"""Movement logs as people keep them give the same events as the clean form."""

import pytest

from tests.books import DEPOT, TANK_B

CLEAN = """
transfer,started,time,from,to,meter
T1,2026-03-02 06:00,2026-03-02 09:30,A,B,
T2,2026-03-02 18:00,,Seller,A,IN
"""
ROWS = "T1,2026-03-02 06:00,2026-03-02 09:30,A,B,\nT2,2026-03-02 18:00,{},Seller,A,IN\n"
WITH_STATUS = "transfer,started,time,from,to,Status\nT2,2026-03-02 18:00,{},Seller,A,{}\n"


@pytest.fixture
def plant(desk):
    return desk.init(DEPOT + TANK_B)


@pytest.mark.parametrize(
    "text",
    [
        "Movement No,Start,End,Source,Destination,Meter\n" + ROWS.format(""),
        "Movement,Start Time,Stop Time,From Tank,To Tank,Flow Meter\n" + ROWS.format("running"),
        "Transfer ID,Commenced,Completed,From,To,Meter Tag\n" + ROWS.format("-"),
        "Log No,Time From,Time To,From,To,Via meter\n" + ROWS.format(""),
        "Ref,Movement start,Movement end,From,To,Meter\n" + ROWS.format("In progress"),
        "Umlagerung,Beginn,Ende,Von,Nach,Zähler\n" + ROWS.format(""),
        "Transfer,Date,Start,End,From,To,Meter\n"
        "T1,2026-03-02,06:00,09:30,A,B,\nT2,2026-03-02,18:00,,Seller,A,IN\n",
        "Transfer,Start date,Start time,End date,End time,From,To,Meter,Status\n"
        "T1,2026-03-02,06:00,2026-03-02,09:30,A,B,,Closed\nT2,2026-03-02,18:00,,,Seller,A,IN,Open\n",
    ],
)
def test_headings_and_words_that_people_use(plant, text):
    assert plant.load(text)["recorded"] == 2
    assert plant.load(CLEAN)["already_recorded"] == 2


@pytest.mark.parametrize(
    "text",
    [
        "transfer,started,from,to,meter\nT2,2026-03-02 18:00,Seller,A,IN\n",
        "Transfer,Date,Start,End,From,To,Meter\nT2,2026-03-02,18:00,,Seller,A,IN\n",
        "Transfer,Date,Start,End,From,To,Meter\nT2,2026-03-02,2026-03-02 18:00,,Seller,A,IN\n",
        "Transfer,Date,Start,End,From,To,Meter\nT2,2026-03-02,2026-03-02 18:00,running,Seller,A,IN\n",
    ],
)
def test_a_log_in_which_nothing_has_ended(plant, text):
    plant.load(text)
    assert plant.load(CLEAN)["already_recorded"] == 1


def test_ends_under_an_unknown_heading_are_not_passed_over(plant):
    message = plant.refused(
        "import", plant.csv("transfer,started,Pump off,from,to,meter\n" + ROWS.format(""))
    )
    assert "Pump off" in message
    assert "did you mean time?" in message


@pytest.mark.parametrize(
    ("end", "status", "expected"),
    [
        ("", "Closed", "an end time for a finished entry"),
        ("", "Cancelled", "a finished entry"),
        ("2026-03-02 23:00", "Open", "a finished entry"),
    ],
)
def test_a_status_must_agree_with_the_end(plant, end, status, expected):
    assert expected in plant.refused("import", plant.csv(WITH_STATUS.format(end, status)))


def test_meters_under_an_unknown_heading_are_not_passed_over(plant):
    log = plant.csv("transfer,started,time,from,to,FT\n" + ROWS.format(""))
    assert "--column FT=meter" in plant.refused("import", log).replace("'", "")
    assert plant.json("import", log, "--column", "FT=meter")["recorded"] == 2
