"""In tank A a millimetre is 800 kg. The first period is 1 and 2 March, and the next 3 and 4 March."""

import csv

import pytest

from ledger.book import Book
from reconcile.runs.findings import answer
from tests.books import DEPOT

EARLY = "--from", "2026-03-01", "--to", "2026-03-02"
LATE_TICKET = "ticket,time,meter,mass_kg\nlate,2026-03-02 12:00,OUT,500"


def sound(desk, site=DEPOT):
    desk.init(site).dips(d1=1000, d2=1000, d3=990, d4=990, d5=990)
    desk.tickets("OUT", d2_0800=8000)
    desk.over("reconcile", 1, 4)
    return desk


def close(desk, first=1, last=2, *options):
    return desk.over(
        "close", first, last, "--seen", desk.over("statement", first, last)["fingerprint"], *options
    )


@pytest.mark.long
def test_a_closed_statement_never_changes_and_the_next_opens_on_its_stock(desk):
    signed = close(sound(desk))
    assert (signed["status"], signed["rows"][0]["closing_kg"]) == ("closed", 792_000)
    assert "closed period" in desk.refused("import", desk.csv(LATE_TICKET))
    desk.load(LATE_TICKET, options=("--reason", "found in a drawer"))
    desk.load(
        "time,tank,level_mm,temperature_c,density15_kg_m3\n2026-03-03 00:00,A,989,15,800",
        options=("--amend", "--reason", "misread"),
    )
    assert desk.over("statement", 1, 2) == signed
    assert desk.balance(1, 2)["site"]["closing_kg"] == 791_200

    site = desk.over("statement", 3, 4)["rows"][0]
    assert (site["opening_kg"], site["prior_period_kg"], site["prior_out_kg"], site["prior_loss_kg"]) == (
        792_000,
        -800,
        500,
        300,
    )
    assert site["loss_kg"] == site["opening_kg"] + site["prior_period_kg"] - site["closing_kg"] == -800
    printed = desk.run("statement", "--from", "2026-03-03", "--to", "2026-03-04").out
    assert "Prior-period adjustment" in printed
    assert "deliveries by +0.500 t" in printed


@pytest.mark.long
def test_a_correction_is_reported_once(desk):
    close(sound(desk))
    desk.load(LATE_TICKET, options=("--reason", "late"))
    desk.over("reconcile", 3, 4)
    assert close(desk, 3, 4)["rows"][0]["prior_out_kg"] == 500
    assert desk.over("statement", 5)["rows"][0]["prior_out_kg"] == 0


@pytest.mark.long
def test_a_back_dated_factor_is_a_prior_period_adjustment(desk):
    signed = close(sound(desk))
    desk.apply(DEPOT.replace("[meters.OUT]", "[meters.OUT]\nfactor = 1.01"), 1)
    assert desk.over("statement", 1, 2) == signed
    site = desk.over("statement", 3, 4)["rows"][0]
    assert (site["prior_period_kg"], site["prior_out_kg"], site["prior_loss_kg"]) == (0, 80, -80)


@pytest.mark.long
def test_figures_that_changed_since_they_were_seen_are_not_signed(desk):
    seen = sound(desk).over("statement", 1, 2)["fingerprint"]
    desk.load(LATE_TICKET)
    assert "changed since you saw them" in desk.refused("close", *EARLY, "--seen", seen)
    assert "not been reconciled" in desk.refused(
        "close", *EARLY, "--seen", desk.over("statement", 1, 2)["fingerprint"]
    )


def test_an_open_alarm_needs_an_explanation_first(depot):
    depot.dips(d1=1000, d2=1000, d3=950)
    [alarm] = [row for row in depot.findings(1, 2) if row["severity"] == "alarm"]
    seen = depot.over("statement", 1, 2)["fingerprint"]
    assert f"Alarm {alarm['id']} needs an explanation" in depot.refused("close", *EARLY, "--seen", seen)
    explain_away(depot, alarm["id"])
    assert close(depot)["status"] == "closed"


def explain_away(desk, finding_id):
    with Book.open(desk.book) as book:
        answer(book, finding_id, "explained", "accountant-1", "a drain was left open")


@pytest.mark.parametrize(
    ("first", "last", "said"),
    [(4, 4, "starts on the day after"), (2, 3, "closed: 2026-03-01"), (3, "2199-01-01", "not ended")],
)
@pytest.mark.long
def test_periods_close_in_order_and_only_once_they_have_ended(desk, first, last, said):
    close(sound(desk))
    days = "--from", f"2026-03-0{first}", "--to", last if isinstance(last, str) else f"2026-03-0{last}"
    seen = desk.run("statement", *days).out.rpartition(" ")[2].strip(".\n") or "none"
    assert said in desk.refused("close", *days, "--seen", seen)


