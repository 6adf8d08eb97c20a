"""Commands that read the books for a period, and record nothing."""

from typing import Annotated, Literal

import typer

from api.cli.options import HERE, AsJson, AsOf, BookFolder, First, Last, period_of, reading
from api.cli.output import print_json, print_json_rows, print_notes

app = typer.Typer()


@app.command()
def balance(
    first: Annotated[str, typer.Option("--from", metavar="DAY|TIME", help="The first day, or a dip's time.")],
    last: Annotated[
        str, typer.Option("--to", metavar="DAY|TIME", help="The last day, included, or a dip's time.")
    ],
    volume: Annotated[bool, typer.Option("--volume", help="Show every scope in m³ at 15 °C too.")] = False,
    as_of: AsOf = None,
    book: BookFolder = HERE,
    as_json: AsJson = False,
) -> None:
    """Show the balances of the site, and of each tank, unit and product."""
    from api.cli.tables.balance import print_balances
    from api.text.scatter import understated
    from reconcile.balance import balances
    from reconcile.balance.accounts import list_balances
    from reconcile.runs.recorded_runs import SCATTER_RATIO, scatter_ratios

    with reading(book, as_of) as snapshot:
        result = balances.summary_balance(snapshot, period_of(snapshot, first, last))
        ratios = scatter_ratios(snapshot, snapshot.site_history.calendar.day_of(result.periods.end_us))
    if as_json:
        rows = list_balances(result.rows).drop("period").to_dicts()
        print_json(
            [row | {SCATTER_RATIO: ratios[row["scope"]]} if row["scope"] in ratios else row for row in rows]
        )
    else:
        print_balances(result, snapshot.position, volume)
        print_notes(understated(ratios))


@app.command()
def quantities(
    first: First,
    last: Last,
    base: Annotated[Literal["20C", "60F"] | None, typer.Option(help="Add the figures on this base.")] = None,
    as_of: AsOf = None,
    book: BookFolder = HERE,
    as_json: AsJson = False,
) -> None:
    """List every measurement in a period, converted."""
    from api.cli.tables.listings import print_quantities
    from ledger.projections.chunks import projections
    from reconcile.reports.listings import list_quantities

    with reading(book, as_of) as snapshot:
        period = period_of(snapshot, first, last)
        parts = projections(snapshot, period.start_us, period.end_us)
        if as_json:
            print_json_rows(list_quantities(part, base) for part in parts)
        else:
            for part in parts:
                print_quantities(part, base)


@app.command()
def movements(
    first: First, last: Last, as_of: AsOf = None, book: BookFolder = HERE, as_json: AsJson = False
) -> None:
    """Compare each movement's figures, point by point."""
    from api.cli.tables.listings import print_movements
    from ledger.projections.chunks import projections
    from reconcile.reports.listings import list_movements

    with reading(book, as_of) as snapshot:
        period = period_of(snapshot, first, last)
        parts = projections(snapshot, period.start_us, period.end_us)
        if as_json:
            print_json_rows(map(list_movements, parts))
        else:
            for part in parts:
                print_movements(part)
