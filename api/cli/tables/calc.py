"""The calculator's results, as tables for the terminal."""

from typing import TYPE_CHECKING

from api.cli.output import print_notes, print_table, print_text
from api.text.numbers import NONE, number, tonnes

if TYPE_CHECKING:
    from ledger.calculator.analyses import Analysis
    from ledger.calculator.budget import ContributionLine, CrossCheck, ReadingBudget
    from ledger.calculator.comparison import Comparison
    from ledger.calculator.models import ModelBudget
    from ledger.calculator.steps import Working
    from ledger.metrology.survey import TableSurvey


def _percentage(part: float, whole: float) -> str:
    """Return the part as a percentage of the whole, or a dash if the whole is zero."""
    return number(100 * part / whole, 3) if whole else NONE


def _significant(value: float | None, digits: int = 4) -> str:
    """Return the value to so many significant digits, or a dash for None."""
    return NONE if value is None else f"{value + 0.0:.{digits}g}"


def _mass_with_margin(mass_kg: float, u_kg: float, coverage: float) -> str:
    """Return a mass in tonnes with its expanded uncertainty, in tonnes and as a percentage."""
    expanded_kg = coverage * u_kg
    return f"{tonnes(mass_kg)} t ±{tonnes(expanded_kg)} t ({_percentage(expanded_kg, mass_kg)} %, k = {coverage:g})"


def _source_name(line: "ContributionLine") -> str:
    return f"{line.input.replace('_', ' ')} {line.detail}".strip()


def print_working(working: "Working") -> None:
    """Print each step of a reading's conversion, and the mass that the books would hold."""
    print_table(
        f"One {working.kind.replace('_', ' ')}",
        ["Step", ">Value", "Unit"],
        ([step.label, number(step.value, step.decimals), step.unit] for step in working.steps),
    )
    print_text(
        f"\nThe books would hold {_mass_with_margin(working.mass_kg, working.u_kg, working.coverage)}."
    )
    print_notes([f"Follows the method of {working.standard}.", *working.notes])


def _monte_carlo_text(check: "CrossCheck", u: float, unit: str, digits: int) -> str:
    """Return a sentence that sets the Monte Carlo result beside the first-order standard uncertainty `u`."""
    if check.u is None:
        return f"No Monte Carlo check: {check.refused:,} of {check.draws:,} draws left the method's range."
    return (
        f"Monte Carlo, {check.draws:,} draws: u = {f'{_significant(check.u)} {unit}'.strip()}, "
        f"against {_significant(u)} at first order; "
        f"interval {_significant(check.low, digits)} to {_significant(check.high, digits)}."
    )


def print_budget(budget: "ReadingBudget") -> None:
    """Print the sources of a reading's uncertainty, their sum, and its Monte Carlo check."""
    print_table(
        "Standard uncertainty by source, largest first",
        ["Input", "Nature", "Of", "Stated as", ">u, kg", ">% of mass", ">Share, %"],
        (
            [
                _source_name(line),
                line.nature,
                line.device.partition(":")[2] or line.device.removesuffix(":"),
                line.stated or NONE,
                number(line.u_kg, 2),
                _percentage(line.u_kg, budget.mass_kg),
                number(100 * line.share, 1),
            ]
            for line in budget.lines
        ),
    )
    print_text(
        f"\nu = {number(budget.u_kg, 2)} kg: {_mass_with_margin(budget.mass_kg, budget.u_kg, budget.coverage)}."
    )
    notes = list(budget.notes)
    if budget.monte_carlo:
        print_text(_monte_carlo_text(budget.monte_carlo, budget.u_kg, "kg", 8))
        again = (
            f"was converted again with its own {', '.join(budget.redrawn)}; the other"
            if budget.redrawn
            else ""
        )
        notes.insert(
            0,
            f"The interval holds 95 % of the draws. {'Each ' + again if again else 'The'} errors scale the mass.",
        )
    print_notes(notes)


