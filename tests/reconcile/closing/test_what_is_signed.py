"""In tank A a millimetre is 800 kg, and a tonne is worth 500 EUR."""

import csv
from concurrent.futures import ThreadPoolExecutor
from datetime import date

import openpyxl
import pytest

from ledger.book import Book
from ledger.errors import ConflictError
from reconcile.closing import close_period as closing
from reconcile.closing.open_days import first_day_to_close
from tests.api.serving import serving
from tests.books import DEPOT, TABLE
from tests.reconcile.closing.test_closing import EARLY, LATE_TICKET, close, explain_away, sound

TWO_PEOPLE = DEPOT.replace("[site]", "[site]\napprove_closes = true")
DIP = "time,tank,level_mm,temperature_c,density15_kg_m3\n"
MARCH_1, MARCH_2 = date(2026, 3, 1), date(2026, 3, 2)


@pytest.mark.long
def test_a_located_loss_has_its_line_and_is_signed_with_its_answer(depot):
    depot.dips(d1=1000, d2=1000, d3=950)
    [alarm] = depot.findings(1, 2)
    assert depot.over("statement", 1, 2)["alarms"][0]["answered_by"] is None
    explain_away(depot, alarm["id"])
    signed = close(depot)
    depot.json("answer", alarm["id"], "dismissed", "--reason", "second thoughts")
    assert depot.over("statement", 1, 2) == signed
    [carried] = signed["alarms"]
    assert (carried["answered_by"], carried["reason"]) == ("accountant-1", "a drain was left open")
    assert {row["scope"] for row in signed["rows"] if row["alarms"]} == {"site", "tank:A", "product:diesel"}
    assert "alarm (balance loss)" in depot.run("statement", *EARLY).out
    depot.json("report", depot.folder / "march.xlsx", *EARLY)
    sheet = openpyxl.load_workbook(depot.folder / "march.xlsx")["Imbalance"]
    split_t = {part: tonnes for scope, part, tonnes, *_ in sheet.values if scope == "site"}
    assert split_t["Located losses: leaks and missing product"] == pytest.approx(40, abs=1.2)
    assert split_t["Unexplained"] == 0
    assert sum(split_t.values()) == pytest.approx(2 * 40)
    assert depot.json("replay")["ok"]


@pytest.mark.long
def test_the_next_statement_lists_each_entry_behind_its_adjustment(desk):
    close(sound(desk))
    desk.tickets("OUT", d4_1200=100)
    assert desk.over("statement", 3, 4)["prior_period_entries"] == []
    desk.load(LATE_TICKET, options=("--reason", "in a drawer", "--author", "clerk"))
    desk.load(
        DIP + "2026-03-03 00:00,A,989,15,800",
        options=("--amend", "--reason", "misread", "--author", "gauger"),
    )
    desk.json("void", "meter_ticket", "d2_0800", "--reason", "twice", "--author", "clerk")
    entries = desk.over("statement", 3, 4)["prior_period_entries"]
    assert [[each[name] for name in ("kind", "ref", "author", "reason", "mass_kg")] for each in entries] == [
        ["meter_ticket", "late", "clerk", "in a drawer", 500],
        ["tank_dip", "A@2026-03-03T00:00:00Z", "gauger", "misread", -800],
        ["meter_ticket", "d2_0800", "clerk", "twice", -8000],
    ]
    assert "was voided at position" in desk.run("explain", "d2_0800").out


@pytest.mark.long
def test_a_back_dated_factor_is_an_entry_once(desk):
    close(sound(desk))
    desk.apply(DEPOT.replace("[meters.OUT]", "[meters.OUT]\nfactor = 1.01"), 1)
    desk.over("reconcile", 3, 4)
    [entry] = close(desk, 3, 4)["prior_period_entries"]
    assert (entry["kind"], entry["ref"], entry["mass_kg"]) == ("site_change", "meters.OUT.factor", 80)
    assert desk.over("statement", 5)["prior_period_entries"] == []
    assert desk.json("replay")["ok"]


