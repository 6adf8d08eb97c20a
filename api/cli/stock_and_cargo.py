"""Commands for the stock report, for whose product came and went, and for a ship's cargo."""

from typing import TYPE_CHECKING, Annotated, Literal

import typer

from api.cli.options import HERE, AsJson, AsOf, BookFolder, First, Last, period_of, reading
from api.cli.output import print_json, print_notes, print_table
from api.figures import margin, number, tonnes

if TYPE_CHECKING:
    from ledger.projections.cargoes import Cargo

app = typer.Typer()


@app.command()
def stock(
    first: First, last: Last, as_of: AsOf = None, book: BookFolder = HERE, as_json: AsJson = False
) -> None:
    """Show each tank's stock at the end of each day, with its heel and free space."""
    from ledger.events.times import days_between, parse_day
    from reconcile.balances import balance
    from reconcile.periods import Periods
    from reconcile.stock_report import closing_stocks

    days = days_between(parse_day(first), parse_day(last))
    with reading(book, as_of) as snapshot:
        periods = Periods.daily(snapshot.site.calendar, parse_day(first), parse_day(last))
        rows = [
            {"day": days[row.pop("period")], **row}
            for row in closing_stocks(balance(snapshot, periods)).to_dicts()
        ]
    if as_json:
        return print_json(rows)
    coverage, zone = snapshot.site.at(periods.end_us).settings.coverage, snapshot.site.calendar.zone
    volumes = ("observed_m3", "heel_m3", "available_m3", "free_space_m3")
    return print_table(
        f"Closing stock. Heel, available and free space are m³ as they stand in the tank; k = {coverage:g}",
        [
            "Day",
            "Tank",
            "Product",
            ">t in vacuum",
            ">±",
            ">Litres at 15 °C",
            ">Observed",
            ">Heel",
            ">Available",
            ">Free space",
            "Dipped",
        ],
        (
            [
                *(str(row[name]) for name in ("day", "tank", "product")),
                tonnes(row["mass_kg"]),
                margin(row["u_kg"], coverage),
                number(row["volume15_l"]),
                *(number(row[name], 1) for name in volumes),
                f"{row['dipped'].astimezone(zone):%Y-%m-%d %H:%M}" if row["dipped"] else "never",
            ]
            for row in rows
        ),
    )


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
    from ledger.projections.quantities import project
    from reconcile.stock_report import receipts_and_deliveries

    keys = ["owner", "duty_status"] if by == "both" else [str(by)]
    with reading(book, as_of) as snapshot:
        period = period_of(snapshot, first, last)
        rows = receipts_and_deliveries(project(snapshot, period.start_us, period.end_us), keys).to_dicts()
    if as_json:
        return print_json(rows)
    coverage, names = snapshot.site.at(period.end_us).settings.coverage, [*keys, "product", "direction"]
    return print_table(
        f"Receipts and deliveries, {first} to {last}; k = {coverage:g}",
        [
            *(name.replace("_", " ").capitalize() for name in names),
            ">Loads",
            ">t in vacuum",
            ">±",
            ">m³ at 15 °C",
        ],
        (
            [
                *(row[name] or "not stated" for name in names),
                number(row["loads"]),
                tonnes(row["mass_kg"]),
                margin(row["u_kg"], coverage),
                number(row["volume15_m3"], 3),
            ]
            for row in rows
        ),
    )


@app.command()
def cargo(movement: str, as_of: AsOf = None, book: BookFolder = HERE, as_json: AsJson = False) -> None:
    """Report a ship's cargo: its tanks, quantity, energy, uncertainty and experience factor."""
    from dataclasses import asdict

    from ledger.events.times import to_us
    from ledger.projections import cargoes

    with reading(book, as_of) as snapshot:
        report = cargoes.cargo(snapshot, movement)
    if as_json:
        return print_json(asdict(report))
    ended = snapshot.site.calendar.wall_clock(to_us(report.time))
    print(f"{report.movement}: {report.ship}, {'loading' if report.loading else 'discharge'} ended {ended}")
    return _print_cargo(report, snapshot.site.at(to_us(report.time)).settings.coverage)


def _print_cargo(report: "Cargo", coverage: float) -> None:
    from api.cargo_lines import cargo_notes, figure_lines, uncertainty_lines

    print_table(
        "Tanks",
        [
            "Stage",
            "Tank",
            "Product",
            ">m³ observed",
            ">°C",
            ">VCF",
            ">m³ at 15 °C",
            ">t in vacuum",
            ">t in air",
            "Note",
        ],
        (
            [
                *(tank[name] for name in ("stage", "tank", "product")),
                *(
                    number(tank[name], places)
                    for name, places in (
                        ("volume_m3", 3),
                        ("temperature_c", 2),
                        ("vcf", 5),
                        ("volume15_m3", 3),
                    )
                ),
                *(tonnes(tank[name]) for name in ("mass_kg", "mass_air_kg")),
                tank["problem"] or tank["notice"] or "",
            ]
            for tank in report.tanks
        ),
    )
    if report.figures:
        print_table(
            f"Transferred (k = {coverage:g})", ["", ">Value", ">±", "Unit"], figure_lines(report, coverage)
        )
        print_table(
            "The volume's uncertainty, three ways",
            ["", ">± m³", ">± %", ""],
            uncertainty_lines(report, coverage),
        )
    print_table(
        "Against the other figures",
        ["Method", "Point", ">t in vacuum", ">±", ">Against booked, t"],
        (
            [
                row["method"],
                row["point"],
                tonnes(row["mass_kg"]),
                margin(row["u_kg"], coverage),
                "booked" if row["booked"] else tonnes(row["difference_kg"]),
            ]
            for row in report.points
        ),
    )
    print()
    print_notes(cargo_notes(report))
