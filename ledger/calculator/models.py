"""The budget of any formula, following the method of the GUM: for what no built-in conversion covers."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Annotated, Any, Self, TypedDict

import numpy as np
from pydantic import Field, ValidationError, model_validator

from ledger.calculator.budget import CrossCheck, check_draws
from ledger.calculator.formulas import parse_formulas
from ledger.errors import Problem, RefusedError
from ledger.metrology import propagation
from ledger.metrology.propagation import Budget, Input
from ledger.site.types import Name, NotNegative, Number, Positive, StrictModel


class StatedInput(StrictModel):
    """An input of a model file.

    Its size is a standard uncertainty `u`, or a rectangular half-width `limit`, or `expanded` at coverage `k`.
    `dof` is its degrees of freedom.
    """

    id: Name
    value: Number
    u: NotNegative | None = None
    limit: NotNegative | None = None
    expanded: NotNegative | None = None
    k: Positive = 2.0
    dof: Positive | None = None

    @model_validator(mode="after")
    def _one_size(self) -> Self:
        if sum(size is not None for size in (self.u, self.limit, self.expanded)) != 1:
            raise ValueError("expected one of u, limit and expanded")
        return self

    @property
    def input(self) -> Input:
        """The input with its size as a standard uncertainty."""
        degrees = self.dof or math.inf
        if self.limit is not None:
            return Input.from_limit(self.id, self.value, self.limit, degrees)
        return Input(self.id, self.value, self.u or (self.expanded or 0) / self.k, "normal", degrees)


class ModelFile(StrictModel):
    """A user's formulas in `model`, with their inputs: stated, or as repeated `observations`."""

    name: str | None = None
    unit: str = ""
    model: str
    inputs: tuple[StatedInput, ...] = ()
    observations: dict[Name, tuple[Number, ...]] = Field(default_factory=dict)
    correlations: tuple[tuple[Name, Name, Annotated[Number, Field(ge=-1, le=1)]], ...] = ()


class InputLine(TypedDict):
    """An input's part in the uncertainty of a result."""

    input: str
    value: float
    u_input: float  # standard, in the input's unit
    sensitivity: float | None  # the result's slope against the input; None where it has none
    u: float  # signed, in the result's unit
    share: float  # of the result's variance


@dataclass(frozen=True)
class FormulaResult:
    """A formula's value, with its standard uncertainty `u`, coverage factor `k` and expanded uncertainty.

    `dof` is None where it is infinite, or where correlated inputs leave Welch-Satterthwaite without one.
    """

    name: str
    value: float
    u: float
    dof: float | None
    k: float | None
    expanded: float | None
    lines: list[InputLine]
    monte_carlo: CrossCheck


@dataclass(frozen=True)
class ModelBudget:
    """The result of each formula in a model file, and the correlation of each pair of results."""

    name: str | None
    unit: str
    probability: float
    results: list[FormulaResult]
    correlations: list[tuple[str, str, float]]
    notes: list[str]


def evaluate(
    document: Mapping[str, Any], file: str, probability: float, draws: int, seed: int
) -> ModelBudget:
    """Return the budget of each formula in a model file, expanded to a coverage `probability` such as 0.95."""
    check_draws(draws, seed)
    if not 0 < probability < 1:
        raise RefusedError("The coverage probability is between 0 and 1, such as 0.95.")
    described = _validated(document, file)
    try:
        observed = {name: np.array(values) for name, values in described.observations.items()}
        inputs, correlations = propagation.type_a(observed) if observed else ([], {})
        inputs += [estimate.input for estimate in described.inputs]
        correlations |= {(a, b): r for a, b, r in described.correlations}
        models = parse_formulas(described.model, [each.name for each in inputs])
        budgets = {name: propagation.propagate(model, inputs, correlations) for name, model in models.items()}
    except ValueError as error:
        raise RefusedError(f"{file}: {error}") from error
    results = []
    for name, budget in budgets.items():
        if not math.isfinite(budget.value + budget.u):
            raise RefusedError(f"The formula for {name} has no value or no slope at these inputs.")
        simulation = propagation.monte_carlo(
            models[name], inputs, correlations, seed=seed, draws=draws, probability=probability
        )
        results.append(_result(name, budget, inputs, probability, CrossCheck.of(simulation)))
    between = [
        (a, b, propagation.correlation_between(budgets[a], budgets[b], correlations))
        for a, b in combinations(budgets, 2)
        if budgets[a].u and budgets[b].u
    ]
    unused = [key for key in document if key not in ModelFile.model_fields]
    notes = [f"These keys mean nothing in a model, and were left out: {', '.join(unused)}."] if unused else []
    return ModelBudget(described.name, described.unit, probability, results, between, notes)


def _validated(document: Mapping[str, Any], file: str) -> ModelFile:
    """Return the model file without its unknown keys. Refuses a malformed one, with every problem."""
    try:
        return ModelFile.model_validate({k: v for k, v in document.items() if k in ModelFile.model_fields})
    except ValidationError as error:
        problems = [
            Problem(
                detail["msg"].removeprefix("Value error, "),
                file,
                column=".".join(str(part + 1 if isinstance(part, int) else part) for part in detail["loc"]),
            )
            for detail in error.errors()
        ]
        raise RefusedError("The model was refused.", problems) from error


def _result(
    name: str, budget: Budget, inputs: list[Input], probability: float, check: CrossCheck
) -> FormulaResult:
    degrees, given = budget.degrees_of_freedom, {each.name: each for each in inputs}
    k = None if math.isnan(degrees) else propagation.coverage_factor(degrees, probability)
    lines: list[InputLine] = [
        {
            "input": part.name,
            "value": given[part.name].value,
            "u_input": given[part.name].u,
            "sensitivity": part.sensitivity if math.isfinite(part.sensitivity) else None,
            "u": part.u,
            "share": part.share,
        }
        for part in budget.contributions
    ]
    dof = degrees if math.isfinite(degrees) else None
    return FormulaResult(name, budget.value, budget.u, dof, k, k and k * budget.u, lines, check)
