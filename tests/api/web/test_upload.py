import re

import pytest

from tests.api.web.test_setup import confirm, hidden, words, workbook


def test_a_question_about_an_upload_is_answered_on_its_page(traded):
    person, csrf = traded.signed_in("gauger")
    file = {"files": ("loads.csv", "Ticket;Date;Meter;Mass (t)\nU-1;03/04/2026;IN;1,250")}
    asked = person.post("/upload", data={"csrf": csrf}, files=file)
    assert asked.status_code == 422
    assert "the day or the month could come first" in asked.text

    answers = {"csrf": csrf, "date_order": "month-first", "decimal_mark": ","}
    preview = person.post("/upload", data=answers, files=file)
    waiting = re.search(r'name="waiting" value="(\w+)"', preview.text)[1]
    person.post("/upload/confirmation", data={"csrf": csrf, "waiting": waiting})
    assert traded.desk.quantities(4, 4)["U-1"]["mass_kg"] == 1250


def test_confirming_replaces_nothing_that_came_after_the_preview(site):
    person, csrf = site.signed_in("gauger")
    file = {"files": ("loads.csv", "ticket,time,meter,mass_kg\nd1_1200,2026-03-01 12:00,IN,5000")}
    preview = person.post("/upload", data={"csrf": csrf, "amend": "true", "reason": "r"}, files=file)
    waiting = re.search(r'name="waiting" value="(\w+)"', preview.text)[1]
    site.desk.tickets("IN", d1_1200=7000)
    assert person.post("/upload/confirmation", data={"csrf": csrf, "waiting": waiting}).status_code == 409
    assert site.desk.quantities()["d1_1200"]["mass_kg"] == 7000


def test_columns_are_mapped_bad_rows_left_out_and_the_layout_saved(site):
    client, header = site.client("gauger"), "Ticket,Time,Meter,Zork\n"
    rows = "1,2026-03-01 12:00,IN,5\n2,2026-03-01 13:00,NO,6\n"
    refused = client.post("/upload", files={"files": ("a.csv", header + rows)})
    assert refused.status_code == 422
    answers = {"kept": hidden(refused, "kept"), "heading.4": "Zork", "field.4": "mass_kg", "unit.4": "lb"}
    answers |= {"skip_bad_rows": "true", "save_layout": "rack"}
    earlier = client.post("/upload", data=answers)
    preview = client.post("/upload", data=answers | {"unit.4": "t"})
    assert confirm(client, earlier, "/upload/confirmation").status_code == 409
    assert "1 bad row of a.csv was left out" in words(confirm(client, preview, "/upload/confirmation"))
    assert "2,2026-03-01 13:00,NO,6" in client.get(f"/upload/left-out?kept={answers['kept']}").text
    assert site.client("admin").post("/upload", data=answers).status_code == 409

    later = client.post("/upload", files={"files": ("b.csv", header + "3,2026-03-02 12:00,IN,7\n")})
    confirm(client, later, "/upload/confirmation")
    assert {ref: row["mass_kg"] for ref, row in site.desk.quantities().items()} == {"1": 5000, "3": 7000}


def test_a_repeat_is_booked_only_when_ticked_and_an_import_is_undone(site):
    client = site.client("gauger")
    loads = "ticket,time,meter,mass_kg\n" + "".join(
        f"{{0}}{n},2026-03-01 1{n}:00,IN,500{n}\n" for n in range(6)
    )
    site.desk.load(loads.format("A"))
    refused = client.post("/upload", files={"files": ("again.csv", loads.format("B"))})
    assert "tick “Book rows that look like repeats”" in words(refused)
    preview = client.post("/upload", data={"kept": hidden(refused, "kept"), "distinct": "true"})
    confirm(client, preview, "/upload/confirmation")
    undo = re.search(r"/upload/imports/\d+/void", client.get("/upload/imports").text)[0]
    assert "again.csv: 6 measurements" in words(client.post(undo))
    assert client.post(undo, data={"confirmed": "true"}).status_code == 422
    assert len(site.desk.quantities()) == 12
    client.post(undo, data={"confirmed": "true", "reason": "sent twice"})
    assert sorted(site.desk.quantities()) == [f"A{n}" for n in range(6)]
    assert client.get("/upload/template?kind=weighing").text.startswith("ticket,time,scale,")


@pytest.mark.long
def test_one_sheet_is_read_alone_with_a_value_for_every_row_and_a_written_instruction(site):
    loads = [
        ["Ticket", "Time", "Mass (t)", "Bay"],
        [1, "2026-03-01 12:00", 5, "x"],
        [2, "2026-03-01 13:00", 6, "y"],
    ]
    client, content = (
        site.client("gauger"),
        workbook(Loads=loads, Old=[loads[0], [9, "2026-03-01 09:00", 4, "x"]]),
    )
    answers = {"kept": hidden(client.post("/upload", files={"files": ("a.xlsx", content)}), "kept")}
    answers |= {"only": "a.xlsx, sheet Loads", "set_field": "meter", "set_value": "OUT"}
    answers |= {"heading.9": "No longer there", "field.9": "note"}
    assert "expected TOML" in words(client.post("/upload", data=answers | {"other": "unless = {"}))
    confirm(
        client,
        client.post("/upload", data=answers | {"other": 'unless = { Bay = "y" }'}),
        "/upload/confirmation",
    )
    assert {ref: (row["instrument"], row["mass_kg"]) for ref, row in site.desk.quantities().items()} == {
        "1": ("OUT", 5000)
    }
