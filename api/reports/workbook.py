"""A statement as an Excel workbook: real numbers and dates, and a sheet for each view."""

import io
from collections.abc import Collection, Sequence
from datetime import date, datetime
from typing import Any, NamedTuple

import polars as pl
import polars.selectors as cs
from xlsxwriter import Workbook
from xlsxwriter.utility import xl_range

from api.reports.period import PeriodView
from api.reports.production_sheets import production_sheets
from api.text.statement import (
    BY_NODE,
    BY_PRODUCT,
    MEMORANDA,
    SITE_ACCOUNT,
    BalanceRow,
    alarm_name,
    headline,
    remarks,
    scopes_of,
    shown_verdict,
)
from ledger.events.times import days_between
from reconcile.audit.explain import line_measurements
from reconcile.balance.accounts import list_balances
from reconcile.balance.scopes import SITE, Scope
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
    rows = pl.DataFrame([about | row for row in statement.rows], infer_schema_length=None)
    # A sheet that was built on this file may count on the places of the other columns.
    added = cs.matches("^(checked_with$|envelope_|prior_method_)")
    return rows.select(~added, added)


class _Formula(NamedTuple):
    """A formula of the workbook's own, with its result for readers that do not calculate."""

    text: str
    result: float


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
        self,
        name: str,
        headings: Sequence[str],
        rows: Sequence[Sequence[Any]],
        first_width: int = 18,
        is_list: bool = True,
        totals: Collection[int] = (),
    ) -> None:
        """Add a sheet with a row of headings. Each cell is formatted by the type of its value.

        A list has filters. The columns numbered in `totals` are summed beneath it, over the rows that a filter shows.
        """
        sheet = self._workbook.add_worksheet(name)
        sums: list[Any] = ["Total", *[None] * max(totals, default=0)]
        for column in totals:
            total = sum(row[column] or 0 for row in rows)
            sums[column] = _Formula(
                f"=SUBTOTAL(109,{xl_range(1, column, len(rows), column)})", round(total, 6)
            )
        if is_list and rows:
            sheet.autofilter(0, 0, len(rows), len(headings) - 1)
        # A blank row keeps the totals out of a sort.
        for n, row in enumerate([headings, *rows, *([[], sums] if totals and rows else [])]):
            for column, value in enumerate(row):
                if isinstance(value, _Formula):
                    sheet.write_formula(n, column, value.text, self._formats[float], value.result)
                    continue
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
        _add_detail(sheets, statement, as_signed)
        _add_losses(sheets, statement, as_signed)
        _add_alarms_and_entries(sheets, statement)
        _add_production(sheets, as_signed)
        _add_measurements(sheets, as_signed)
        _add_about(sheets, statement, as_signed, checkpoint)
    return content.getvalue()


def _add_balances(sheets: _Sheets, statement: Statement, as_signed: PeriodView) -> None:
    marked = statement.marked_rows
    site = marked[0]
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
    sheets.add(
        "Site",
        [title, "t in vacuum", "m³ of liquid at 15 °C", "m³ as gas at 15 °C"],
        lines,
        46,
        is_list=False,
    )
    for kind, labels in (("product", BY_PRODUCT), ("tank", BY_NODE), ("unit", BY_NODE)):
        rows = [
            [
                Scope.parse(row["scope"]).id,
                *(_tonnes(row[f"{line}_kg"]) for line in labels),
                *_verdict_cells(row),
            ]
            for row in scopes_of(marked, kind)
        ]
        sheets.add(
            f"By {kind}",
            [kind.capitalize(), *(f"{label}, t" for label in labels.values()), *verdict],
            rows,
            totals=(*range(1, len(labels) + 2), len(labels) + 4),
        )
    days = days_between(as_signed.first, as_signed.last)
    daily = [
        [days[row["period"]], row["scope"], *_verdict_cells(row)]
        for row in list_balances(as_signed.daily.rows).to_dicts()
    ]
    sheets.add("By day", ["Day", "Scope", *verdict], daily)


