"""Measurements and movements, as tables for the terminal."""

from api.cli.output import print_notes, print_table
from api.text.numbers import NONE, margin, number, tonnes
from api.text.statement import period_name
from ledger.projections.caveats import caveats
from ledger.projections.conversion.other_bases import Base
from ledger.projections.project import Quantities
from reconcile.balance.periods import Periods
from reconcile.reports.listings import list_movements, list_quantities

# Columns that are shown only where some row has them.
_OPTIONAL_HEADINGS = {
    "gas_volume15_m3": "m³ of gas at 15 °C",
    "volume20_m3": "m³ at 20 °C",
    "density20_kg_m3": "kg/m³ at 20 °C",
    "volume60f_bbl": "bbl at 60 °F",
    "api_gravity": "°API",
    "long_tons_air": "long tons in air",
}


def _period_name(projected: Quantities) -> str:
    return period_name(Periods((projected.start_us, projected.end_us)), projected.history.calendar)


def print_quantities(projected: Quantities, base: Base | None) -> None:
    """Print every measurement, converted, and the caveats. `base` adds the figures at 20 °C or 60 °F."""
    listed = list_quantities(projected, base)
    coverage, zone = projected.history.at(projected.end_us).settings.coverage, projected.history.calendar.zone
    extra = {
        name: heading
        for name, heading in _OPTIONAL_HEADINGS.items()
        if name in listed and listed[name].count()
    }
    print_table(
        f"Measurements, {_period_name(projected)}. Times are {zone.key}; "
        f"± is the expanded uncertainty (k = {coverage:g})",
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
            for row in listed.iter_rows(named=True)
        ),
        keys=["Time", "Instrument", "Number"],
        break_before=["t in vacuum"],
    )
    print_notes(caveats(projected))


def print_movements(projected: Quantities) -> None:
    """Print each movement's figure at each measuring point, and how far it is from the booked one."""
    coverage = projected.history.at(projected.end_us).settings.coverage
    print_table(
        f"Movements, {_period_name(projected)}. ± is the expanded uncertainty (k = {coverage:g})",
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
            for row in list_movements(projected).iter_rows(named=True)
        ),
        keys=["Movement", "Point"],
        break_before=["t in vacuum"],
    )
