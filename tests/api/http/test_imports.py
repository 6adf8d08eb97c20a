FILE = b"ticket,time,meter,mass_kg\n1,2026-03-01 12:00,IN,5\n2,2026-03-01 13:00,IN,6\n"


def test_an_import_is_listed_and_voided_whole(site):
    gauger, why = site.client("gauger"), {"reason": "another site's file"}
    gauger.post("/api/v1/files?name=9", content=FILE).raise_for_status()
    [listed] = gauger.get("/api/v1/imports").json()["items"]
    assert [listed[name] for name in ("import", "file", "recorded", "voided")] == [6, "9", 2, False]
    assert site.client("auditor").post("/api/v1/imports/6/void", json=why).status_code == 403
    assert gauger.post("/api/v1/imports/19/void", json=why).status_code == 404
    assert gauger.post("/api/v1/imports/6/void", json={"reason": " "}).status_code == 422
    assert gauger.post("/api/v1/imports/6/void?dry_run=true", json=why).json()["voided"] == 2
    assert len(site.desk.quantities()) == 2
    assert gauger.post("/api/v1/imports/6/void", json=why).json()["voided"] == 2
    assert site.desk.quantities() == {}
    assert gauger.post("/api/v1/imports/6/void", json=why).status_code == 409
    assert gauger.get("/api/v1/imports").json()["items"][0]["reason"] == why["reason"]
    assert gauger.get("/api/v1/imports?as_of=8").json()["items"] == [listed]


def test_distinct_books_rows_that_look_like_repeats(site):
    gauger = site.client("gauger")
    gauger.post("/api/v1/files?name=a.csv", content=FILE).raise_for_status()
    padded = FILE.replace(b"\n1,", b"\n001,").replace(b"\n2,", b"\n002,")
    assert "distinct=true" in gauger.post("/api/v1/files?name=b.csv", content=padded).text
    assert gauger.post("/api/v1/files?name=b.csv&distinct=true", content=padded).json()["recorded"] == 2
