"""Setting up from the pages: forms, spreadsheets, people, and who may."""

import html
import io
import json
import re
import zipfile
from datetime import date

import pytest
import xlsxwriter

from api.web import setup, upload
from ingest.site.keys import SECTIONS, SETTINGS, keys_of
from tests.api.serving import PASSWORD, csrf_of, serving, sign_in
from tests.reconcile.closing.test_closing import close, sound
from tests.reconcile.closing.test_what_is_signed import TWO_PEOPLE

ROLES = ("auditor", "gauger", "accountant", "admin")
LEAST_ROLE = {
    "auditor": [
        *("GET /setup", "GET /setup/list", "GET /setup/entry", "GET /setup/prices", "GET /setup/template"),
        *("GET /setup/export", "GET /setup/password", "POST /setup/password"),
        *("GET /upload/template", "GET /upload/imports"),
    ],
    "gauger": [
        *("GET /upload", "POST /upload", "POST /upload/confirmation", "GET /upload/left-out"),
        "POST /upload/imports/{position}/void",
    ],
    "accountant": ["POST /setup/upload", "POST /setup/confirmation"],
    "admin": [
        *("GET /setup/people", "POST /setup/people", "POST /setup/people/confirmation"),
        *("POST /setup/people/revocation", "POST /setup/tokens"),
    ],
}


def words(response):
    return " ".join(html.unescape(re.sub("<[^>]+>", " ", response.text)).split())


def hidden(response, name):
    found = re.search(rf'name="{name}" value="(\w+)"', response.text)
    assert found, words(response)
    return found[1]


def workbook(**sheets):
    content = io.BytesIO()
    with xlsxwriter.Workbook(content) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for n, row in enumerate(rows):
                sheet.write_row(n, 0, row)
    return content.getvalue()


def propose(site, client, files=None, **texts):
    form = {"form": "entry", "seen": site.service.book.store.head(), "reason": "a test"} | texts
    return client.post("/setup/upload", data=form, files=files)


def confirm(client, preview, path="/setup/confirmation"):
    return client.post(path, data={"waiting": hidden(preview, "waiting")})


def on(site, day):
    return site.service.book.at().site_history.on(date(2026, 3, day))


@pytest.mark.long
def test_every_route_by_every_role(site):
    least = {route: role for role, routes in LEAST_ROLE.items() for route in routes}
    routes = [*setup.router.routes, *upload.router.routes]
    assert {f"{method} {route.path}" for route in routes for method in route.methods} == least.keys()
    people, stranger = {role: site.signed_in(role) for role in ROLES}, site.client()
    before = site.service.book.store.head()
    for route, needed in least.items():
        method, path = route.replace("{position}", "1").split()
        assert stranger.request(method, path).headers["location"].startswith("/sign-in")
        for role, (person, csrf) in people.items():
            status = person.request(
                method, path, data={"csrf": csrf} if method == "POST" else None
            ).status_code
            assert (status == 403) == (ROLES.index(role) < ROLES.index(needed)), (route, role)
            assert status < 500, (route, role)
        assert method == "GET" or people["admin"][0].post(path).status_code == 403
    assert [client.get("/first-admin?key=").status_code for client in (stranger, people["admin"][0])] == [
        403,
        403,
    ]
    assert (
        stranger.post("/first-admin", data={"name": "x", "password": PASSWORD, "again": PASSWORD}).status_code
        == 403
    )
    assert site.service.book.store.head() == before


def test_every_section_has_its_pages_and_only_an_admin_changes_approvals(site):
    accountant = site.client("accountant")
    for section in SECTIONS | SETTINGS:
        for path in ("list", "entry"):
            assert accountant.get(f"/setup/{path}?section={section}").status_code == 200
    assert propose(site, accountant, section="site", approve_closes="yes").status_code == 403
    confirm(admin := site.client("admin"), propose(site, admin, section="site", approve_closes="yes"))
    assert on(site, 1).settings.approve_closes
    exported = zipfile.ZipFile(io.BytesIO(site.client("auditor").get("/setup/export").content))
    assert exported.namelist() == ["site.toml", "table.csv"]


def test_a_new_table_shows_its_effect_holds_from_its_day_and_records_once(site):
    site.desk.dips(d1_0000=5000, d2_0000=5000, d3_0000=5000, d4_0000=5000)
    client, before = site.client("accountant"), site.service.book.store.head()
    table = {"table": ("new.csv", "Level (cm),Volume (m3)\n0,0\n1000,10100\n")}
    preview = propose(site, client, table, section="tanks", id="A", holds_from="2026-03-03")
    # Half full, the new table holds 50 m³ more, at 800 kg/m³.
    assert "4,000.000 → 4,040.000" in words(preview)
    assert site.service.book.store.head() == before
    assert [confirm(client, preview).status_code for _ in range(2)] == [303, 303]
    assert site.service.book.store.head() == before + 1
    assert [on(site, day).tanks["A"].table.volume_m3[-1] for day in (2, 3)] == [10_000, 10_100]


