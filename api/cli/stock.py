"""Commands for the stock report, for whose product came and went, and for a ship's cargo."""

import sys
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from api.cli.options import HERE, AsJson, AsOf, BookFolder, First, Last, period_of, reading
from api.cli.output import print_json, print_notes, print_table
from api.text.numbers import listed, margin, number, tonnes

if TYPE_CHECKING:
    from reconcile.reports.cargo import Cargo

app = typer.Typer()

_GAS_VOLUME = {"gas_volume15_m3": ("m³ as gas at 15 °C", 0)}


@app.command()
def stock(
    first: First, last: Last, as_of: AsOf = None, book: BookFolder = HERE, as_json: AsJson = False
) -> None:
    """Show each tank's stock at the end of each day, with its heel and free space."""
    from ledger.events.times import parse_day
    from reconcile.balance.balances import summary_balance
    from reconcile.balance.periods import Periods
    from reconcile.reports.stock_report import daily_stocks

    with reading(book, as_of) as snapshot:
        periods = Periods.daily(snapshot.site_history.calendar, parse_day(first), parse_day(last))
        rows = daily_stocks(summary_balance(snapshot, periods)).to_dicts()
    if as_json:
        return print_json(rows)
    coverage, zone = (
        snapshot.site_history.at(periods.end_us).settings.coverage,
        snapshot.site_history.calendar.zone,
    )
    for row in rows:
        row["dipped"] = f"{row['dipped'].astimezone(zone):%Y-%m-%d %H:%M}" if row["dipped"] else "never"
    _print_rows(
        f"Closing stock; k = {coverage:g}",
        {"day": "Day", "tank": "Tank", "product": "Product"},
        {
            "volume15_l": ("Litres at 15 °C", 0),
            **_GAS_VOLUME,
            "observed_m3": ("Observed", 1),
            "heel_m3": ("Heel", 1),
            "available_m3": ("Available", 1),
            "free_space_m3": ("Free space", 1),
        },
        rows,
        coverage,
        {"dipped": "Last dip", "unchecked_because": "In doubt, because"},
    )
    return print_notes(
        [
            "Observed, heel, available and free space are m³ as they stand in the tank. Where the last dip is "
            "not at the day's end, the stock is that dip carried by the movements between the two."
        ]
    )


def _print_rows(
    title: str,
    names: dict[str, str],
    figures: dict[str, tuple[str, int]],
    rows: list[dict[str, Any]],
    coverage: float | None,
    remarks: dict[str, str],
) -> None:
    """Names, mass (with its ± if there is a `coverage`), figures, remarks. Wholly blank columns are left out."""
    figures = {key: shown for key, shown in figures.items() if any(row[key] is not None for row in rows)}
    remarks = {key: heading for key, heading in remarks.items() if any(row[key] for row in rows)}
    print_table(
        title,
        [
            *names.values(),
            ">t in vacuum",
            *([">±"] if coverage else []),
            *(f">{heading}" for heading, _ in figures.values()),
            *remarks.values(),
        ],
        (
            [
                *(str(row[key] or "not stated") for key in names),
                tonnes(row["mass_kg"]),
                *([margin(row["u_kg"], coverage)] if coverage else []),
                *(number(row[key], places) for key, (_, places) in figures.items()),
                *(row[key] or "" for key in remarks),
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
    from ledger.projections.project import project
    from reconcile.reports.deliveries import receipts_and_deliveries
    from reconcile.reports.listings import unknown_at_the_fence

    keys = ["owner", "duty_status"] if by == "both" else [str(by)]
    with reading(book, as_of) as snapshot:
        period = period_of(snapshot, first, last)
        projected = project(snapshot, period.start_us, period.end_us, period.boundaries_us)
    rows = receipts_and_deliveries(projected, keys).to_dicts()
    if unknown := unknown_at_the_fence(projected):
        print(f"These totals lack what has no figure: {listed(unknown)}.", file=sys.stderr)
    if as_json:
        return print_json(rows)
    coverage = snapshot.site_history.at(period.end_us).settings.coverage
    _print_rows(
        f"Receipts and deliveries, {first} to {last}; k = {coverage:g}",
        {name: name.replace("_", " ").capitalize() for name in (*keys, "product", "direction")},
        {"volume15_m3": ("m³ at 15 °C", 3), **_GAS_VOLUME, "loads": ("Entries", 0)},
        rows,
        coverage,
        {},
    )
    return print_notes(
        [
            "A delivery is all that left the site, own use and flare too. An entry is a load or a totalizer's interval."
        ]
    )


@app.command()
def cargo(movement: str, as_of: AsOf = None, book: BookFolder = HERE, as_json: AsJson = False) -> None:
    """Report a ship's cargo: its tanks, quantity, energy, uncertainty and experience factor."""
    from dataclasses import asdict

    from ledger.events.times import to_us
    from reconcile.reports.cargo import cargo_report

    with reading(book, as_of) as snapshot:
        report = cargo_report(snapshot, movement)
    if as_json:
        return print_json(asdict(report))
    ended = snapshot.site_history.calendar.wall_clock(to_us(report.time))
    operation = "loading" if report.loading else "discharge"
    print(f"{report.movement}: {report.ship}, {operation} ended {ended}; {', '.join(report.routes)}")
    return _print_cargo(report, snapshot.site_history.at(to_us(report.time)).settings.coverage)


def _print_cargo(report: "Cargo", coverage: float) -> None:
    from api.text.cargo import cargo_notes, figure_lines, uncertainty_lines

    tanks = [
        tank
        | {
            "air_t": None if tank["mass_air_kg"] in (None, tank["mass_kg"]) else tank["mass_air_kg"] / 1e3,
            "note": tank["problem"] or tank["notice"],
        }
        for tank in report.tanks
    ]
    figures = {
        "air_t": ("t in air", 3),
        "gauge_mm": ("Gauge, mm", 0),
        "volume_m3": ("m³ observed", 3),
        "temperature_c": ("°C", 2),
        "density15_kg_m3": ("kg/m³ at 15 °C", 1),
        "vcf": ("VCF", 5),
        "volume15_m3": ("m³ at 15 °C", 3),
    }
    names = {"stage": "Stage", "tank": "Tank", "product": "Product"}
    _print_rows("Tanks", names, figures, tanks, None, {"note": "Note"})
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
