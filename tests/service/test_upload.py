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
