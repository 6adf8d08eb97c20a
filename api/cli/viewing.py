"""Commands that read the books for a period, and record nothing."""

from typing import Annotated, Literal

import typer

from api.cli.options import HERE, AsJson, AsOf, BookFolder, First, Last, period_of, reading
from api.cli.output import print_json, print_notes, print_table
from api.figures import NONE, margin, number, tonnes

app = typer.Typer()

# Columns that are shown only where some row has them.
_EXTRA = {
    "gas_volume15_m3": "m³ of gas at 15 °C",
    "volume20_m3": "m³ at 20 °C",
    "density20_kg_m3": "kg/m³ at 20 °C",
    "volume60f_bbl": "bbl at 60 °F",
    "api_gravity": "°API",
    "long_tons_air": "long tons in air",
}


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
    from api.cli.balance_tables import print_balances
    from reconcile import balances
    from reconcile.accounts import list_balances

    with reading(book, as_of) as snapshot:
        result = balances.summary_balance(snapshot, period_of(snapshot, first, last))
    if as_json:
        print_json(list_balances(result.rows).drop("period").to_dicts())
    else:
        print_balances(result, snapshot.position, volume)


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
    from ledger.projections.listings import caveats, list_quantities
    from ledger.projections.quantities import project

    with reading(book, as_of) as snapshot:
        period = period_of(snapshot, first, last)
        projected = project(snapshot, period.start_us, period.end_us)
    rows = list_quantities(projected, base).to_dicts()
    if as_json:
        return print_json(rows)
    coverage, zone = snapshot.site.at(period.end_us).settings.coverage, snapshot.site.calendar.zone
    extra = {
        name: heading for name, heading in _EXTRA.items() if any(row.get(name) is not None for row in rows)
    }
    print_table(
        f"Measurements, {first} to {last}. Times are {zone.key}; ± is the expanded uncertainty (k = {coverage:g})",
        [
            "Time",
            "Kind",
            "Instrument",
            "Number",
            "Product",
            ">t in vacuum",
            ">±",
            ">t in air",
            ">m³ at 15 °C",
            ">kg/m³",
            *(f">{heading}" for heading in extra.values()),
            "Density from",
            "Note",
        ],
        (
            [
                f"{row['time'].astimezone(zone):%Y-%m-%d %H:%M}",
                row["kind"],
                row["instrument"] or NONE,
                row["tank"] or (NONE if row["ref"].startswith(f"{row['instrument']}@") else row["ref"]),
                row["product"] or NONE,
                tonnes(row["mass_kg"]),
                margin(row["u_kg"], coverage),
                tonnes(row["mass_air_kg"]),
                number(row["volume15_m3"], 3),
                number(row["density15_kg_m3"], 1),
                *(number(row[name], 3) for name in extra),
                row["density_from"] or NONE,
                row["problem"] or ("compared, not booked" if row["booked"] is False else ""),
            ]
            for row in rows
        ),
    )
    return print_notes(caveats(projected))


@app.command()
def movements(
    first: First, last: Last, as_of: AsOf = None, book: BookFolder = HERE, as_json: AsJson = False
) -> None:
    """Compare each movement's figures, point by point."""
    from ledger.projections.listings import list_movements
    from ledger.projections.quantities import project

    with reading(book, as_of) as snapshot:
        period = period_of(snapshot, first, last)
        rows = list_movements(project(snapshot, period.start_us, period.end_us)).to_dicts()
    if as_json:
        return print_json(rows)
    coverage = snapshot.site.at(period.end_us).settings.coverage
    return print_table(
        f"Movements, {first} to {last}. ± is the expanded uncertainty (k = {coverage:g})",
        [
            "Movement",
            "Route",
            "Method",
            "Point",
            ">t in vacuum",
            ">±",
            ">m³ at 15 °C",
            ">Against booked, t",
            "Note",
        ],
        (
            [
                row["movement"],
                f"{row['from']} → {row['to']}",
                row["method"],
                row["point"],
                tonnes(row["mass_kg"]),
                margin(row["u_kg"], coverage),
                number(row["volume15_m3"], 3),
                "booked" if row["booked"] else tonnes(row["difference_kg"]),
                row["problem"] or "",
            ]
            for row in rows
        ),
    )