@pytest.mark.long
def test_a_first_close_that_skips_days_says_so_and_the_page_does_not_offer_it(desk):
    seen = sound(desk).over("statement", 3, 4)["fingerprint"]
    with serving(desk) as site:
        page = site.signed_in("accountant")[0].get("/close?from=2026-03-03&to=2026-03-04").text
    assert ("begin on 2026-03-01" in page, seen in page.partition("<h2>Status")[2]) == (True, False)
    done = desk.run("close", "--from", "2026-03-03", "--to", "2026-03-04", "--seen", seen)
    assert (done.status, "from 2026-03-01 to 2026-03-02 are locked" in done.err) == (0, True)


@pytest.mark.parametrize(
    ("started", "first"), [("2026-03-01 00:00", date(2026, 3, 1)), ("2026-02-28 23:00", date(2026, 2, 28))]
)
def test_a_line_up_that_opens_with_the_month_leaves_no_earlier_day_to_sign(depot, started, first):
    depot.load(f"transfer,started,time,from,to,meter\nM-1,{started},,Seller,A,IN")
    with Book.open(depot.book) as book:
        assert first_day_to_close(book.at()) == first


@pytest.mark.long
def test_reopening_and_back_dating_take_a_second_person(desk):
    seen = close(sound(desk, TWO_PEOPLE), 1, 2, "--author", "first")["fingerprint"]
    approved = desk.json("approve", "close", "--seen", seen, "--author", "second")
    assert desk.json("approve", "close", "--seen", seen, "--author", "second") == approved

    position = desk.load(LATE_TICKET, options=("--reason", "late", "--author", "first"))["position"]
    later = "--from", "2026-03-03", "--to", "2026-03-04"
    assert "must be approved" in desk.refused(
        "close", *later, "--seen", desk.over("statement", 3, 4)["fingerprint"]
    )
    approve = "approve", "back-dated", "--seen", position, "--author"
    assert "someone else" in desk.refused(*approve, "First")
    assert desk.json(*approve, "second") == desk.json(*approve, "second")
    assert desk.over("statement", 3, 4)["prior_period_entries"][0]["approved_by"] == "second"

    ask = "reopen", "--from", "2026-03-01", "--reason", "audit", "--author", "first"
    assert desk.json(*ask) == desk.json(*ask)
    assert desk.over("statement", 1, 2)["status"] == "closed"
    approve = "approve", "reopening", "--from", "2026-03-01", "--author"
    assert "someone else" in desk.refused(*approve, "first")
    desk.json(*approve, "second")
    assert "nothing more was recorded" in " ".join(desk.run(*approve, "second").out.split())
    assert desk.over("statement", 1, 2)["status"] == "open"


@pytest.mark.parametrize("site", [DEPOT, TWO_PEOPLE], ids=["one person", "two people"])
@pytest.mark.long
def test_a_double_click_records_one_close(desk, site):
    seen = sound(desk, site).over("statement", 1, 2)["fingerprint"]
    with Book.open(desk.book) as book, ThreadPoolExecutor() as pool:
        one, other = pool.map(lambda _: closing.close_period(book, MARCH_1, MARCH_2, seen, "first"), range(2))
        assert one.signatures == other.signatures
        assert len(book.store.events_under("period|", book.store.head())) == 1


def close_while_recording(desk, monkeypatch, time):
    """Close 1 and 2 March, with a ticket arriving each time that the grounds have been checked."""
    seen, checks, real = desk.over("statement", 1, 2)["fingerprint"], [], closing.obstacles

    def then_a_ticket(*arguments):
        checks.append(list(real(*arguments)))
        desk.load(f"ticket,time,meter,mass_kg\nnew{len(checks)},{time},OUT,500")
        return checks[-1]

    monkeypatch.setattr(closing, "obstacles", then_a_ticket)
    with Book.open(desk.book) as book:
        return closing.close_period(book, MARCH_1, MARCH_2, seen, "first").status, len(checks)


def test_tickets_for_a_later_month_do_not_hold_up_a_close(desk, monkeypatch):
    assert close_while_recording(sound(desk), monkeypatch, "2026-05-10 12:00") == ("closed", 1)


@pytest.mark.long
def test_a_ticket_for_the_period_itself_does(desk, monkeypatch):
    with pytest.raises(ConflictError, match="changed since you saw them"):
        close_while_recording(sound(desk), monkeypatch, "2026-03-02 12:00")


