"""Imports are listed and withdrawn whole, and no load is booked twice under another reading or identity."""

import random

import pytest

from tests.books import DEPOT, SCALE, TANK_B

HEADER = "ticket,time,scale,from,to,product,gross_kg,tare_kg"
SITE = DEPOT + TANK_B + '[meters.IN2]\nmeasures = "mass"\nfrom = "Seller"\nto = "B"\nproduct = "diesel"\n'


def loads(*numbers, gross_kg=39_000, month="2026-03", prefix=""):
    lines = (f"{prefix}{n},{month}-{n:02} 10:{n:02},WB,A,Buyer,diesel,{gross_kg + n},14000" for n in numbers)
    return "\n".join([HEADER, *lines])


def booked(desk):
    return {ref: round(row["mass_air_kg"]) for ref, row in desk.quantities().items()}


def undo(desk, name, *options):
    return desk.json("void", "import", name, "--reason", "a mistake", *options)


def test_an_import_is_listed_withdrawn_whole_and_can_be_made_again(depot):
    depot.load(loads(1))
    path = depot.write("wrong.csv", loads(2, 3))
    depot.json("import", path)
    first, wrong = depot.json("imports")
    assert (first["recorded"], wrong["recorded"], wrong["file"], len(wrong["sha256"])) == (
        1,
        2,
        "wrong.csv",
        64,
    )
    head = undo(depot, wrong["import"], "--dry-run")["position"]
    assert (head, len(booked(depot))) == (wrong["import"] + 2, 3)
    assert undo(depot, wrong["sha256"][:8])["voided"] == 2
    assert list(booked(depot)) == ["1"]
    assert len(depot.quantities(1, 31, "--as-of", head)) == 3
    assert "was voided at position" in depot.refused("void", "import", "wrong.csv", "--reason", "again")
    assert depot.json("import", path)["recorded"] == 2
    assert [row["voided"] for row in depot.json("imports")] == [False, True, False]
    assert "no import" in depot.refused("void", "import", "1", "--reason", "r")
    assert depot.json("verify")["ok"]


def test_withdrawing_a_correction_brings_back_what_it_corrected(depot):
    depot.load(loads(1, 2))
    depot.load(loads(2, 3, gross_kg=30_000), options=("--amend", "--reason", "r"))
    counts = undo(depot, "file2.csv")
    assert (counts["voided"], counts["restored"], booked(depot)) == (1, 1, {"1": 25_001, "2": 25_002})
    assert (undo(depot, "file1.csv")["voided"], booked(depot)) == (2, {})


def test_a_persons_correction_outlives_the_withdrawal_and_a_new_import_of_its_file(depot):
    path = depot.write("day.csv", loads(1, 2, 3))
    depot.json("import", path)
    depot.load(loads(1, gross_kg=30_000), options=("--amend", "--reason", "r"))
    depot.json("void", "weighing", "2", "--reason", "r")
    assert undo(depot, "day.csv")["changed_since"] == 2
    depot.json("import", path)
    assert booked(depot) == {"1": 16_001, "3": 25_003}


@pytest.mark.parametrize(
    ("text", "wrong", "right", "expected"),
    [
        (
            "ticket,time,mass_kg\nR1,2026-03-02 10:00,5000",
            ("--set", "meter=IN2"),
            ("--set", "meter=IN"),
            "R1",
        ),
        (
            "time,tank,level_mm,temperature_c\n2026-03-02 06:00,A,5000,15",
            ("--timezone", "Asia/Tokyo"),
            (),
            "A@2026-03-02T06:00:00Z",
        ),
        (
            "time,meter,total\n03/02/2026 06:00,IN,70",
            ("--date-order", "day-first"),
            ("--date-order", "month-first"),
            "IN@2026-03-02T06:00:00Z",
        ),
    ],
)
def test_the_same_bytes_read_another_way_replace_the_first_reading_or_are_refused(
    desk, text, wrong, right, expected
):
    path = desk.init(SITE).csv(text)
    desk.json("import", path, *wrong)
    assert "read another way" in desk.refused("import", path, *right)
    amending = ("import", path, *right, "--amend", "--reason", "r")
    assert desk.json(*amending, "--dry-run")["position"] == 3
    desk.json(*amending)
    [row] = desk.over("quantities", "2026-02-01", "2026-03-31")
    assert (row["ref"], row["instrument"] in ("A", "IN")) == (expected, True)


def test_two_parts_of_one_file_may_be_imported_apart(depot):
    path = depot.csv(loads(1, 2))
    for number in "12":
        depot.json("import", path, "--only", f"ticket={number}")
    assert len(booked(depot)) == 2