def test_a_second_person_approves_the_close(desk):
    waiting = close(
        sound(desk, DEPOT.replace("[site]", "[site]\napprove_closes = true")), 1, 2, "--author", "first"
    )
    assert waiting["status"] == "awaiting approval"
    approve = "approve", "close", "--seen", waiting["fingerprint"], "--author"
    assert "someone else" in desk.refused(*approve, "First")
    closed = desk.json(*approve, "second")
    assert (closed["status"], [each["author"] for each in closed["signatures"]]) == (
        "closed",
        ["first", "second"],
    )


def test_an_adjustment_is_booked_only_once_a_second_person_approves_it(desk):
    desk.init(DEPOT.replace("[site]", "[site]\napprove_adjustments = true"))
    adjustment = "adjustment,time,from,product,quantity,unit,basis,reason_code,uncertainty_pct\n"
    adjustment += "J1,2026-03-01,A,diesel,2,t,vacuum,spill,10"
    desk.load(adjustment, options=("--author", "first"))
    assert desk.balance(1)["site"]["known_losses_kg"] == 0
    assert "someone else" in desk.refused("approve", "adjustment", "J1", "--author", "first")
    desk.json("approve", "adjustment", "J1", "--author", "second")
    assert desk.balance(1)["site"]["known_losses_kg"] == 2000
    desk.load(
        adjustment.replace(",2,", ",20,"), options=("--amend", "--reason", "larger", "--author", "first")
    )
    assert desk.balance(1)["site"]["known_losses_kg"] == 0


@pytest.mark.long
def test_reopening_is_an_event_and_the_signed_statement_can_still_be_seen(desk):
    signed = close(sound(desk))
    assert close(desk) == signed
    reopening = desk.json("reopen", "--from", "2026-03-02", "--reason", "the auditor asked")
    assert desk.over("statement", 1, 2)["status"] == "open"
    assert desk.over("statement", 1, 2, "--as-of", reopening["position"] - 1) == signed
    assert desk.load(LATE_TICKET)["recorded"] == 1
    assert "not in a closed period" in desk.refused("reopen", "--from", "2026-03-02", "--reason", "again")


def test_days_before_the_first_run_cannot_be_closed(depot):
    depot.dips(d1=1000, d2=900, d3=900, d4=900, d5=900)
    depot.over("reconcile", 4)
    seen = depot.over("statement", 1, 2)["fingerprint"]
    assert "from 2026-03-01 have not been reconciled" in depot.refused("close", *EARLY, "--seen", seen)


@pytest.mark.long
def test_an_explanation_does_not_settle_a_loss_that_has_grown_tenfold(depot):
    depot.dips(d1=1000, d2=1000, d3=980)
    [alarm] = depot.findings(1, 2)
    assert (
        "have 1 alarm to be explained, from this period or before: Tank A"
        in depot.run("statement", *EARLY).out
    )
    depot.json("answer", alarm["id"], "explained", "--reason", "16 t were drained")
    assert "to be explained" not in depot.run("statement", *EARLY).out
    for level_mm, status in ((978, "explained"), (800, "open")):
        dip = f"time,tank,level_mm,temperature_c,density15_kg_m3\n2026-03-03 00:00,A,{level_mm},15,800"
        depot.load(dip, options=("--amend", "--reason", "misread"))
        assert [(row["id"], row["status"]) for row in depot.findings(1, 2)] == [(alarm["id"], status)]


def journal(desk, first, last):
    path = desk.folder / "journal.csv"
    assert desk.run("report", path, "--journal", "--from", first, "--to", last).status == 0
    with path.open(encoding="utf-8-sig") as file:
        return [(row["debit"], row["credit"], float(row["amount"])) for row in csv.DictReader(file)]


@pytest.mark.long
def test_a_late_sale_in_a_closed_period_is_in_the_next_journal(desk):
    close(sound(desk))
    desk.load(LATE_TICKET, options=("--reason", "found in a drawer"))
    assert journal(desk, "2026-03-03", "2026-03-04") == [
        ("Prior-period deliveries", "Stock: diesel", 250),
        ("Stock: diesel", "Prior-period losses", 250),
    ]


def test_the_journal_keeps_an_unchecked_difference_in_suspense_and_has_a_units_loss(desk):
    desk.init(DEPOT + "[units.U]").dips(d1=1000, d2=900)
    desk.load(
        "ticket,time,meter,from,to,mass_kg\n1,2026-03-01 08:00,OUT,A,U,10000\n2,2026-03-01 09:00,OUT,U,A,9000",
        "ticket,time,meter,volume_m3,temperature_c\n3,2026-03-01 10:00,OUT,100,190",
    )
    entries = journal(desk, "2026-03-01", "2026-03-01")
    assert ("Process losses: U", "Work in process", 500) in entries
    assert ("Suspense", "Stock: diesel", 79 * 500) in entries
    assert "Stock losses" not in [debit for debit, _, _ in entries]