def test_the_journal_has_the_sites_codes_and_reconciles_across_a_price_change(desk):
    site = DEPOT + '[site.accounts]\nStock = "1400"\n"Cost of sales" = "5000"\n'
    desk.init(site).dips(d1=1000, d2=989, d3=978)
    desk.tickets("OUT", d1_1200=8000, d2_1200=8000)
    desk.apply(site.replace("price_per_t = 500", "price_per_t = 600"), 2)
    desk.json("report", desk.folder / "journal.csv", "--journal", "--monthly", *EARLY)
    with (desk.folder / "journal.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))

    def balance(account):
        return sum(
            float(row["amount"]) * ((row["debit"] == account) - (row["credit"] == account)) for row in rows
        )

    assert 800 * 500 + balance("Stock: diesel") == pytest.approx(782.4 * 600)
    assert (
        balance("Stock losses")
        == pytest.approx(1.6 * 600)
        == desk.over("statement", 1, 2)["rows"][0]["value"]
    )
    [sales] = [row for row in rows if row["entry"] == "sales"]
    assert (sales["debit_code"], sales["credit_code"], sales["amount"]) == ("5000", "1400", "8800.0")
    wrong = desk.write("site.toml", site.replace("Cost of sales", "Cost of sale"))
    assert "Cost of sales" in desk.refused(
        "site", "apply", wrong, "--from", "2026-03-02", "--reason", "codes"
    )


def test_the_workbooks_detail_adds_up_with_a_cargo_by_dips(depot):
    depot.dips(d1=1000, d3=1490)
    depot.load(
        "time,tank,level_mm,temperature_c,density15_kg_m3,movement,stage,from,to\n"
        "2026-03-01 08:00,A,1000,15,800,C1,before,Seller,A\n2026-03-01 18:00,A,1500,15,800,C1,after,Seller,A"
    )
    depot.tickets("OUT", d2_1200=7000)
    depot.json("report", depot.folder / "march.xlsx", *EARLY)
    values = openpyxl.load_workbook(depot.folder / "march.xlsx", data_only=True)
    assert sum(row[9] for row in values["Detail"].values if row[0] == "Purchases") == pytest.approx(400)
    checks = {row[0]: row[2:5] for row in values["Checks"].iter_rows(min_row=2, values_only=True)}
    assert checks["Loss"] == pytest.approx((1, 1, 0))
    assert {difference for _, _, difference in checks.values()} == {0}
    formulas = openpyxl.load_workbook(depot.folder / "march.xlsx")
    assert formulas["Checks"]["D3"].value == "=SUMIF(Detail!A:A,A3,Detail!J:J)"
    assert formulas["Detail"].auto_filter.ref.startswith("A1:")


def test_a_bare_number_means_that_ticket_or_asks(depot):
    depot.load(
        "ticket,time,meter,mass_kg\n000003,2026-03-01 08:00,IN,1\n000004,2026-03-01 09:00,IN,2\n"
        "3,2026-03-01 10:00,IN,3\n000003,2026-03-01 11:00,OUT,4"
    )
    assert depot.json("explain", "000004")["quantity"]["mass_kg"] == 2
    assert "can mean 2 measurements" in depot.refused("explain", "000003")
    assert depot.json("explain", "000003", "--instrument", "OUT")["quantity"]["mass_kg"] == 4
    assert "at ledger position 3" in " ".join(depot.refused("explain", "3").split())
    assert depot.json("explain", "position", "3")["position"] == 3
    assert "No measurement has the number" in depot.refused("explain", "000005")


def test_what_is_said_of_an_unchecked_balance_is_true(desk):
    header = "time,tank,volume_m3,temperature_c,density15_kg_m3\n"
    desk.init(new=TABLE.replace(",10000\n", ",10100\n"))
    desk.load(header + "2026-03-01 00:00,A,1000,15,800\n2026-03-02 00:00,A,1000,15,800")
    assert desk.balance(4)["site"]["detectable_kg"] is None
    desk.apply(DEPOT.replace("table.csv", "new.csv"), 3)
    desk.dips(d4_1200=1000, d5=1000)
    assert "first dip was" not in (desk.balance(3, 4)["tank:A"]["unchecked_because"] or "")