@pytest.mark.parametrize(
    ("again", "options"),
    [
        (loads(1), ()),
        (loads(1, 2, prefix="00") + "\n", ("--set", "series=new")),
        (loads(1, 2, prefix="X"), ()),
        (loads(1, gross_kg=38_000), ("--amend", "--reason", "r")),
    ],
)
def test_a_load_under_another_identity_is_refused(depot, again, options):
    depot.load(loads(1, 2, prefix="00"))
    assert "would count again" in depot.refused("import", depot.csv(again), *options)
    assert depot.load(again, options=(*options, "--distinct"))["recorded"]


def test_repeats_are_caught_between_the_files_of_one_import(depot):
    assert "would count again" in depot.refused(
        "import", depot.csv(loads(1, prefix="0")), depot.csv(loads(1))
    )


def test_one_coincidence_is_a_note_and_equal_loads_with_no_time_are_nothing(depot):
    depot.load(loads(1))
    assert "void one of them" in depot.load(loads(1, prefix="9"))["notes"][0]
    for first in (1, 4):
        lines = (f"{n},2026-03-02,OUT,5000" for n in range(first, first + 3))
        assert "notes" not in depot.load("\n".join(["ticket,time,meter,mass_kg", *lines]))


def test_a_counter_that_restarts_never_overwrites_last_years_load(depot):
    depot.load(loads(1, 2, month="2025-03"))
    path = depot.csv(loads(1, 2, gross_kg=30_000))
    for options in ((), ("--amend", "--reason", "r")):
        said = depot.refused("import", path, *options)
        assert "--set series=2026" in said
        assert "--amend" not in said
    depot.json("import", path, "--set", "series=2026")
    assert len(depot.over("quantities", "2025-01-01", "2026-12-01")) == 4


def test_a_mistyped_year_is_implausible_and_can_be_amended(depot):
    mistyped = loads(1, 2, 3).replace("2026-03-02", "2016-03-02")
    assert "row 3, time" in depot.refused("import", depot.csv(mistyped))
    depot.load(mistyped, options=["--trust"])
    assert depot.load(loads(2), options=("--amend", "--reason", "r"))["amended"] == 1
    assert "near those in the book" in depot.refused("import", depot.csv(loads(9, month="2024-03")))


def test_an_empty_book_takes_old_data_but_no_blank_time(depot):
    assert "last decades" in depot.refused("import", depot.csv(loads(1, month="1970-01")))
    assert depot.load(loads(1, month="2016-03"))["recorded"] == 1


@pytest.mark.parametrize("seed", range(3 * SCALE))
@pytest.mark.long
def test_a_careless_user_ends_with_the_books_of_a_careful_one(desk, seed):
    """The careless one repeats, overlaps, picks wrong options and undoes, and in the end mends what was misread."""
    rng, truth = random.Random(seed), {str(n): 1000.0 * n for n in range(1, 10)}
    desk.init(SITE)
    files = [
        desk.csv(
            "\n".join(["ticket,time,Amount", *(f"{n},03/{n:02}/2026 10:00,{1000 * n}" for n in numbers)])
        )
        for numbers in (range(1, 5), range(3, 8), range(7, 10))
    ]
    right = {
        "--set": "meter=IN",
        "--date-order": "month-first",
        "--unit": "Amount=kg",
        "--column": "Amount=mass_kg",
    }
    slips = [{}, {}, {"--set": "meter=IN2"}, {"--date-order": "day-first"}, {"--unit": "Amount=lb"}]

    def try_import(path, slip, *more):
        return desk.run(
            "import", path, *(word for pair in (right | slip).items() for word in pair), *more
        ).status

    for _ in range(10):
        standing = [row["import"] for row in desk.json("imports") if not row["voided"]]
        if standing and rng.random() < 0.3:
            undo(desk, rng.choice(standing))
        else:
            assert (
                try_import(
                    rng.choice(files), rng.choice(slips), *rng.choice([(), ("--amend", "--reason", "r")])
                )
                != 1
            )
    for row in desk.json("imports"):
        layout = row["layout"]
        read_as = layout["set"]["meter"], layout["date_order"], layout["units"]["Amount"]
        if not row["voided"] and read_as != ("IN", "month-first", "kg"):
            undo(desk, row["import"])
    assert [try_import(path, {}) for path in files] == [0, 0, 0]
    rows = desk.over("quantities", "2026-01-01", "2026-12-01")
    assert sorted((row["ref"], row["instrument"], row["time"][:10], row["mass_kg"]) for row in rows) == [
        (ref, "IN", f"2026-03-0{ref}", mass_kg) for ref, mass_kg in truth.items()
    ]
    assert desk.json("verify")["ok"]
