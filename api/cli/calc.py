"""Commands that calculate, and need no book."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from api.cli.options import AsJson, NoBook
from api.cli.output import print_json, print_table, print_text
from api.cli.tables import calc as calc_tables
from api.text.numbers import number

if TYPE_CHECKING:
    from ledger.calculator.readings import Reading
    from ledger.site.site import Site

app = typer.Typer()
calc = typer.Typer(help="Convert a reading, or work out an uncertainty. Needs no book.", no_args_is_help=True)
app.add_typer(calc, name="calc")

Settings = Annotated[
    list[str],
    typer.Argument(
        metavar="NAME=VALUE...",
        help="Columns of a measurement file, and the site file's keys for the product and the instrument.",
    ),
]
SiteFile = Annotated[
    Path | None,
    typer.Option("--site", metavar="SITE.toml", help="Take products, instruments and budgets from it."),
]
Draws = Annotated[int, typer.Option(help="How many draws the Monte Carlo check makes.")]
Seed = Annotated[int, typer.Option(help="The same seed gives the same draws.")]


def _read_optional_site(path: Path | None) -> "Site | None":
    from ingest.site.site_file import read_site

    return read_site(path) if path else None


def _read_reading(settings: list[str], site_file: Path | None) -> "Reading":
    """Return the reading that NAME=VALUE settings describe, with the equipment of the site file if one is given."""
    from ingest.site.tables.capacity import read_table
    from ledger.calculator.readings import reading_of, settings_of

    return reading_of(
        settings_of(settings), _read_optional_site(site_file), lambda name: read_table(Path(name))
    )


@calc.command()
def convert(settings: Settings, site: SiteFile = None, book: NoBook = None, as_json: AsJson = False) -> None:
    """Convert one weighing, meter ticket, dip or document, showing every step.

    For example: gaugebook calc convert family=refined volume_m3=100 temperature_c=25 density15_kg_m3=835
    """
    from ledger.calculator.steps import work_out

    working = work_out(_read_reading(settings, site))
    if as_json:
        return print_json(asdict(working))
    return calc_tables.print_working(working)


@calc.command()
def budget(
    settings: Settings,
    site: SiteFile = None,
    draws: Draws = 20_000,
    seed: Seed = 0,
    book: NoBook = None,
    as_json: AsJson = False,
) -> None:
    """Rank the sources of one reading's uncertainty, and check their sum by Monte Carlo."""
    from ledger.calculator.budget import budget_of

    found = budget_of(_read_reading(settings, site), draws, seed)
    if as_json:
        return print_json(asdict(found))
    return calc_tables.print_budget(found)


@calc.command()
def model(
    file: Annotated[Path, typer.Argument(metavar="MODEL.toml", help="Formulas and their inputs; or .json.")],
    probability: Annotated[float, typer.Option(help="The coverage interval's probability.")] = 0.95,
    draws: Draws = 200_000,
    seed: Seed = 0,
    book: NoBook = None,
    as_json: AsJson = False,
) -> None:
    """Give the budget of your own formula by the GUM, and check it by Monte Carlo."""
    from ingest.formula_file import read_model
    from ledger.calculator.models import evaluate

    found = evaluate(read_model(file), file.name, probability, draws, seed)
    if as_json:
        return print_json(asdict(found))
    return calc_tables.print_model(found)