def _add_detail(sheets: _Sheets, statement: Statement, as_signed: PeriodView) -> None:
    """Add every entry on the lines of the site's account, and the formulas that add them up to its figures."""
    site, zone = statement.rows[0], as_signed.snapshot.site_history.calendar.zone
    lines = {line.name: line for line in SITE_ACCOUNT if line.sign and line.name != "prior_period"}
    rows = line_measurements(as_signed.whole, str(SITE), tuple(lines))
    rows = rows.select(
        pl.col("line").replace_strict(
            {name: line.label for name, line in lines.items()}, return_dtype=pl.String
        ),
        zone.wall_clocks(rows["time"]),
        *("kind", "ref", "instrument", "from", "to", "product", "share"),
        pl.col("counted_kg") / 1e3,
        "position",
        *(["loads"] if "loads" in rows else []),
    )
    headings = [
        "Line",
        f"Time ({zone})",
        "Kind",
        "Number",
        "Instrument",
        "From",
        "To",
        "Product",
        "Share",
        "Counted, t",
    ]
    sheets.add("Detail", [*headings, "Position", "Measurements summed"][: rows.width], rows.rows(), 22)

    detail_t = dict(rows.group_by("line").agg(pl.col("counted_kg").sum()).rows())
    checks: list[list[Any]] = []
    for n, (name, line) in enumerate(lines.items(), start=2):
        # The dips give the opening stock as it is known now.
        prior_kg = site.get("prior_period_kg", 0.0) if name == "opening" else 0.0
        stated_t, summed_t = (site[f"{name}_kg"] + prior_kg) / 1e3, detail_t.get(line.label, 0.0)
        checks.append(
            [
                line.label,
                line.sign,
                stated_t,
                _Formula(f"=SUMIF(Detail!A:A,A{n},Detail!J:J)", summed_t),
                _Formula(f"=ROUND(C{n}-D{n},3)", round(stated_t - summed_t, 3) + 0.0),
                "with the prior-period adjustment" if prior_kg else None,
            ]
        )
    end, loss_t = len(checks) + 1, sum(row[1] * row[3].result for row in checks)
    checks.append(
        [
            "Loss",
            None,
            site["loss_kg"] / 1e3,
            _Formula(f"=SUMPRODUCT(B2:B{end},D2:D{end})", loss_t),
            _Formula(f"=ROUND(C{end + 1}-D{end + 1},3)", round(site["loss_kg"] / 1e3 - loss_t, 3) + 0.0),
        ]
    )
    sheets.add(
        "Checks", ["Line", "Sign", "Statement, t", "Detail, t", "Difference, t"], checks, 26, is_list=False
    )


def _add_alarms_and_entries(sheets: _Sheets, statement: Statement) -> None:
    alarms = [
        [
            *(each["id"], alarm_name(each), date.fromisoformat(each["first_day"])),
            *(_tonnes(each["period_loss_kg"]), each["period_value"]),
            *(each[name] for name in ("status", "answered_by", "answered_at", "reason", "text")),
        ]
        for each in statement.alarms
    ]
    headings = ["Alarm", "What", "Since", "In the site's loss, t", statement.currency or "Value"]
    sheets.add("Alarms", [*headings, "Status", "Answered by", "Answered at", "Why", "Finding"], alarms)
    entries = [
        [
            *(each[name] for name in ("kind", "ref", "action")),
            *(_tonnes(each[name]) for name in ("before_kg", "after_kg", "mass_kg")),
            *(each[name] for name in ("author", "recorded_at", "reason", "approved_by", "position")),
        ]
        for each in statement.prior_period_entries
    ]
    headings = ["Kind", "Number", "Entry", "Before, t", "After, t", "Change, t"]
    sheets.add("Prior period", [*headings, "By", "Recorded at", "Why", "Approved by", "Position"], entries)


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
        headline(statement.marked_rows[0]),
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
    sheets.add("About", ["About", ""], [*about, *(["Note", note] for note in notes)], is_list=False)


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
