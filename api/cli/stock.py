"""Commands that report each tank's stock, and whose product came and went."""

from typing import Annotated, Literal

import typer

from api.cli.options import HERE, AsJson, AsOf, BookFolder, First, Last, period_of, reading
from api.cli.output import print_json, print_warning
from api.text.numbers import listed

app = typer.Typer()


@app.command()
def stock(
    first: First, last: Last, as_of: AsOf = None, book: BookFolder = HERE, as_json: AsJson = False
) -> None:
    """Show each tank's stock at the end of each day, with its heel and free space."""
    from api.cli.tables.stock import print_stocks
    from ledger.events.times import parse_day
    from ledger.projections.chunks import days_near_readings
    from reconcile.balance.balances import summary_balance
    from reconcile.balance.periods import Periods
    from reconcile.reports.stock_report import daily_stocks

    with reading(book, as_of) as snapshot:
        days = days_near_readings(snapshot, parse_day(first), parse_day(last))
        periods = Periods.daily(snapshot.site_history.calendar, *days)
        stocks = daily_stocks(summary_balance(snapshot, periods))
    if as_json:
        print_json(stocks)
    else:
        history = snapshot.site_history
        print_stocks(stocks, history.at(periods.end_us).settings.coverage, history.calendar.zone)


@app.command()
def deliveries(
    first: First,
    last: Last,
    by: Annotated[Literal["owner", "duty_status", "both"], typer.Option(help="What to total by.")] = "both",
    as_of: AsOf = None,
    book: BookFolder = HERE,
    as_json: AsJson = False,
) -> None:
    """Total receipts and deliveries by owner and by duty status."""
    from api.cli.tables.stock import print_deliveries
    from ledger.projections.project import project
    from reconcile.reports.deliveries import receipts_and_deliveries
    from reconcile.reports.listings import unknown_at_the_fence

    totalled_by = ["owner", "duty_status"] if by == "both" else [str(by)]
    with reading(book, as_of) as snapshot:
        period = period_of(snapshot, first, last)
        projected = project(snapshot, period.start_us, period.end_us, period.boundaries_us)
    totals = receipts_and_deliveries(projected, totalled_by)
    if unknown := unknown_at_the_fence(projected):
        print_warning(f"These totals lack what has no figure: {listed(unknown)}.")
    if as_json:
        print_json(totals)
    else:
        coverage = snapshot.site_history.at(period.end_us).settings.coverage
        print_deliveries(totals, totalled_by, f"{first} to {last}", coverage)
