"""A balance as an accountant reads it: the site's account line by line, and what qualifies it."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from typing import Any, NamedTuple

from api.text.numbers import NONE, counted, listed, margin, tonnes
from ledger.events.times import DAY_US, Calendar, to_us
from reconcile.balance.periods import Periods
from reconcile.balance.scopes import SITE, Scope, Verdict, is_partial_verdict, shares_envelope_verdict

# A row of `accounts.list_balances` or of a stored statement, whose members depend on the lines that it has.
BalanceRow = Mapping[str, Any]


class Line(NamedTuple):
    """A line of the site's account, whose columns begin with `name`.

    `sign` is how the line enters the loss; 0 for one that only informs. With `always`, it is shown even when zero.
    """

    name: str
    label: str
    sign: int
    always: bool = False


SITE_ACCOUNT = (
    Line("opening", "Opening stock", 1, always=True),
    Line("prior_period", "Prior-period adjustment", 1),
    Line("prior_method", "of which change of method", 0),
    Line("purchases", "Purchases", 1, always=True),
    Line("returns_in", "Returns in", 1),
    Line("known_gains", "Known gains", 1),
    Line("sales", "Sales", -1, always=True),
    Line("own_use", "Own use and flare", -1),
    Line("flare", "of which flare", 0),
    Line("returns_out", "Returns to suppliers", -1),
    Line("known_losses", "Known losses", -1),
    Line("recalibration", "Recalibration", 1),
    Line("closing", "Closing stock", -1, always=True),
)
ESTIMATED_LOSS = (
    "A finding's loss is an estimate, which allows for what the runs have learned of each instrument's bias. "
    "The balance keeps the measured figures, so the two can differ."
)
APPORTIONED = "An alarm that outlasts the period is spread evenly over its days."
# Lines beneath the loss, which are no part of it.
MEMORANDA = (
    Line("feed", "Feed to units", 0),
    Line("production", "Production", 0),
    Line("prior_in", "Prior-period receipts", 0),
    Line("prior_out", "Prior-period deliveries", 0),
    Line("prior_loss", "Prior-period loss", 0),
    Line("prior_method_in", "Prior-period receipts, by change of method", 0),
    Line("prior_method_out", "Prior-period deliveries, by change of method", 0),
    Line("prior_method_loss", "Prior-period loss, by change of method", 0),
)

# The columns of the tables by tank or unit, and by product: each line's name, and its heading.
BY_NODE = {
    "opening": "Opening",
    "prior_period": "Prior period",
    "in": "In",
    "out": "Out",
    "recalibration": "Recalibration",
    "closing": "Closing",
}
BY_PRODUCT = {
    "opening": "Opening",
    "prior_period": "Prior period",
    "purchases": "Purchases",
    "returns_in": "Returns in",
    "known_gains": "Known gains",
    "production": "Production",
    "regraded_in": "Regraded in",
    "feed": "Feed",
    "sales": "Sales",
    "own_use": "Own use",
    "returns_out": "Returns out",
    "known_losses": "Known losses",
    "regraded_out": "Regraded out",
    "recalibration": "Recalibration",
    "closing": "Closing",
}


def scopes_of(rows: Sequence[BalanceRow], kind: str) -> list[BalanceRow]:
    """Return the rows of one kind of scope, such as "tank"."""
    return [row for row in rows if Scope.parse(row["scope"]).kind == kind]


def lines_used(labels: dict[str, str], rows: Sequence[BalanceRow]) -> dict[str, str]:
    """Return the labels of the lines that any of the rows uses, so that a column of zeros is left out."""
    return {line: label for line, label in labels.items() if any(row.get(f"{line}_kg") for row in rows)}


def volumes_used(site: BalanceRow) -> dict[str, str]:
    """Return the ending and the heading of each kind of volume, liquid or gas, that the site's account has."""
    headings = {"volume15_m3": "m³ of liquid at 15 °C", "gas_volume15_m3": "m³ as gas at 15 °C"}
    return {
        unit: heading
        for unit, heading in headings.items()
        if any(site.get(f"{line.name}_{unit}") for line in SITE_ACCOUNT)
    }


def period_name(periods: Periods, calendar: Calendar) -> str:
    """Return the whole span in words: a day, a range of days, or two times by the site's clock."""
    if periods.exact_us:
        return f"{calendar.wall_clock(periods.start_us)} to {calendar.wall_clock(periods.end_us)}"
    first, last = calendar.day_of(periods.start_us + 1), calendar.day_of(periods.end_us)
    return str(first) if first == last else f"{first} to {last}"


def scope_name(scope: Scope | str) -> str:
    """Return a scope as a reader sees it: "Tank T-1" for "tank:T-1"."""
    parsed = Scope.parse(str(scope))
    return f"{parsed.kind.capitalize()} {parsed.id}".strip()


