"""The worklist, the dip sheet, the movement log, the lists and the charts, over HTTP. A millimetre is 800 kg."""

import csv
import html
import io
import re

import pytest

from api.reports.flow_diagram import lay_out
from tests.api.serving import serving
from tests.books import DEPOT, TANK_B, Desk
from tests.reconcile.closing.test_closing import LATE_TICKET, close, sound

EUROPEAN = '[files]\ndate_order = "day-first"\ndecimal_mark = ","\n'
DAYS = "from=2026-03-01&to=2026-03-02"


def words(response):
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", response.text)).split())


def poster(site, role="gauger"):
    person, csrf = site.signed_in(role)
    return person, lambda address, form: person.post(
        address, data=form | {"csrf": csrf}, follow_redirects=True
    )


def downloaded(person, address):
    return list(csv.DictReader(io.StringIO(person.get(f"{address}&download=csv").text)))


def dips(*rows):
    return "\n".join(["time,tank,level_mm,temperature_c", *(f"2026-03-{row},15" for row in rows)])


@pytest.mark.long
def test_a_sheet_of_300_tanks_is_recorded_whole_and_once(desk):
    names = [f"T{n}" for n in range(299)]
    desk.init(DEPOT + "".join(TANK_B.replace("tanks.B", f"tanks.{name}") for name in names) + EUROPEAN)
    desk.load(dips("05 00:00,A,1000"))
    with serving(desk) as site:
        person, post = poster(site)
        assert "No dip for 2026-03-05 of 300 tanks" in words(person.get("/?day=2026-03-05"))
        sheet = person.get("/enter/dips?day=2026-03-05")
        assert "was 1000" in words(sheet)
        form = dict(re.findall(r'<input name="([^"]+)" value="([^"]*)"', sheet.text))
        assert form["time"] == "06.03.2026 00:00"
        for name in ("A", *names):
            form |= {f"level_mm:{name}": "1 000,5", f"temperature_c:{name}": "15"}
        form["time:T7"] = "23:40"
        assert "300 dips recorded" in words(post("/enter/dips?day=2026-03-05", form))
        assert "0 dips recorded; 300 had been" in words(post("/enter/dips?day=2026-03-05", form))
        assert "No dip for" not in words(person.get("/?day=2026-03-05"))
        changed = post("/enter/dips?day=2026-03-05", form | {"level_mm:T9": "990"})
        assert (changed.status_code, changed.text.count("Correct the recorded dip")) == (409, 1)
    recorded = desk.quantities()
    assert recorded["T7@2026-03-05T23:40:00Z"]["mass_kg"] == pytest.approx(800_400)
    assert recorded["T298@2026-03-06T00:00:00Z"]["mass_kg"] == pytest.approx(800_400)


def test_an_impossible_dip_is_questioned_and_a_tick_confirms_only_that_value(desk):
    desk.init(DEPOT + TANK_B)
    form = {"time": "2026-03-06 00:00", "level_mm:A": "900", "temperature_c:A": "15"}
    form |= {"level_mm:B": "12000", "temperature_c:B": "155"}
    with serving(desk) as site:
        _, post = poster(site)
        before = site.service.book.at().position
        asked = post("/enter/dips", form)
        assert "Level, mm: this is outside the tank's table, 0 to 10 000 mm" in words(asked)
        assert "outside what diesel is stored at" in words(asked)
        [tick] = re.findall(r'name="(trust:\w+)" value="([^"]*)"', asked.text)
        form |= dict([tick])
        assert post("/enter/dips", form | {"level_mm:B": "13000"}).status_code == 422
        assert "Level, mm: expected a number" in words(post("/enter/dips", form | {"level_mm:A": "9oo"}))
        assert "No tank is filled in" in words(post("/enter/dips", {"time": form["time"]}))
        single = {
            "kind": "tank_dip",
            "tank": "B",
            "time": form["time"],
            "level_mm": "12000",
            "temperature_c": "15",
        }
        assert "outside the tank's table" in words(post("/enter", single))
        assert site.service.book.at().position == before
        assert "2 dips recorded" in words(post("/enter/dips", form))


