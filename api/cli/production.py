"""The yield accountant's reports: charge and yield, blends, and the loss statement."""

from collections.abc import Collection
from typing import TYPE_CHECKING, Annotated

import typer

from api.cli.options import HERE, AsJson, AsOf, BookFolder, First, Last, reading
from api.cli.output import print_json, print_notes, print_table, print_text

if TYPE_CHECKING:
    from datetime import date

    from api.text.production import Table
    from ledger.book import Snapshot

app = typer.Typer()


def _days(first: str, last: str) -> tuple["date", "date"]:
    from ledger.events.times import parse_day

    return parse_day(first), parse_day(last)


def _coverage(snapshot: "Snapshot", last: str) -> float:
    return snapshot.site_history.on(_days(last, last)[1]).settings.coverage


def _print(table: "Table", break_before: Collection[str] = ()) -> None:
    rows: list[list[str] | None] = []
    for line in table.lines:
        rows += [None, line.cells] if line.style == "total" else [line.cells]
    keys = [heading for heading in table.headings if not heading.startswith(">")]
    print_table(table.title, table.headings, rows, keys=keys, break_before=break_before)
    print_notes(table.notes)


@app.command()
def yields(
    first: First,
    last: Last,
    unit: Annotated[str | None, typer.Option(metavar="ID", help="Only this unit, or junction.")] = None,
    as_of: AsOf = None,
    book: BookFolder = HERE,
    as_json: AsJson = False,
) -> None:
    """Show each unit's feeds and products, in per cent of feed: measured, reconciled and for the month to date."""
    from api.text.production import junctions_left_out, yield_tables, yields_basis, yields_warning
    from ledger.errors import NotFoundError, one_of
    from reconcile.reports.yields import yields_between

    with reading(book, as_of) as snapshot:
        if unit is not None and unit not in (units := snapshot.site_history.ever("units")):
            raise NotFoundError(f"There is no unit {unit!r}; {one_of(unit, units)}")
        found, coverage = yields_between(snapshot, *_days(first, last)), _coverage(snapshot, last)
    rows = (found if unit is None else found.filter(unit=unit)).to_dicts()
    if as_json:
        return print_json(rows)
    if not rows:
        return print_text(f"Nothing entered or left {unit or 'a unit'} from {first} to {last}.")
    print_text(f"Charge and yield, {first} to {last}. {yields_basis(rows, coverage)}")
    print_notes(filter(None, [yields_warning(rows)]))
    for table in yield_tables(rows, coverage, junctions=unit is not None):
        _print(table, break_before=["Reconciled t"])
    return print_notes(f"{note} `--unit ID` shows one." for note in junctions_left_out(rows) if not unit)


@app.command()
def blends(
    first: First, last: Last, as_of: AsOf = None, book: BookFolder = HERE, as_json: AsJson = False
) -> None:
    """Show each blend by component, against its product's recipe."""
    from api.text.production import blend_tables, blends_basis
    from reconcile.reports.blends import blends_between

    with reading(book, as_of) as snapshot:
        rows, coverage = blends_between(snapshot, *_days(first, last)).to_dicts(), _coverage(snapshot, last)
    if as_json:
        return print_json(rows)
    if not rows:
        return print_text(f"No blend ended from {first} to {last}.")
    print_text(f"Blends, {first} to {last}. {blends_basis(coverage)}")
    for table in blend_tables(rows, coverage, snapshot.site_history.calendar):
        _print(table, break_before=["m³"])
    return None


@app.command()
def loss_statement(
    first: First, last: Last, as_of: AsOf = None, book: BookFolder = HERE, as_json: AsJson = False
) -> None:
    """Show the site's loss in per cent of intake, with flare and other identified losses apart from the rest."""
    from api.text.production import loss_basis, loss_table
    from reconcile.balance.balances import summary_balance
    from reconcile.balance.periods import Periods
    from reconcile.reports import loss_statement as report

    with reading(book, as_of) as snapshot:
        periods = Periods.spanning(snapshot.site_history.calendar, *_days(first, last))
        rows = report.loss_statement(summary_balance(snapshot, periods)).to_dicts()
    if as_json:
        return print_json(rows)
    coverage = _coverage(snapshot, last)
    title = f"Loss statement, {first} to {last}. {loss_basis(coverage)}"
    return _print(loss_table(rows, coverage)._replace(title=title))
