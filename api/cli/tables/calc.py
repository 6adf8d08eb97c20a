"""The calculator's results as people read them."""

from typing import TYPE_CHECKING

from api.cli.output import print_notes, print_table
from api.text.numbers import NONE, number, tonnes

if TYPE_CHECKING:
    from ledger.calculator.analyses import Analysis
    from ledger.calculator.budget import CrossCheck, Line, ReadingBudget
    from ledger.calculator.comparison import Comparison
    from ledger.calculator.models import ModelBudget
    from ledger.calculator.steps import Working
    from ledger.metrology.survey import TableSurvey


def _pct(part: float, whole: float) -> str:
    return number(100 * part / whole, 3) if whole else NONE


def _figure(value: float | None, digits: int = 4) -> str:
    return NONE if value is None else f"{value + 0.0:.{digits}g}"


def _interval(mass_kg: float, u_kg: float, coverage: float) -> str:
    expanded_kg = coverage * u_kg
    return f"{tonnes(mass_kg)} t ±{tonnes(expanded_kg)} t ({_pct(expanded_kg, mass_kg)} %, k = {coverage:g})"


def _source(line: "Line") -> str:
    return f"{line.input.replace('_', ' ')} {line.detail}".strip()


def print_working(working: "Working") -> None:
    print_table(
        f"One {working.kind.replace('_', ' ')}",
        ["Step", ">Value", "Unit"],
        ([step.label, number(step.value, step.decimals), step.unit] for step in working.steps),
    )
    print(f"\nThe books would hold {_interval(working.mass_kg, working.u_kg, working.coverage)}.")
    print_notes([f"Follows the method of {working.standard}.", *working.notes])


def _checked(check: "CrossCheck", u: float, unit: str, digits: int) -> str:
    if check.u is None:
        return f"No Monte Carlo check: {check.refused:,} of {check.draws:,} draws left the method's range."
    return (
        f"Monte Carlo, {check.draws:,} draws: u = {f'{_figure(check.u)} {unit}'.strip()}, against {_figure(u)} "
        f"at first order; interval {_figure(check.low, digits)} to {_figure(check.high, digits)}."
    )


def print_budget(budget: "ReadingBudget") -> None:
    print_table(
        "Standard uncertainty by source, largest first",
        ["Input", "Nature", "Of", "Stated as", ">u, kg", ">% of mass", ">Share, %"],
        (
            [
                _source(line),
                line.nature,
                line.device.partition(":")[2] or line.device.removesuffix(":"),
                line.stated or NONE,
                number(line.u_kg, 2),
                _pct(line.u_kg, budget.mass_kg),
                number(100 * line.share, 1),
            ]
            for line in budget.lines
        ),
    )
    print(f"\nu = {number(budget.u_kg, 2)} kg: {_interval(budget.mass_kg, budget.u_kg, budget.coverage)}.")
    notes = list(budget.notes)
    if budget.monte_carlo:
        print(_checked(budget.monte_carlo, budget.u_kg, "kg", 8))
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
    if budget.name:
        print(budget.name)
    for result in budget.results:
        print_table(
            f"{result.name} = {_figure(result.value, 10)} {budget.unit}",
            ["Input", ">Value", ">u", ">Sensitivity", ">Contribution", ">Share, %"],
            (
                [
                    line["input"],
                    _figure(line["value"], 10),
                    *(_figure(line[key]) for key in ("u_input", "sensitivity", "u")),
                    number(100 * line["share"], 1),
                ]
                for line in result.lines
            ),
        )
        if result.k is None:
            print(f"u = {_figure(result.u)}. Correlated inputs leave its degrees of freedom undefined.")
        else:
            degrees = "infinite" if result.dof is None else f"{result.dof:.1f}"
            print(
                f"u = {_figure(result.u)}, with {degrees} degrees of freedom; at {100 * budget.probability:g} %, "
                f"k = {result.k:.2f} and U = {_figure(result.expanded)}."
            )
        print(_checked(result.monte_carlo, result.u, budget.unit, 10))
    if budget.correlations:
        rows = ([f"{a}, {b}", number(r, 3)] for a, b, r in budget.correlations)
        print_table("Correlation between results", ["Results", ">r"], rows)
    print_notes(budget.notes)


def print_comparison(comparison: "Comparison") -> None:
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
                _pct(1e3 * way.at_risk_t, way.mass_kg),
                number(way.at_risk),
                ", ".join(f"{_source(line)} ({line.nature}) {line.share:.0%}" for line in way.lines[:2]),
            ]
            for way in comparison.ways
        ),
    )
    print()
    print_notes(
        ["Money at risk is the ± at the product's price: how far the invoice may be off, either way."]
    )


def print_analysis(analysis: "Analysis") -> None:
    print_table(
        "Properties, with standard uncertainties",
        ["", ">Value", ">u", "Unit"],
        ([each.label, _figure(each.value, 7), _figure(each.u, 2), each.unit] for each in analysis.figures),
    )
    print()
    print_notes([*(f"Follows the method of {each}." for each in analysis.standards), *analysis.notes])


def print_survey(name: str, survey: "TableSurvey") -> None:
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
    print(f"\nThe bias is {'outside' if survey.bias_significant else 'inside'} its interval, {bias}.")
