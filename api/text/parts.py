"""How a part of a flow was sized, in words."""

from collections.abc import Callable, Mapping
from datetime import datetime
from typing import Any

from ledger.projections.schemas import Sizing

_WITHOUT_READINGS = {
    None: "its meter",
    Sizing.REMAINDER: "the rest of its measured figure",
    Sizing.STEADY_RATE: "a steady rate, which is a guess",
    Sizing.LOGGED_TIME: "the logged times",
    Sizing.UNKNOWN: "nothing",
}


def sized_by(part: Mapping[str, Any], clock: Callable[[datetime], str]) -> str:
    """Return what sized a part, to follow "by". `clock` words a time."""
    if part.get("problem"):
        return f"nothing: {part['problem']}"
    if part["sizing"] in _WITHOUT_READINGS:
        return _WITHOUT_READINGS[part["sizing"]]
    if part["reading_after_position"] is None:
        basis = f"the balance of {part['sized_at']}"
    else:
        before, after = (
            f"{clock(part[name])} (position {part[f'{name}_position']})"
            for name in ("reading_before", "reading_after")
        )
        basis = f"{part['sized_at']}'s readings at {before} and {after}"
    return f"{basis}, shared by time" if part["sizing"] == Sizing.READINGS_SHARED_BY_TIME else basis