@pytest.mark.long
def test_a_movement_is_started_swung_and_ended_and_a_double_click_records_once(desk):
    desk.init(DEPOT + TANK_B + TANK_B.replace("tanks.B", "tanks.C"))
    levels = {"01 00:00": (5000, 1000, 1000), "02 00:00": (4800, 1200, 1000), "03 00:00": (4500, 1200, 1300)}
    desk.load(
        dips(
            *(f"{time},{tank},{mm}" for time in levels for tank, mm in zip("ABC", levels[time], strict=True))
        )
    )
    with serving(desk) as site:
        person, post = poster(site)

        def running():
            [position] = re.findall(
                r'href="(/movements/\d+)">End or swing', person.get(f"/movements?{DAYS}").text
            )
            return position

        start = {"from": "A", "to": "B", "started": "2026-03-01 08:00"}
        assert "Tank B -160.000 gain 0.000" in words(post("/movements/new", start))
        assert "has had this entry already" in words(post("/movements/new", start))
        assert "from A to B, has been open since 2026-03-01 08:00" in words(person.get("/"))
        first, swing = running(), {"time": "2026-03-02 00:00", "from": "A", "to": "C", "swing": "true"}
        assert post(first, swing | {"to": "Nowhere"}).status_code == 422
        assert "needs another source" in words(post(first, swing | {"to": "B"}))
        assert running() == first
        assert post(first, swing).status_code == 200
        assert post(first, swing).status_code == 409
        assert post(first, swing | {"time": "2026-03-02 01:00"}).status_code == 409
        ending = {"time": "2026-03-02 09:00", "from": "A", "to": "C"}
        assert "a time of day" in words(post(running(), ending | {"time": "2026-03-02"}))
        assert "Press “Swing it”" in words(post(running(), ending | {"to": "B"}))
        assert post(running(), ending).status_code == 200
        log = downloaded(person, f"/movements?{DAYS}&sort=started")
        assert [(row["to"], row["started"][8:16], row["time"][8:16]) for row in log] == [
            ("B", "01T08:00", "02T00:00"),
            ("C", "02T00:00", "02T09:00"),
        ]
    balance = desk.balance(1, 2)
    assert [balance[f"tank:{tank}"]["in_kg"] for tank in "BC"] == pytest.approx([160_000, 240_000])


@pytest.mark.long
def test_the_worklist_has_unread_meters_readings_without_figures_and_approvals(desk):
    desk.init(DEPOT.replace("[site]", "[site]\napprove_adjustments = true") + TANK_B)
    desk.load(
        dips("01 00:00,A,5000", "02 00:00,A,5000", "01 00:00,B,5000", "02 00:00,B,5000", "03 00:00,B,10001"),
        "time,meter,total\n2026-03-01 00:00,IN,0\n2026-03-02 00:00,IN,10",
        "adjustment,time,from,product,quantity,unit,basis,reason_code,uncertainty_pct\n"
        "J1,2026-03-01 10:00,A,diesel,2,t,vacuum,spill,10",
    )
    with serving(desk) as site:
        page = site.signed_in("gauger")[0].get("/")
        steps = [
            "1 tank: A",
            "Meter IN",
            "Tank dip B has no figure",
            "No movement needs",
            "Adjustment J1, 2 t of diesel",
        ]
        places = [words(page).index(text) for text in steps]
        assert places == sorted(places)
        assert "/enter?kind=meter_total&amp;meter=IN" in page.text
        assert "/enter" not in site.signed_in("auditor")[0].get("/").text


@pytest.fixture(scope="module")
def trading(tmp_path_factory):
    """Two customers, a return to the supplier and a check meter. A loses 8 t in February, and 16 t on 2 March."""
    more = '[meters.CHK]\nmeasures = "mass"\nchecks = "OUT"\nbudget = "meter"\n'
    desk = Desk(tmp_path_factory.mktemp("trading"))
    desk.init(DEPOT.replace('Buyer = "customer"', 'Buyer = "customer"\n"<b>Co" = "trader"') + more)
    desk.load(
        dips("01 00:00,A,4990", "02 00:00,A,4940", "03 00:00,A,4890") + "\n2026-02-27 00:00,A,5000,15",
        """
        ticket,time,meter,to,mass_kg,duty_status
        000731,2026-03-01 09:00,OUT,Buyer,10000,paid
        =731+1,2026-03-01 10:00,OUT,Buyer,30000,bonded
        7310,2026-03-02 09:00,OUT,<b>Co,20000,paid
        R1,2026-03-02 10:00,OUT,Seller,4000,
        C1,2026-03-01 12:00,CHK,Buyer,39800,
        """,
    )
    with serving(desk) as site:
        yield site.signed_in("auditor")[0]


