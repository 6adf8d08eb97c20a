"""A statement as an Excel workbook: real numbers and dates, and a sheet for each view."""

import io
from collections.abc import Sequence
from datetime import date, datetime
from typing import Any

import polars as pl
from xlsxwriter import Workbook

from api.reports.period import PeriodView
from api.reports.production_sheets import production_sheets
from api.text.statement import (
    BY_NODE,
    BY_PRODUCT,
    MEMORANDA,
    SITE_ACCOUNT,
    BalanceRow,
    headline,
    remarks,
    scopes_of,
    shown_verdict,
)
from ledger.events.times import days_between
from reconcile.balance.accounts import list_balances
from reconcile.balance.scopes import Scope
from reconcile.closing.statements import Statement
from reconcile.reports.listings import list_quantities

# Text is always written as text, whatever it looks like.
_OPTIONS = {
    "in_memory": True,
    "strings_to_formulas": False,
    "strings_to_urls": False,
    "strings_to_numbers": False,
}


def _tonnes(mass_kg: float | None) -> float | None:
    return None if mass_kg is None else mass_kg / 1e3


def _verdict_cells(row: BalanceRow) -> list[Any]:
    """Return a balance's loss in t, its ± in t, its share of throughput, its value and its verdict."""
    return [
        _tonnes(row["loss_kg"]),
        _tonnes(row["u_kg"] * row["coverage"]),
        row["loss_pct"],
        row["value"],
        shown_verdict(row),
    ]


def statement_table(statement: Statement) -> pl.DataFrame:
    """Return the statement with a row for each scope, for CSV."""
    about = {
        "from": statement.first,
        "to": statement.last,
        "status": statement.status,
        "position": statement.position,
    }
    return pl.DataFrame([about | row for row in statement.rows], infer_schema_length=None)


class _Sheets:
    """Adds sheets to a workbook, all in one style."""

    def __init__(self, workbook: Workbook) -> None:
        self._workbook = workbook
        self._heading = workbook.add_format(
            {"bold": True, "bottom": 1, "text_wrap": True, "valign": "bottom"}
        )
        formats = {float: "#,##0.000", int: "0", date: "yyyy-mm-dd", datetime: "yyyy-mm-dd hh:mm"}
        self._formats = {kind: workbook.add_format({"num_format": text}) for kind, text in formats.items()}

    def add(
        self, name: str, headings: Sequence[str], rows: Sequence[Sequence[Any]], first_width: int = 18
    ) -> None:
        """Add a sheet with a row of headings. Each cell is formatted by the type of its value."""
        sheet = self._workbook.add_worksheet(name)
        for n, row in enumerate([headings, *rows]):
            for column, value in enumerate(row):
                style = self._formats.get(type(value)) if n else self._heading
                # The general `write` would take "{=...}" for an array formula.
                (sheet.write_string if isinstance(value, str) else sheet.write)(n, column, value, style)
        sheet.set_column(0, 0, first_width)
        sheet.set_column(1, len(headings), 16)
        sheet.freeze_panes(1, 1)
        sheet.set_landscape()
        sheet.fit_to_pages(1, 0)


def statement_workbook(view: PeriodView, checkpoint: str) -> bytes:
    """Return the bytes of the .xlsx file. `checkpoint` is a signed note that covers the statement's position."""
    statement, as_signed, content = view.statement, view.as_signed, io.BytesIO()
    with Workbook(content, _OPTIONS) as workbook:
        sheets = _Sheets(workbook)
        _add_balances(sheets, statement, as_signed)
        _add_losses(sheets, statement, as_signed)
        _add_production(sheets, as_signed)
        _add_measurements(sheets, as_signed)
        _add_about(sheets, statement, as_signed, checkpoint)
    return content.getvalue()