def print_model(budget: "ModelBudget") -> None:
    """Print the budget of each result of a user's formulas, and the correlations between the results."""
    if budget.name:
        print_text(budget.name)
    for result in budget.results:
        print_table(
            f"{result.name} = {_significant(result.value, 10)} {budget.unit}",
            ["Input", ">Value", ">u", ">Sensitivity", ">Contribution", ">Share, %"],
            (
                [
                    line["input"],
                    _significant(line["value"], 10),
                    *(_significant(line[key]) for key in ("u_input", "sensitivity", "u")),
                    number(100 * line["share"], 1),
                ]
                for line in result.lines
            ),
        )
        if result.k is None:
            print_text(
                f"u = {_significant(result.u)}. Correlated inputs leave its degrees of freedom undefined."
            )
        else:
            degrees = "infinite" if result.dof is None else f"{result.dof:.1f}"
            print_text(
                f"u = {_significant(result.u)}, with {degrees} degrees of freedom; at {100 * budget.probability:g} %, "
                f"k = {result.k:.2f} and U = {_significant(result.expanded)}."
            )
        print_text(_monte_carlo_text(result.monte_carlo, result.u, budget.unit, 10))
    if budget.correlations:
        rows = ([f"{a}, {b}", number(r, 3)] for a, b, r in budget.correlations)
        print_table("Correlation between results", ["Results", ">r"], rows)
    print_notes(budget.notes)


def print_comparison(comparison: "Comparison") -> None:
    """Print the uncertainty of one batch by each way of measuring it, in tonnes and in money."""
    print_table(
        f"One batch, gauged from {number(comparison.opening_mm)} to {number(comparison.closing_mm)} mm; "
        f"k = {comparison.coverage:g}",
        [
            "Method",
            "Budget",
            ">t in vacuum",
            ">± t",
            ">± %",
            f">± {comparison.currency or 'money'}",
            "Largest sources",
        ],
        (
            [
                way.method,
                way.budget,
                tonnes(way.mass_kg),
                number(way.at_risk_t, 3),
                _percentage(1e3 * way.at_risk_t, way.mass_kg),
                number(way.at_risk),
                ", ".join(f"{_source_name(line)} ({line.nature}) {line.share:.0%}" for line in way.lines[:2]),
            ]
            for way in comparison.ways
        ),
    )
    print()
    print_notes(
        ["Money at risk is the ± at the product's price: how far the invoice may be off, either way."]
    )


def print_analysis(analysis: "Analysis") -> None:
    """Print a gas's properties, with their standard uncertainties and the standards that they follow."""
    print_table(
        "Properties, with standard uncertainties",
        ["", ">Value", ">u", "Unit"],
        (
            [each.label, _significant(each.value, 7), _significant(each.u, 2), each.unit]
            for each in analysis.figures
        ),
    )
    print()
    print_notes([*(f"Follows the method of {each}." for each in analysis.standards), *analysis.notes])


def print_survey(name: str, survey: "TableSurvey") -> None:
    """Print the bias and the uncertainty, in per cent, that a survey gives a tank's or a ship's table."""
    bias = "and so counts in the books' figure" if survey.bias_significant else "so it is taken as zero"
    print_table(
        f"The survey of {name}, following the method of Siegwarth, LaBrecque and Carroll",
        ["", ">%"],
        (
            [label, number(value, 4)]
            for label, value in {
                "Scale error of the tapes": 100 * survey.scale_error,
                "Volume bias (positive: the table overstates)": survey.bias_pct,
                "Its 95 % interval": survey.bias_interval_pct,
                "Random limit": survey.limit.random_pct,
                "Total limit, with the systematic parts added": survey.limit.total_pct,
                "Standard uncertainty, without the bias": survey.u_pct,
                "Standard uncertainty that the books use": survey.u_uncorrected_pct,
            }.items()
        ),
    )
    print_text(f"\nThe bias is {'outside' if survey.bias_significant else 'inside'} its interval, {bias}.")