def headline(site: BalanceRow) -> str:
    """Return the sentence that gives the verdict of the site's row."""
    figure = f"{tonnes(abs(site['checked_loss_kg']))} t {margin(site['checked_u_kg'], site['coverage'])} t"
    alarms = len(site.get("alarms", ()))
    parts = f" Its parts are watched more closely, and have {counted(alarms, 'alarm')}." if alarms else ""
    rest = " in the part that could be checked" if site["unchecked_parts"] else ""
    return {
        Verdict.OK: "The site balances within what its instruments can explain.",
        Verdict.LOSS: f"The site is short of {figure}{rest}: more than its instruments can explain.",
        Verdict.GAIN: f"The site shows a gain of {figure}{rest}: more than its instruments can explain.",
        Verdict.UNCHECKED: "The site's balance could not be checked in full.",
        Verdict.INCONCLUSIVE: (
            "The site balances within what its instruments can explain, but they could miss a loss of up to "
            f"{tonnes(site['detectable_kg'])} t."
        ),
    }[Verdict.of(site)] + parts


def envelope_note(row: BalanceRow) -> str:
    """Return the sentence that says with which others a tank or a unit is judged, and what they lost together."""
    members = listed(map(scope_name, sorted((row["scope"], *row["checked_with"]))))
    note = f"Judged together, since the readings of one sized a flow to another: {members}."
    if row["envelope_loss_kg"] is None:
        return note
    loss = f"{tonnes(row['envelope_loss_kg'])} t {margin(row['envelope_u_kg'], row['coverage'])} t"
    return f"{note} Between them the loss is {loss}."


def qualifications(rows: Sequence[BalanceRow], periods: Periods, calendar: Calendar) -> Iterator[str]:
    """Yield a sentence for each limit on what the balances prove: unchecked, inconclusive, or not recently dipped."""
    by_reason: dict[str, list[str]] = {}
    for row in rows:
        if row["unchecked_because"] and row["scope"] != str(SITE):
            by_reason.setdefault(row["unchecked_because"], []).append(scope_name(row["scope"]))
    for reason, names in by_reason.items():
        yield f"Unchecked: {listed(names)}, because {reason}."
    if coarse := [scope_name(row["scope"]) for row in rows if Verdict.of(row) is Verdict.INCONCLUSIVE]:
        yield f"Inconclusive: {listed(coarse)}, where a loss that matters to this site could go unseen."
    envelopes = {
        frozenset((row["scope"], *row["checked_with"])): row for row in rows if shares_envelope_verdict(row)
    }
    yield from map(envelope_note, envelopes.values())
    for row in rows:
        if row["unchecked_parts"]:
            yield (
                f"{scope_name(row['scope'])}: without {listed(map(scope_name, row['unchecked_parts']))}, the loss is "
                f"{tonnes(row['checked_loss_kg'])} t {margin(row['checked_u_kg'], row['coverage'])} t."
            )
        dipped = row["closing_dip"] and datetime.fromisoformat(str(row["closing_dip"]))
        if dipped and not row["unchecked_because"] and to_us(dipped) < periods.end_us - DAY_US:
            when = calendar.wall_clock(to_us(dipped))
            yield f"{scope_name(row['scope'])} is checked only up to its last dip, at {when}."


def prior_period_notes(site: BalanceRow) -> Iterator[str]:
    """Yield a sentence on what corrections to closed periods came to, if there were any.

    They can cancel in the stock, and still move the loss.
    """
    labels = {
        "opening": "opening stock",
        "in": "receipts",
        "out": "deliveries",
        "recalibration": "recalibration",
        "loss": "loss",
    }
    changes = [
        f"{label} by {mass_kg / 1e3:+,.3f} t"
        for line, label in labels.items()
        # A change of method has a note of its own.
        if (mass_kg := site.get(f"prior_{line}_kg", 0) - site.get(f"prior_method_{line}_kg", 0))
    ]
    if changes:
        yield f"Corrections since the last close change the closed periods' {', '.join(changes)}."


def remarks(rows: Sequence[BalanceRow], periods: Periods, calendar: Calendar) -> list[str]:
    """Return all the sentences that go beneath a statement. The first row is the site's."""
    return [*prior_period_notes(rows[0]), *qualifications(rows, periods, calendar)]


def shown_verdict(row: BalanceRow) -> str:
    """Return the label of a row's verdict, such as "ok", "loss where checked" or "alarm (balance ok)"."""
    verdict = Verdict.of(row)
    label = f"{verdict} where checked" if is_partial_verdict(row) else verdict.value
    if shares_envelope_verdict(row):
        label = f"{row['envelope_verdict']} in envelope"
    return f"alarm (balance {label})" if row.get("alarms") else label


def alarm_name(alarm: Mapping[str, Any]) -> str:
    """Return an alarm of a statement in a few words, such as "Leak: Tank T-1"."""
    return f"{alarm['kind'].replace('_', ' ').capitalize()}: {scope_name(alarm['scope'])}"


def alarm_answer(alarm: Mapping[str, Any]) -> str:
    """Return who answered an alarm of a statement and why, or that nobody has."""
    if not alarm["answered_by"]:
        return "Not answered yet."
    return f"{alarm['status'].capitalize()} by {alarm['answered_by']}: {alarm['reason']}"


def entry_name(entry: Mapping[str, Any]) -> str:
    """Return a prior-period entry in a few words, such as "weighing 000731, amended"."""
    if entry["action"] == "changed":
        return f"site change: {entry['ref']}"
    return f"{entry['kind'].replace('_', ' ')} {entry['ref']}, {entry['action']}"


def signed_tonnes(mass_kg: float | None) -> str:
    """Return a change of mass in tonnes, with its sign."""
    return NONE if mass_kg is None else f"{mass_kg / 1e3 + 0.0:+,.3f}"