def _add_balances(sheets: _Sheets, statement: Statement, as_signed: PeriodView) -> None:
    site = statement.rows[0]
    verdict = [
        "Loss, t",
        f"± t (k = {site['coverage']:g})",
        "% of throughput",
        statement.currency or "Value",
        "Verdict",
    ]
    lines = [
        [
            f"{' +-'[line.sign]} {line.label}".strip(),
            _tonnes(site[f"{line.name}_kg"]),
            site.get(f"{line.name}_volume15_m3"),
            site.get(f"{line.name}_gas_volume15_m3"),
        ]
        for line in (*SITE_ACCOUNT, *MEMORANDA)
        if f"{line.name}_kg" in site
    ]
    lines += [[], *map(list, zip(verdict, _verdict_cells(site), strict=True))]
    title = f"{statement.site}, {statement.first} to {statement.last}"
    sheets.add("Site", [title, "t in vacuum", "m³ of liquid at 15 °C", "m³ as gas at 15 °C"], lines, 46)
    for kind, labels in (("product", BY_PRODUCT), ("tank", BY_NODE), ("unit", BY_NODE)):
        rows = [
            [
                Scope.parse(row["scope"]).id,
                *(_tonnes(row[f"{line}_kg"]) for line in labels),
                *_verdict_cells(row),
            ]
            for row in scopes_of(statement.rows, kind)
        ]
        sheets.add(
            f"By {kind}", [kind.capitalize(), *(f"{label}, t" for label in labels.values()), *verdict], rows
        )
    days = days_between(as_signed.first, as_signed.last)
    daily = [
        [days[row["period"]], row["scope"], *_verdict_cells(row)]
        for row in list_balances(as_signed.daily.rows).to_dicts()
    ]
    sheets.add("By day", ["Day", "Scope", *verdict], daily)


def _add_losses(sheets: _Sheets, statement: Statement, as_signed: PeriodView) -> None:
    split = [
        [row["scope"], row["label"], _tonnes(row["mass_kg"]), row["value"], row["value_per_year"]]
        for row in as_signed.paper_losses.rows
    ]
    sheets.add("Imbalance", ["Scope", "Part", "t", statement.currency or "Value", "A year"], split)
    found = [
        [each.raised_on, _tonnes(each.loss_kg), each.id, each.severity, each.scope, each.status, each.text]
        for each in as_signed.findings
    ]
    sheets.add("Findings", ["Raised on", "Loss, t", "Finding", "Severity", "Scope", "Status", "What"], found)


def _add_production(sheets: _Sheets, view: PeriodView) -> None:
    """Add the loss statement; and yields and blends, where the period has any."""
    for name, rows in production_sheets(view).items():
        if rows.height:
            sheets.add(name, rows.columns, rows.rows(), 28)


def _add_about(sheets: _Sheets, statement: Statement, as_signed: PeriodView, checkpoint: str) -> None:
    notes = [
        headline(statement.rows[0]),
        *remarks(statement.rows, as_signed.periods, as_signed.snapshot.site_history.calendar),
        *statement.notes,
    ]
    about: list[list[Any]] = [
        ["Site", statement.site],
        ["From", statement.first],
        ["To", statement.last],
        ["Status", statement.status],
    ]
    about += [
        [each["kind"].replace("_", " ").capitalize() + " by", each["author"], each["recorded_at"]]
        for each in statement.signatures
    ]
    about += [
        ["Ledger position", statement.position],
        ["Fingerprint", statement.fingerprint],
        ["Checkpoint", checkpoint],
    ]
    sheets.add("About", ["About", ""], [*about, *(["Note", note] for note in notes)])


def _add_measurements(sheets: _Sheets, view: PeriodView) -> None:
    if view.is_long:
        sheets.add("Measurements", ["Measurements"], [("Too many for a sheet: use `gaugebook sql`.",)])
        return
    zone, rows = view.snapshot.site_history.calendar.zone, list_quantities(view.quantities)
    rows = rows.with_columns(zone.wall_clocks(rows["time"]))
    columns = (
        "time",
        "kind",
        "ref",
        "instrument",
        "from",
        "to",
        "product",
        "mass_kg",
        "u_kg",
        "mass_air_kg",
        "volume15_m3",
        "booked",
        "position",
    )
    sheets.add("Measurements", [f"time ({zone})", *columns[1:]], rows.select(columns).rows())
