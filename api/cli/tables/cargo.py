"""A ship's cargo, as tables for the terminal."""

from api.cli.output import print_notes, print_table, print_text
from api.cli.tables.stock import FigureColumn, print_mass_table
from api.text.cargo import booked_sentence, cargo_notes, figure_lines, uncertainty_lines
from api.text.numbers import margin, tonnes
from ledger.events.times import to_us
from ledger.site.history import SiteHistory
from reconcile.reports.cargo import Cargo

_TANK_FIGURES = {
    "air_t": FigureColumn("t in air", 3),
    "gauge_mm": FigureColumn("Gauge, mm", 0),
    "volume_m3": FigureColumn("m³ observed", 3),
    "temperature_c": FigureColumn("°C", 2),
    "density15_kg_m3": FigureColumn("kg/m³ at 15 °C", 1),
    "vcf": FigureColumn("VCF", 5),
    "volume15_m3": FigureColumn("m³ at 15 °C", 3),
}


def print_cargo(report: Cargo, history: SiteHistory) -> None:
    """Print the ship's tanks, what was transferred, and how that compares with the movement's other figures."""
    ended_us = to_us(report.time)
    ended, coverage = history.calendar.wall_clock(ended_us), history.at(ended_us).settings.coverage
    operation = "loading" if report.loading else "discharge"
    print_text(f"{report.movement}: {report.ship}, {operation} ended {ended}; {', '.join(report.routes)}")
    print_text(booked_sentence(report, coverage))
    _print_tanks(report)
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


def _print_tanks(report: Cargo) -> None:
    """Print each tank before and after. Mass in air is shown only where it differs from mass in vacuum."""
    tanks = [
        tank
        | {
            "air_t": None if tank["mass_air_kg"] in (None, tank["mass_kg"]) else tank["mass_air_kg"] / 1e3,
            "note": tank["problem"] or tank["notice"],
        }
        for tank in report.tanks
    ]
    names = {"stage": "Stage", "tank": "Tank", "product": "Product"}
    print_mass_table("Tanks", names, _TANK_FIGURES, tanks, None, {"note": "Note"})
