"""Compare figures as they were recorded with the same figures recomputed."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from ledger.events.administrative import JsonObject
from reconcile.balance.accounts import EQUATION
from reconcile.balance.unchecked import UNDER_NEW_TABLE

# Booked masses are integers, and must agree to the gram. Statistics are floats, and agree to this share.
TOLERANCE = 1e-4
FINDING = "finding"
_BOOKED_SUFFIXES, _STATISTIC_SUFFIXES = ("_kg", "_m3"), ("u_kg", "detectable_kg", "alarm_from_kg")
_NEVER_ABSENT = {*(f"{line}_kg" for line in (*EQUATION, "loss", "u")), "verdict"}


class Mismatch(NamedTuple):
    """A place where two pieces of JSON differ. `path` leads to it, such as ("tank:T-1", "loss_kg")."""

    path: tuple[str, ...]
    recorded: Any
    recomputed: Any

    def __str__(self) -> str:
        name = " ".join(self.path)
        return f"{name} was recorded as {_brief(self.recorded)}, and recomputes as {_brief(self.recomputed)}"


def by_scope(rows: list[JsonObject]) -> dict[str, JsonObject]:
    """Return the rows by their scope, so that a difference names the scope and not an index."""
    return {row["scope"]: row for row in rows}


def mismatches(recorded: Any, recomputed: Any, path: tuple[str, ...] = ()) -> Iterator[Mismatch]:
    """Yield each place where two pieces of JSON differ. `path` leads to the pieces.

    Booked figures must be equal, money must agree to the cent, and other floats within `TOLERANCE`. A member
    that only a later release adds to a row is no difference.
    """
    if isinstance(recorded, dict) and isinstance(recomputed, dict):
        expected = _NEVER_ABSENT & recomputed.keys() if "scope" in recorded else recomputed
        for each in dict.fromkeys([*recorded, *sorted(expected)]):
            yield from mismatches(recorded.get(each), recomputed.get(each), (*path, each))
        return
    name = path[-1] if path else ""
    booked = name.endswith(_BOOKED_SUFFIXES) and not name.endswith(_STATISTIC_SUFFIXES)
    if isinstance(recorded, float) and isinstance(recomputed, float) and not booked:
        # A finding's worth is an estimate. A balance's is a booked mass times a price, rounded to the cent.
        is_money = name == "value" and path[0] != FINDING
        same = math.isclose(recorded, recomputed, rel_tol=0 if is_money else TOLERANCE, abs_tol=0.011)
    else:
        same = recorded == recomputed or _is_reworded(name, recorded, recomputed)
    if not same:
        yield Mismatch(path, recorded, recomputed)


def _is_reworded(name: str, recorded: Any, recomputed: Any) -> bool:
    """Return whether an earlier release said the same of an unchecked balance, only less exactly."""
    if name == "detectable_kg":
        return recorded == 0 and recomputed is None
    return (
        isinstance(recomputed, str)
        and isinstance(recorded, str)
        and recomputed.replace(UNDER_NEW_TABLE, "") == recorded
    )


def _brief(value: Any) -> str:
    return "absent" if value is None else "present" if isinstance(value, dict) else str(value)
