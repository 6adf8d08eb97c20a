"""Stocks, receipts and deliveries, as tables for the terminal."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import polars as pl

from api.cli.output import print_notes, print_table
from api.text.numbers import margin, number, tonnes
from ledger.events.zones import Zone


class FigureColumn(NamedTuple):
    """How a column of figures is shown."""

    heading: str
    decimals: int


_GAS_VOLUME = {"gas_volume15_m3": FigureColumn("m³ as gas at 15 °C", 0)}


def print_stocks(stocks: pl.DataFrame, coverage: float, zone: Zone) -> None:
    """Print the rows of `daily_stocks`, with the times of the dips in the site's zone."""
    rows = stocks.to_dicts()
    for row in rows:
        row["dipped"] = f"{row['dipped'].astimezone(zone):%Y-%m-%d %H:%M}" if row["dipped"] else "never"
    print_mass_table(
        f"Closing stock; k = {coverage:g}",
        {"day": "Day", "tank": "Tank", "product": "Product"},
        {
            "volume15_l": FigureColumn("Litres at 15 °C", 0),
            **_GAS_VOLUME,
            "observed_m3": FigureColumn("Observed", 1),
            "heel_m3": FigureColumn("Heel", 1),
            "available_m3": FigureColumn("Available", 1),
            "free_space_m3": FigureColumn("Free space", 1),
        },
        rows,
        coverage,
        {"dipped": "Last dip", "unchecked_because": "In doubt, because"},
    )
    print_notes(
        [
            "Observed, heel, available and free space are m³ as they stand in the tank. Where the last dip is "
            "not at the day's end, the stock is that dip carried by the movements between the two."
        ]
    )


def print_deliveries(totals: pl.DataFrame, totalled_by: Sequence[str], period: str, coverage: float) -> None:
    """Print the rows of `receipts_and_deliveries`. `period` names the days, for the title."""
    print_mass_table(
        f"Receipts and deliveries, {period}; k = {coverage:g}",
        {name: name.replace("_", " ").capitalize() for name in (*totalled_by, "product", "direction")},
        {"volume15_m3": FigureColumn("m³ at 15 °C", 3), **_GAS_VOLUME, "loads": FigureColumn("Entries", 0)},
        totals.to_dicts(),
        coverage,
        {},
    )
    print_notes(
        [
            "A delivery is all that left the site, own use and flare too. An entry is a load or a totalizer's interval."
        ]
    )


def print_mass_table(
    title: str,
    names: dict[str, str],
    figures: dict[str, FigureColumn],
    rows: Sequence[Mapping[str, Any]],
    coverage: float | None,
    remarks: dict[str, str],
) -> None:
    """Print each row's names, its mass in tonnes, its other figures and its remarks, in that order.

    `names`, `figures` and `remarks` map a row's keys to columns. The mass has its ± if a `coverage` factor is given.
    A column of figures or remarks that is wholly blank is left out.
    """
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
                *(number(row[key], decimals) for key, (_, decimals) in figures.items()),
                *(row[key] or "" for key in remarks),
            ]
            for row in rows
        ),
    )
