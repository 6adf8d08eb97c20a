"""Arithmetic written by a user, as a function of arrays. It is interpreted here, and never executed."""

import ast
import operator
from collections.abc import Callable, Collection, Mapping

import numpy as np

from ledger.errors import RefusedError, one_of
from ledger.metrology.arrays import Floats
from ledger.metrology.propagation import Model

_BINARY: dict[type, Callable[[Floats, Floats], Floats]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
}
_FUNCTIONS = {name: getattr(np, name) for name in ("sqrt", "exp", "log", "log10", "sin", "cos", "tan", "abs")}
_LONGEST_FORMULA = 2000


def parse_formulas(text: str, inputs: Collection[str]) -> dict[str, Model]:
    """Return a function of the inputs for each formula, by its name.

    Formulas read `NAME = expression`, one a line or between semicolons. Each may use the results before it.
    """
    models: dict[str, Model] = {}
    known = {name: operator.itemgetter(name) for name in inputs}
    for line in filter(str.strip, text.replace(";", "\n").splitlines()):
        name, _, expression = (part.strip() for part in line.partition("="))
        if not name.isidentifier() or name in inputs or name in models:
            raise RefusedError(f"In the model, {line.strip()!r} must begin with a new name and =.")
        try:
            if len(expression) > _LONGEST_FORMULA:
                raise SyntaxError(f"it is longer than {_LONGEST_FORMULA:,} characters")
            models[name] = _without_warnings(
                _compiled(ast.parse(expression, mode="eval").body, known | models)
            )
        except (SyntaxError, ValueError, OverflowError, RecursionError) as error:
            raise RefusedError(f"The formula for {name} cannot be read: {error.args[0]}.") from error
    if not models:
        raise RefusedError("The model needs a formula, such as m = V * rho.")
    return models


def _without_warnings(model: Model) -> Model:
    """Return the model with one result for each row of inputs, and NumPy's warnings off.

    Where the arithmetic fails the result is not finite, which the budget reports.
    """

    def evaluate(values: Mapping[str, Floats]) -> Floats:
        with np.errstate(all="ignore"):
            return model(values) + np.zeros(len(next(iter(values.values()))))

    return evaluate


def _compiled(node: ast.expr, known: Mapping[str, Model]) -> Model:
    """Return an expression as a function of the inputs. Raises SyntaxError for anything but plain arithmetic."""
    match node:
        case ast.Constant(value=int() | float() as number):
            constant = np.array([float(number)])
            return lambda _: constant
        case ast.Name(id=name) if name in known:
            return known[name]
        case ast.Name(id="pi"):
            return lambda _: np.array([np.pi])
        case ast.Name(id=name):
            raise SyntaxError(f"{name} is not an input ({one_of(name, known)})")
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign):
            operand, factor = _compiled(node.operand, known), -1 if isinstance(sign, ast.USub) else 1
            return lambda values: factor * operand(values)
        case ast.BinOp() if type(node.op) in _BINARY:
            left, right, apply = (
                _compiled(node.left, known),
                _compiled(node.right, known),
                _BINARY[type(node.op)],
            )
            return lambda values: apply(left(values), right(values))
        case ast.Call(func=ast.Name(id=name), args=[only], keywords=[]) if name in _FUNCTIONS:
            argument = _compiled(only, known)
            return lambda values: _FUNCTIONS[name](argument(values))
    raise SyntaxError(
        f"{ast.unparse(node)} is not made of numbers, inputs, + - * / ** and {', '.join(_FUNCTIONS)}"
    )
