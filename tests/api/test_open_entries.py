"""An open entry is ended by every way in, with no reason."""

import polars as pl

import gaugebook

ENTRY = {"kind": "transfer", "transfer": "T1", "started": "2026-03-02 18:00", "from": "Seller", "to": "A"}
END = {"time": "2026-03-03 02:00"}


def actions(desk):
    return [entry["action"] for entry in desk.json("history", "transfer", "T1")]


def test_by_the_api(site):
    gauger = site.client("gauger")
    for entry, recorded in ((ENTRY | {"time": None}, 1), (ENTRY | END, 1), (ENTRY, 0)):
        receipt = gauger.post("/api/v1/events", json=[entry]).json()
        assert (receipt["recorded"], receipt["already_recorded"]) == (recorded, 1 - recorded)
    assert actions(site.desk) == ["recorded", "ended"]


def test_on_its_page(site):
    person, csrf = site.signed_in("gauger")
    page = person.post("/enter", data=ENTRY | {"csrf": csrf, "time": ""}).headers["location"]
    assert "Give this movement its end" in person.get(page).text
    position = page.rpartition("/")[2]
    assert "Not needed to give its end" in person.get(f"/enter?corrects={position}").text
    form = ENTRY | END | {"csrf": csrf, "corrects": position}
    assert person.post("/enter", data=form | {"started": "2026-03-02 19:00"}).status_code == 409
    assert person.post("/enter", data=form).status_code == 303
    assert actions(site.desk) == ["recorded", "ended"]


def test_from_python(depot):
    frame = pl.DataFrame([ENTRY]).drop("kind")
    with gaugebook.open_book(depot.book) as book:
        running = frame.with_columns(time=pl.lit(None, pl.Datetime))
        assert book.import_frame(running).recorded == 1
        assert book.import_frame(frame.with_columns(time=pl.lit(END["time"]))).recorded == 1
        assert book.import_frame(running).already_recorded == 1
    assert actions(depot) == ["recorded", "ended"]
