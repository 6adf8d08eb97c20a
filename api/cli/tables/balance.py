"""A period's balances, as tables for the terminal."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from api.cli.output import print_notes, print_table, print_text
from api.text.numbers import counted, listed, margin, number, tonnes
from api.text.statement import (
    APPORTIONED,
    BY_NODE,
    BY_PRODUCT,
    MEMORANDA,
    SITE_ACCOUNT,
    BalanceRow,
    Line,
    alarm_answer,
    alarm_name,
    entry_name,
    headline,
    lines_used,
    period_name,
    qualifications,
    remarks,
    scope_name,
    scopes_of,
    shown_verdict,
    signed_tonnes,
    volumes_used,
)
from ledger.events.administrative import PeriodClosed
from ledger.events.times import Calendar
from ledger.projections.caveats import caveats
from reconcile.balance.accounts import list_balances
from reconcile.balance.balances import Balances
from reconcile.balance.periods import Periods
from reconcile.balance.scopes import Scope

if TYPE_CHECKING:
    from reconcile.closing.statements import Statement
    from reconcile.runs.findings import Finding

_MOST_ENTRIES = 50


def print_balances(balances: Balances, position: int, volume: bool = False) -> None:
    """Print a period's balances in tonnes, and what qualifies them. `volume` adds tables in m³ at 15 °C."""
    history = balances.quantities.history
    settings = history.at(balances.periods.end_us).settings
    rows = list_balances(balances.rows).to_dicts()
    print_text(
        f"{settings.name}: balance for {period_name(balances.periods, history.calendar)}, at ledger position {position}"
    )
    _print_accounts(rows, settings.currency, volume)
    print_notes([*qualifications(rows, balances.periods, history.calendar), *caveats(balances.quantities)])


def print_site_balance(balances: Balances) -> None:
    """Print the site's account alone, without its products, tanks and units."""
    history = balances.quantities.history
    settings = history.at(balances.periods.end_us).settings
    print_text(f"{settings.name}: balance for {period_name(balances.periods, history.calendar)}")
    _print_accounts(list_balances(balances.rows).to_dicts()[:1], settings.currency, volume=False)


def print_statement(statement: "Statement", calendar: Calendar, alarms: Sequence["Finding"]) -> None:
    """Print a statement's balances, the alarms that wait for an answer, its fingerprint and who signed it."""
    periods = Periods.spanning(calendar, statement.first, statement.last)
    print_text(
        f"{statement.site}: statement for {period_name(periods, calendar)}, at ledger position {statement.position}"
    )
    _print_accounts(statement.marked_rows, statement.currency, volume=False)
    if alarms:
        where = listed(dict.fromkeys(scope_name(alarm.scope) for alarm in alarms))
        print_text(
            f"The books have {counted(len(alarms), 'alarm')} to be explained, "
            f"from this period or before: {where}."
        )
    _print_alarms(statement)
    _print_prior_entries(statement)
    print_notes([*remarks(statement.rows, periods, calendar), *statement.notes])
    print_text(
        f"\nThis period is {statement.status}. The fingerprint of its figures is {statement.fingerprint}."
    )
    for signature in statement.signatures:
        action = "Signed off" if signature["kind"] == PeriodClosed.kind else "Approved"
        print_text(f"{action} by {signature['author']} at {signature['recorded_at'][:19]}Z.")


def _print_alarms(statement: "Statement") -> None:
    """Print the located losses, and each alarm with its answer."""
    from reconcile.closing.alarms import traced_losses  # it loads the detector, which a balance does not need

    if located := [each.mass_kg for each in traced_losses(statement.alarms) if each.part == "located"]:
        print_text(f"Located losses, which the site's loss includes: {tonnes(sum(located))} t.")
    if statement.alarms:
        print_table(
            "Alarms, and what each adds to the site's loss in this period",
            ["Alarm", "What", "Since", ">t", "Answer"],
            (
                [
                    each["id"],
                    alarm_name(each),
                    each["first_day"],
                    tonnes(each["period_loss_kg"]),
                    alarm_answer(each),
                ]
                for each in statement.alarms
            ),
        )
        print_notes([APPORTIONED] if any(each["apportioned"] for each in statement.alarms) else [])


