"""Figures and phrases as people read them, in tables and on pages alike."""

from collections.abc import Iterable, Mapping
from typing import Any

NONE = "–"


def number(value: float | None, decimals: int = 0) -> str:
    if value is None:
        return NONE
    return f"{round(value, decimals) + 0.0:,.{decimals}f}"  # adding zero avoids "-0"


def tonnes(mass_kg: float | None) -> str:
    return number(None if mass_kg is None else mass_kg / 1e3, 3)


def margin(u_kg: float | None, coverage: float) -> str:
    return NONE if u_kg is None else f"±{tonnes(u_kg * coverage)}"


def chance(probability: float) -> str:
    """Never 0 or 100, which would claim a certainty that the priors cannot give."""
    return (
        "under 1 %"
        if probability < 0.01
        else "over 99 %"
        if probability > 0.99
        else f"{100 * probability:.0f} %"
    )


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(names: Iterable[str], most: int = 8) -> str:
    names = list(names)
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def significant(value: float) -> str:
    """A factor to seven decimals, and a quantity to three, without trailing zeros."""
    return number(value, 7 if abs(value) < 10 else 3).rstrip("0").rstrip(".")


def device_name(device: str) -> str:
    return device.replace(":", " ", 1).strip()


def source_name(source: Mapping[str, Any]) -> str:
    """Such as "meter FM-1: reading"."""
    return f"{device_name(source['device'])}: {source['input'].replace('_', ' ')} {source['detail']}".strip()


def figure_name(column: str) -> str:
    return "standard uncertainty" if column == "u_kg" else column.removesuffix("_kg")


def as_figure(value: Any, column: str) -> str:
    """A value from one of a balance's columns. Masses are shown in tonnes."""
    return (
        tonnes(value)
        if column.endswith("_kg")
        else number(value)
        if column == "value"
        else str(value or NONE)
    )


def brief(value: Any) -> str:
    """A value from the site file. A table is known by its name."""
    if isinstance(value, dict):
        return str(value.get("name", "present"))
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return "; ".join(" ".join(map(str, line.values())) for line in value)
    return NONE if value is None else str(value)