def test_sales_are_totalled_by_customer_and_by_duty_status(trading):
    for by, expected in {
        "customer": {"Buyer": 40_000, "<b>Co": 20_000},
        "duty_status": {"paid": 30_000, "bonded": 30_000},
    }.items():
        assert {
            row[by]: float(row["mass_kg"]) for row in downloaded(trading, f"/sales?{DAYS}&by={by}")
        } == expected
    page = trading.get(f"/sales?{DAYS}&by=both")
    assert "All sales 60.000" in words(page)
    assert "<b>" not in page.text
    assert "fit the filter 30.000" in words(trading.get(f"/sales?{DAYS}&by=both&only.duty_status=paid"))


def test_search_finds_numbers_and_names_with_an_exact_one_first(trading):
    def found(text):
        return [row["ref"] for row in downloaded(trading, f"/search?for={text}")]

    assert found("731") == ["7310", "'=731+1", "000731"]
    assert (found("000731"), found("r1"), found("%25"), found("')--")) == (["000731"], ["R1"], [], [])
    [address] = re.findall(r'href="(/equipment/item[^"]*)"', trading.get("/search?for=<B>").text)
    assert "7310" in words(trading.get(html.unescape(address)))
    assert "Nothing in the books" in words(trading.get("/search?for=absent"))


def test_a_list_filters_and_sorts_and_refuses_a_column_that_it_lacks(trading):
    def refs(query):
        return [row["ref"] for row in downloaded(trading, f"/measurements?{DAYS}&{query}")]

    assert refs("only.instrument=OUT&sort=-mass_kg") == ["'=731+1", "7310", "000731", "R1"]
    assert refs("q=BUYER+03-01+09:00") == ["000731"]
    assert "did you mean mass_kg?" in words(trading.get("/measurements?sort=mass"))
    assert trading.get("/measurements?only.^.*$=1").status_code == 422


def test_the_charts_have_the_books_figures(trading):
    def points(address, chart=0):
        traces = trading.get(address).json()["charts"][chart]["data"]
        return {
            x: y for trace in traces if "meta" in trace for x, y in zip(trace["x"], trace["y"], strict=True)
        }

    assert points(f"/plots/losses?{DAYS}&scope=tank:A") == pytest.approx({"2026-03-01": 0, "2026-03-02": 16})
    assert points("/plots/months") == pytest.approx({"2026-02-01": 8, "2026-03-01": 16})
    assert points("/plots/months", 1) == pytest.approx({"2026-02-01": 8, "2026-03-01": 24})
    assert "27–28 February 2026" in words(trading.get("/trends"))
    assert list(points(f"/plots/levels?{DAYS}&id=A").values()) == [4940, 4890]
    assert list(points(f"/plots/levels?{DAYS}&id=A", 1).values()) == pytest.approx([3952, 3912])
    assert points(f"/plots/checks?{DAYS}&id=OUT") == pytest.approx({"2026-03-01": 100 * 200 / 39_800})
    assert points(f"/plots/checks?{DAYS}&id=CHK") == pytest.approx({"2026-03-01": -0.5})
    assert trading.get(f"/plots/checks?{DAYS}&id=IN").json()["charts"] == []


def test_a_band_of_the_diagram_leads_to_measurements_that_add_up_to_it(trading):
    page = trading.get(f"/diagram?{DAYS}").text
    [address] = re.findall(r'<a href="([^"]*)"><title>A → Buyer: 40.000 t', page)
    assert "These 2 measurements 40.000" in words(trading.get(html.unescape(address)))
    assert "<b>" not in page


def test_a_browser_fetches_the_plotting_library_once(trading):
    first = trading.get("/scripts/plotly.min.js")
    assert "plotly.js v" in first.text[:100]
    assert trading.get(first.url, headers={"If-None-Match": first.headers["ETag"]}).status_code == 304
    assert trading.get("/scripts/style.css").status_code == 422