def test_a_change_undoes_no_colleagues(site):
    one, other, seen = site.client("accountant"), site.client("admin"), site.service.book.store.head()
    waiting = propose(site, one, section="products", id="petrol", price_per_t="710")
    confirm(other, propose(site, other, form="prices", **{"price.diesel": "520", "price.petrol": "700"}))
    assert "admin has changed the site meanwhile" in words(confirm(one, waiting))

    stale = {"section": "products", "id": "diesel", "seen": seen}
    assert propose(site, one, **stale, price_per_t="510").status_code == 409
    assert propose(site, one, **stale, remove="true").status_code == 409
    confirm(one, propose(site, one, **stale, price_per_t="500", density15_kg_m3="835,5"))
    diesel = on(site, 7).products["diesel"]
    assert (diesel.price_per_t, diesel.density15_kg_m3, on(site, 7).products["petrol"].price_per_t) == (
        520,
        835.5,
        700,
    )


def test_a_back_dated_change_carries_no_later_value_back(site):
    client = site.client("accountant")
    confirm(
        client,
        propose(site, client, section="products", id="diesel", price_per_t="600", holds_from="2026-03-05"),
    )
    form = {"price_per_t": "600", "density15_kg_m3": "810", "holds_from": "2026-03-02"}
    confirm(client, propose(site, client, section="products", id="diesel", **form))
    diesel = on(site, 3).products["diesel"]
    assert (diesel.price_per_t, diesel.density15_kg_m3) == (500, 810)


@pytest.mark.parametrize(
    ("form", "cause"),
    [
        ({"section": "products", "id": "diesel", "price_per_t": "1,250"}, "thousands or decimals"),
        ({"section": "tanks", "id": "A", "safe_fill_m3": "90 bbl"}, "a number alone"),
        ({"section": "tanks", "new_id": "<b>", "product": "kero"}, "Tank <b>: Product kero expected one of"),
        ({"section": "parties", "new_id": "buyer", "role": "customer"}, "use this name for Buyer already"),
        ({"section": "tanks", "id": "A", "remove": "true"}, "expected one of the parties or tanks"),
        ({"section": "tanks", "id": "A", "roof": "{ weight"}, "as in a site file"),
        ({"section": "budgets", "new_id": "b", "0.input": "level", "0.random": "2 kg"}, "cannot be in kg"),
        ({"section": "tanks", "id": "A", "product": "diesel"}, "would change nothing"),
    ],
)
def test_a_refused_form_says_why(traded, form, cause):
    refused = propose(traded, traded.client("accountant"), **form)
    assert refused.status_code == 422
    assert cause in words(refused)
    assert "<b>" not in refused.text


def test_every_key_is_read_back_as_it_is_shown():
    roof = {"weight_in_air_kg": 9000.0, "critical_zone_mm": [100.0, 300.0]}
    samples = {"number": 1.004, "switch": True, "names": ["a, b", "c"], "toml": roof, "text": "2 h"}
    for key in (
        key for section in SECTIONS | SETTINGS for key in keys_of(section).values() if key.type != "table"
    ):
        for value in key.choices or [samples[key.type]]:
            for mark in ".,":
                assert key.parsed(key.shown(value, mark), mark) == value, key.name


def test_a_workbook_sets_up_several_lists_and_their_tables(site):
    client = site.client("accountant")
    content = workbook(
        Tanks=[
            ["Tank farm"],
            [],
            ["Tank", "Grade", "Heel (m3)", "Painted"],
            ["T-7", "Diesel", 1.125, "2019"],
            ["a", None, 3],
        ],
        T7=[["Level (m)", "Volume (L)"], [0, 0], [10, 250_000]],
        Budgets=[["Budget", "Input", "Random"], ["tape", "level", "2 mm"], [None, "temperature", "0.5 C"]],
    )
    files = [
        ("files", ("site.xlsx", content)),
        ("files", ("Prices.csv", "Product;Price per tonne\npetrol;712,5\n")),
    ]
    preview = propose(site, client, files, form="sheet")
    assert "no heading of the template: 'Painted'" in words(preview)
    confirm(client, preview)
    now = on(site, 1)
    new = now.tanks["T-7"]
    assert (new.product, new.heel_m3, new.table.gauge_mm, new.table.volume_m3) == (
        "diesel",
        1.125,
        (0, 10_000),
        (0, 250),
    )
    assert (now.tanks["A"].heel_m3, now.tanks["A"].budget, now.products["petrol"].price_per_t) == (
        3,
        "gauge",
        712.5,
    )
    assert [line.random for line in now.budgets["tape"]] == ["2 mm", "0.5 C"]


def test_a_filled_template_is_read_and_names_no_file_on_the_server(site):
    client = site.client("accountant")
    blank, on_disk = (
        client.get("/setup/template?section=tanks").content,
        site.desk.write("t.csv", "0,0\n1,1\n"),
    )
    refused = propose(
        site,
        client,
        {"files": ("x.csv", blank + f"B,petrol,{on_disk}".encode())},
        form="sheet",
        section="tanks",
    )
    assert "expected one uploaded file or sheet" in words(refused)
    confirm(
        client,
        propose(site, client, {"files": ("tanks.csv", blank + b"B,petrol,,hand-dip,900")}, form="sheet"),
    )
    assert (on(site, 1).tanks["B"].budget, on(site, 1).tanks["B"].safe_fill_m3) == ("hand-dip", 900)


