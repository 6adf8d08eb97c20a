import re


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