def _print_prior_entries(statement: "Statement") -> None:
    entries = statement.prior_period_entries
    if entries:
        print_table(
            "Entries since the last close that bear on closed days",
            [">Position", "Entry", ">Change, t", "By", "Why", "Approved by"],
            (
                [
                    str(each["position"]),
                    entry_name(each),
                    signed_tonnes(each["mass_kg"]),
                    *(each[name] or "" for name in ("author", "reason", "approved_by")),
                ]
                for each in entries[:_MOST_ENTRIES]
            ),
        )
    if len(entries) > _MOST_ENTRIES:
        print_text(f"And {len(entries) - _MOST_ENTRIES:,} more. `--json` and the workbook list them all.")


def _print_accounts(rows: Sequence[BalanceRow], currency: str | None, volume: bool) -> None:
    """Print the site's account, a table each of products, tanks and units, and the headline. The site is row 0."""
    site, currency = rows[0], currency or "Value"
    print_text(
        "Tonnes in vacuum, net of water. A positive loss is missing product; "
        f"± is its uncertainty (k = {site['coverage']:g})."
    )
    _print_site(site, currency)
    for kind, lines in (("product", BY_PRODUCT), ("tank", BY_NODE), ("unit", BY_NODE)):
        if chosen := scopes_of(rows, kind):
            used = lines_used(lines, chosen)
            _print_scopes(kind, chosen, used, currency)
            if volume:
                _print_volumes(kind, chosen, used)
    print_text(f"\n{headline(site)}")


def _print_site(site: BalanceRow, currency: str) -> None:
    """Print the site's account, a line to a row, from its opening stock down to its loss."""
    volumes = volumes_used(site)

    def account_rows(lines: Sequence[Line]) -> list[list[str]]:
        return [
            [
                f"{' +-'[line.sign] if line.name != 'opening' else ' '} {line.label}",
                tonnes(site[f"{line.name}_kg"]),
                *(number(site.get(f"{line.name}_{unit}"), 1) for unit in volumes),
                "",
            ]
            for line in lines
            if line.always or site.get(f"{line.name}_kg")
        ]

    within, blank = account_rows(MEMORANDA), [""] * (len(volumes) + 1)
    lost_m3 = [number(site[f"loss_{unit}"], 1) for unit in volumes]
    print_table(
        "Site",
        ["", ">t", *(f">{heading}" for heading in volumes.values()), ""],
        [
            *account_rows(SITE_ACCOUNT),
            None,
            ["= Loss", tonnes(site["loss_kg"]), *lost_m3, shown_verdict(site)],
            ["  Uncertainty", margin(site["u_kg"], site["coverage"]), *blank],
            ["  Detectable loss", tonnes(site["detectable_kg"]), *blank],
            ["  Of throughput, %", number(site["loss_pct"], 3), *blank],
            [f"  {currency}", number(site["value"]), *blank],
            *([None, *within] if within else []),
        ],
    )


def _account_cells(
    row: BalanceRow, lines: dict[str, str], unit: str, show: Callable[[float | None], str]
) -> list[str]:
    """Return a scope's id, then its figure on each line and its loss, from the columns that end in `unit`."""
    return [Scope.parse(row["scope"]).id, *(show(row[f"{line}_{unit}"]) for line in (*lines, "loss"))]


def _print_scopes(kind: str, rows: Sequence[BalanceRow], lines: dict[str, str], currency: str) -> None:
    """Print a row in tonnes for each scope of one kind. `lines` maps the lines of the account to their headings."""
    print_table(
        f"By {kind}, t",
        [
            kind.capitalize(),
            *(f">{label}" for label in lines.values()),
            ">Loss",
            ">±",
            ">%",
            f">{currency}",
            "Verdict",
        ],
        (
            [
                *_account_cells(row, lines, "kg", tonnes),
                margin(row["u_kg"], row["coverage"]),
                number(row["loss_pct"], 2),
                number(row["value"]),
                shown_verdict(row),
            ]
            for row in rows
        ),
        break_before=["Loss"],
    )


def _print_volumes(kind: str, rows: Sequence[BalanceRow], lines: dict[str, str]) -> None:
    """Print the same rows in m³ at 15 °C, where a loss is called shrinkage."""
    print_table(
        f"By {kind}, m³ at 15 °C",
        [kind.capitalize(), *(f">{label}" for label in lines.values()), ">Shrinkage"],
        (_account_cells(row, lines, "volume15_m3", lambda m3: number(m3, 3)) for row in rows),
    )