@pytest.mark.long
def test_every_page_shows_on_a_book_with_no_readings(site):
    person, _ = site.signed_in("admin")
    pages = (
        "/ /enter/dips /movements?every=1 /movements/new /search?for=a /measurements?q=a /sales?q=a "
        "/trends /diagram"
    )
    pages += (
        " /findings?q=a /equipment?q=a /cargoes?q=a /plots/losses /plots/months /plots/levels?id=A "
        "/plots/checks?id=IN"
    )
    assert {page: status for page in pages.split() if (status := person.get(page).status_code) != 200} == {}


def test_notices_are_answered_together_and_an_alarm_stops_them_all(desk):
    desk.init(DEPOT + TANK_B + TANK_B.replace("tanks.B", "tanks.C"))
    desk.load(
        dips(
            *(f"0{day} 00:00,{tank},5000" for day in (1, 2, 3) for tank in "BC"),
            "01 09:00,B,10001",
            "01 09:00,C,10001",
        ),
        dips("01 00:00,A,5000", "02 00:00,A,4900", "03 00:00,A,4900"),
    )
    found = desk.findings(1, 2)
    notices, [alarm] = (
        [each["id"] for each in found if each["severity"] == word] for word in ("notice", "alarm")
    )
    assert len(notices) > 1
    with serving(desk) as site:
        person, post = poster(site, "accountant")
        [reading] = re.findall(r'href="(/measurements/\d+)"', person.get(f"/findings/{notices[0]}").text)
        assert "10001" in words(person.get(reading))
        form = {"id": notices, "status": "dismissed", "reason": "a slip of the pen"}
        assert post("/findings", form | {"id": [*notices, alarm]}).status_code == 409
        assert post("/findings", form | {"reason": " "}).status_code == 422
        assert "No notice was chosen" in words(post("/findings", form | {"id": []}))
        assert {each["status"] for each in desk.json("findings")} == {"open"}
        assert f"{len(notices)} notices answered" in words(post("/findings", form))
        assert "had that very answer already" in words(post("/findings", form))
    answered = {
        each["id"]: [answer["reason"] for answer in each["answers"]] for each in desk.json("findings")
    }
    assert answered == {alarm: []} | {id: ["a slip of the pen"] for id in notices}


@pytest.mark.long
def test_a_correction_shows_before_and_after_and_a_void_is_called_one(desk):
    desk.init(DEPOT + EUROPEAN).load(dips("01 00:00,A,5000"))
    [position] = [
        row["position"] for row in desk.json("sql", "SELECT position FROM events WHERE kind = 'tank_dip'")
    ]
    with serving(desk) as site:
        person, post = poster(site)
        form = dict(
            re.findall(r'name="(\w+)" value="([^"]+)"', person.get(f"/enter?corrects={position}").text)
        )
        corrected = post("/enter", form | {"level_mm": "5000,5", "reason": "misread"})
        assert "Level, mm: 5000.0 → 5000.5" in words(corrected)
        assert "This version was voided" in words(
            post(f"{corrected.url.path}/void", {"reason": "wrong tank"})
        )


def test_a_place_in_the_diagram_has_its_whole_flow_when_only_the_largest_routes_are_drawn():
    layout = lay_out([(f"T{n}", "Buyer", 1000.0) for n in range(300)])
    assert len(layout.bands) < 300
    assert {place.name: place.mass_kg for place in layout.places}["Buyer"] == 300_000


@pytest.mark.long
def test_the_worklist_has_a_close_a_back_dated_ticket_and_a_reopening_that_wait(desk):
    sound(desk, DEPOT.replace("[site]", "[site]\napprove_closes = true"))
    seen = close(desk, 1, 2, "--author", "first")["fingerprint"]
    with serving(desk) as site:
        person = site.client("auditor")
        assert "The close of 2026-03-01 to 2026-03-02, signed by first" in words(person.get("/"))
        desk.json("approve", "close", "--seen", seen, "--author", "second")
        assert "Nothing waits for a second person" in words(person.get("/"))
        desk.load(LATE_TICKET, options=("--reason", "late", "--author", "first"))
        desk.json("reopen", "--from", "2026-03-01", "--reason", "audit", "--author", "first")
        page = words(person.get("/"))
        assert "1 change dated in a closed period" in page
        assert "The reopening of 2026-03-01 to 2026-03-02, asked for by first" in page