@pytest.mark.long
def test_access_is_granted_changed_and_revoked_in_the_ledger_without_secrets(site):
    admin, book = site.client("admin"), site.service.book
    start, path = book.store.head(), "/setup/people/confirmation"
    listed = admin.post(
        "/setup/people", files={"file": ("p.csv", "Name,Role\nday shift,Gauger\nbooks,accountant\n")}
    )
    password = re.search(r"day shift ([\w-]{24})", words(confirm(admin, listed, path)))[1]
    stale = admin.post("/setup/people", data={"name": "books", "role": "admin"})
    confirm(admin, admin.post("/setup/people", data={"name": "day shift", "role": "auditor"}), path)
    admin.post("/setup/people/revocation", data={"name": "books", "credential": "password"})
    assert confirm(admin, stale, path).status_code == 409
    token = re.search(
        r"gb_[\w-]+", admin.post("/setup/tokens", data={"name": "scale", "role": "gauger"}).text
    )[0]

    person, elsewhere = site.client(), site.client()
    assert [sign_in(each, "day shift", password).status_code for each in (person, elsewhere)] == [303, 303]
    form = {"csrf": csrf_of(person.get("/setup/password")), "password": PASSWORD, "again": PASSWORD}
    assert "not your present password" in words(person.post("/setup/password", data=form | {"present": "x"}))
    person.post("/setup/password", data=form | {"present": password})
    assert [each.get("/setup").status_code for each in (person, elsewhere)] == [200, 303]
    assert [sign_in(elsewhere, "day shift", each).status_code for each in (password, PASSWORD)] == [401, 303]

    bodies = [body for page in book.store.pages(start, book.store.head()) for body in page["body"]]
    assert [tuple(map(json.loads(body).get, ("kind", "name", "role", "author"))) for body in bodies] == [
        ("access_granted", "day shift", "gauger", "admin"),
        ("access_granted", "books", "accountant", "admin"),
        ("access_granted", "day shift", "auditor", "admin"),
        ("access_revoked", "books", "accountant", "admin"),
        ("access_granted", "scale", "gauger", "admin"),
        ("access_granted", "day shift", "auditor", "day shift"),
    ]
    assert not [secret for secret in (password, PASSWORD, token, "argon2") if secret in "".join(bodies)]
    assert site.desk.run("verify").status == 0


def test_an_admin_cannot_shut_themselves_out(site):
    admin, csrf = site.signed_in("admin")
    form = {"csrf": csrf, "name": "admin", "role": "auditor", "credential": "password"}
    assert [admin.post(f"/setup/people{path}", data=form).status_code for path in ("", "/revocation")] == [
        422,
        409,
    ]


@pytest.mark.long
def test_a_tank_is_renamed_and_keeps_its_stock(site):
    site.desk.dips(d1=5000, d2=5000)
    client, form = site.client("accountant"), {"form": "rename", "section": "tanks", "id": "A"}
    head = site.service.book.store.head()
    assert "Give the new name" in words(propose(site, client, renamed_to=" ", **form))
    assert "is, or has been, another" in words(propose(site, client, renamed_to="A", **form))
    preview = propose(site, client, renamed_to="T-1", **form)
    assert "on every day" in words(preview)
    assert "A T-1" in words(preview)
    assert site.service.book.store.head() == head
    confirm(client, preview)
    assert site.desk.balance(1)["tank:T-1"]["closing_kg"] == pytest.approx(4e6)
    assert on(site, 1).tanks["T-1"].aliases == ("A",)


def test_a_table_that_leaves_something_open_points_to_the_form(site):
    rows = [["level_mm", "volume_m3"], [0, 0], [9000, 9000]]
    files = {"table": ("tables.xlsx", workbook(One=rows, Two=rows))}
    refused = words(propose(site, site.client("accountant"), files, section="tanks", id="A"))
    assert "found the sheets One, Two; say which under “If the table's file leaves something open”" in refused


@pytest.mark.long
def test_a_change_dated_in_a_closed_period_waits_for_a_second_person(desk):
    seen = close(sound(desk, TWO_PEOPLE), 1, 2, "--author", "first")["fingerprint"]
    desk.json("approve", "close", "--seen", seen, "--author", "second")
    with serving(desk) as site:
        author, other = site.client("accountant"), site.client("admin")
        preview = propose(site, author, section="meters", id="OUT", factor="1.01", holds_from="2026-03-02")
        assert "A second person must approve this change" in words(preview)
        confirm(author, preview)
        assert "1 change dated in a closed period" in words(other.get("/"))
        assert "must be approved by a second person" in words(author.get("/close"))
        assert "Approve 1 entry" not in words(author.get("/close"))
        assert "Approve 1 entry" in words(other.get("/close"))