@calc.command()
def compare(
    volume_m3: Annotated[float, typer.Option(help="The batch, as observed.")],
    diameter_m: Annotated[float | None, typer.Option(help="The diameter of an upright tank.")] = None,
    tank: Annotated[
        str | None, typer.Option(metavar="ID", help="Or a tank of --site, with its product.")
    ] = None,
    density15_kg_m3: Annotated[float | None, typer.Option(help="If not the product's default.")] = None,
    price_per_t: Annotated[float | None, typer.Option(help="If not the product's price.")] = None,
    family: Annotated[str | None, typer.Option(help="If not refined, or that of the tank's product.")] = None,
    temperature_c: Annotated[float, typer.Option(help="The product's temperature.")] = 15,
    closing_mm: Annotated[float, typer.Option(help="The gauge once the batch has left.")] = 3000,
    hand_budget: Annotated[
        str, typer.Option(help="The hand dip's budget: a class, or one of --site.")
    ] = "hand-dip",
    gauge_budget: Annotated[str, typer.Option(help="The same, for the automatic gauge.")] = "automatic-gauge",
    meter_budget: Annotated[str, typer.Option(help="The same, for the meter.")] = "fiscal-meter",
    site: SiteFile = None,
    book: NoBook = None,
    as_json: AsJson = False,
) -> None:
    """Compare hand dips, an automatic gauge and a meter for one batch, in tonnes and money at risk."""
    from ledger.calculator import comparison

    delivery = comparison.Delivery(
        volume_m3, temperature_c, closing_mm, density15_kg_m3, price_per_t, family, diameter_m, tank
    )
    budgets = {"hand dip": hand_budget, "automatic gauge": gauge_budget, "meter": meter_budget}
    found = comparison.compare(delivery, budgets, _read_optional_site(site))
    if as_json:
        return print_json(asdict(found))
    return calc_tables.print_comparison(found)


@calc.command()
def gas(
    settings: Annotated[
        list[str],
        typer.Argument(metavar="NAME=VALUE...", help="Such as methane_mol_pct=93.3 u_methane_mol_pct=0.03."),
    ],
    combustion: Annotated[
        Literal["0C", "15C", "60F", "20C", "25C"],
        typer.Option(help="The reference temperature of combustion."),
    ] = "15C",
    metering: Annotated[
        Literal["0C", "15C", "60F", "20C"], typer.Option(help="The reference temperature of the volume.")
    ] = "15C",
    liquid_c: Annotated[
        float | None, typer.Option(help="Add its density as LNG at this temperature.")
    ] = None,
    u_liquid_c: Annotated[float, typer.Option(help="That temperature's standard uncertainty.")] = 0,
    book: NoBook = None,
    as_json: AsJson = False,
) -> None:
    """Give an analysis' calorific values, Wobbe index and density, each with its uncertainty."""
    from ledger.calculator.analyses import analyse
    from ledger.calculator.readings import settings_of
    from ledger.metrology.iso6976 import Iso6976

    found = analyse(settings_of(settings), Iso6976(combustion, metering), liquid_c, u_liquid_c)
    if as_json:
        return print_json(asdict(found))
    return calc_tables.print_analysis(found)


# A temperature below zero must not be taken for an option.
@calc.command(context_settings={"ignore_unknown_options": True})
def table(
    name: Annotated[str | None, typer.Argument(help="Such as 54B. With none, the tables are listed.")] = None,
    entries: Annotated[list[float] | None, typer.Argument(metavar="[ENTRY]...")] = None,
    book: NoBook = None,
    as_json: AsJson = False,
) -> None:
    """Look up one entry of a petroleum measurement table."""
    from ledger.calculator.printed_tables import TABLES, look_up

    if name is None:
        headings = ["table", "entered_with", "gives", "standard"]
        rows = [
            [key, ", ".join(each.entered_with), each.gives, each.standard] for key, each in TABLES.items()
        ]
        if as_json:
            return print_json([dict(zip(headings, row, strict=True)) for row in rows])
        return print_table("Tables", ["Table", "Entered with", "Gives", "Follows the method of"], rows)
    found, value = look_up(name, entries or [])
    if as_json:
        return print_json(
            {"table": name.upper(), "value": value, "gives": found.gives, "standard": found.standard}
        )
    return print_text(
        f"{found.gives}: {number(value, found.decimals)}\nFollows the method of {found.standard}."
    )


@calc.command()
def survey(
    name: Annotated[str, typer.Argument(metavar="TANK|SHIP")],
    site: Annotated[Path, typer.Option("--site", metavar="SITE.toml", help="The site file with its survey.")],
    book: NoBook = None,
    as_json: AsJson = False,
) -> None:
    """Show what a survey's reference tapes say of a capacity table."""
    from ingest.site.site_file import read_site
    from ledger.projections.conversion.device_budgets import survey_of

    found = survey_of(read_site(site), name)
    if as_json:
        return print_json(found._asdict() | {"limit": found.limit._asdict()})
    return calc_tables.print_survey(name, found)
