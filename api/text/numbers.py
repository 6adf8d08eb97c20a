"""Figures and phrases as people read them, in tables and on pages alike."""

from collections.abc import Iterable, Mapping
from typing import Any

# What is shown where there is no value.
NONE = "–"


def number(value: float | None, decimals: int = 0) -> str:
    """Return the value with so many decimals and commas between thousands, or a dash for None."""
    if value is None:
        return NONE
    return f"{round(value, decimals) + 0.0:,.{decimals}f}"  # adding zero avoids "-0"


def tonnes(mass_kg: float | None) -> str:
    """Return a mass in tonnes to the kilogram, with no unit."""
    return number(None if mass_kg is None else mass_kg / 1e3, 3)


def margin(u_kg: float | None, coverage: float) -> str:
    """Return a standard uncertainty as "±" and tonnes, expanded by the coverage factor k."""
    return NONE if u_kg is None else f"±{tonnes(u_kg * coverage)}"


def chance(probability: float) -> str:
    """Return a probability in per cent, but never 0 or 100: the priors cannot give such certainty."""
    return (
        "under 1 %"
        if probability < 0.01
        else "over 99 %"
        if probability > 0.99
        else f"{100 * probability:.0f} %"
    )


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, such as "1 day" or "1,200 events"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(names: Iterable[str], most: int = 8) -> str:
    """Return the first `most` names with commas between, and how many more there are."""
    names = list(names)
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def significant(value: float) -> str:
    """Return a factor (under 10) to seven decimals, or a quantity to three, without trailing zeros."""
    return number(value, 7 if abs(value) < 10 else 3).rstrip("0").rstrip(".")


def device_name(device: str) -> str:
    """Return a device's id in words: "meter FM-1" for "meter:FM-1"."""
    return device.replace(":", " ", 1).strip()


def source_name(source: Mapping[str, Any]) -> str:
    """Return an error source in words, such as "meter FM-1: reading"."""
    return f"{device_name(source['device'])}: {source['input'].replace('_', ' ')} {source['detail']}".strip()


def figure_name(column: str) -> str:
    """Return a balance's column in words: "closing" for "closing_kg"."""
    return "standard uncertainty" if column == "u_kg" else column.removesuffix("_kg")


def as_figure(value: Any, column: str) -> str:
    """Return a value from one of a balance's columns as text. Masses are shown in tonnes."""
    return (
        tonnes(value)
        if column.endswith("_kg")
        else number(value)
        if column == "value"
        else str(value or NONE)
    )


def brief(value: Any) -> str:
    """Return a value from the site file as one line. A table is given by its name, and a budget by its lines."""
    if isinstance(value, dict):
        return str(value.get("name", "present"))
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return "; ".join(" ".join(map(str, line.values())) for line in value)
    return NONE if value is None else str(value)
