"""Masses, money and lists of names as a finding's sentences give them, and the rounding of its figures."""

from collections.abc import Iterable


def format_mass(mass_kg: float, u_kg: float | None = None, coverage: float = 2.0) -> str:
    """Return text such as "12.3 ±1.5 t", without the mass's sign and with no more digits than the ± bears.

    The ± is `coverage` times `u_kg`. With no uncertainty, the digits are set by a tenth of the mass.
    """
    mass_kg, margin_kg = abs(mass_kg), coverage * (u_kg or 0.0)
    kg_per_unit, unit = (1.0, "kg") if max(mass_kg, margin_kg) < 1000 else (1e3, "t")
    resolution_kg = margin_kg or mass_kg / 10
    decimals = sum(resolution_kg < limit * kg_per_unit for limit in ((10, 1, 0.1) if unit == "t" else (1,)))
    margin = "" if u_kg is None else f" ±{margin_kg / kg_per_unit:,.{decimals}f}"
    return f"{mass_kg / kg_per_unit:,.{decimals}f}{margin} {unit}"


def worth_clause(value: float | None, currency: str | None) -> str:
    """Return a clause such as ", worth 8,000 USD", without the value's sign; or nothing if there is no value."""
    return f", worth {abs(value):,.0f} {currency or ''}".rstrip() if value else ""


def join_names(names: Iterable[str], max_names: int = 6) -> str:
    """Return text such as "A, B and C". Names beyond `max_names` are only counted: "A, B and 3 more"."""
    names = list(names)
    if len(names) > max_names:
        names = [*names[:max_names], f"{len(names) - max_names} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def round_significant(value: float, digits: int = 6) -> float:
    """Return the value to so many significant digits. Beyond them, a sum depends on the order of its terms."""
    return float(f"{value:.{digits}g}")
