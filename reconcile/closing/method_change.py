"""What a new method version changes in periods that were signed under an older one.

Those statements stay as signed. The change is a prior-period line of the first statement that follows them, and is
signed with that, so it shows once.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

from ledger.book import Snapshot
from ledger.closed_periods import Close
from reconcile.balance.accounts import list_balances
from reconcile.balance.balances import summary_balance
from reconcile.balance.periods import Periods
from reconcile.balance.scopes import SITE, with_present_scopes
from reconcile.runs import daily_runs
from reconcile.runs.methods.corrections import CORRECTIONS, FigureKind, Reach

_FLOW_LINES = ("in", "out", "recalibration", "loss")


class MethodChange(NamedTuple):
    """By scope, the members that its row of the statement gains; and a sentence that names the method."""

    members: dict[str, dict[str, Any]]
    note: str


def method_change(snapshot: Snapshot, closed: Sequence[Close]) -> MethodChange | None:
    """Return the change in all the closed periods together, or None if there is none.

    It is their balance by the present method, from the very events that the last was signed on, less what was
    signed. So it holds no later correction of the data.
    """
    latest = closed[-1].signed
    if latest.method_version >= daily_runs.METHOD_VERSION:
        return None
    then, calendar = snapshot.earlier(latest.as_of), snapshot.site_history.calendar
    grams: dict[str, Counter[str]] = defaultdict(Counter)
    for close in closed:
        rows = list_balances(summary_balance(then, Periods.spanning(calendar, close.first, close.last)).rows)
        for row in rows.to_dicts():
            grams[row["scope"]].update({line: _grams(row, line) for line in _FLOW_LINES})
        for row in close.signed.rows:
            signed = {line: _grams(row, line) + _grams(row, f"prior_{line}") for line in _FLOW_LINES}
            grams[row["scope"]].subtract(signed)
    signed_rows, members = {row["scope"]: row for row in latest.rows}, {}
    for row in rows.to_dicts():
        before, lines = signed_rows.get(row["scope"], {}), grams[row["scope"]]
        stock_g = _grams(row, "closing") - _grams(before, "closing")
        lines["opening"] = stock_g - (lines["in"] - lines["out"] + lines["recalibration"] - lines["loss"])
        members[row["scope"]] = {
            "prior_method_kg": stock_g / 1e3,
            **{f"prior_method_{line}_kg": lines[line] / 1e3 for line in ("opening", *_FLOW_LINES)},
            **{
                f"prior_method_{unit}": _rise_m3(before, row, unit)
                for unit in ("volume15_m3", "gas_volume15_m3")
            },
        }
    changed = [scope for scope in members if any(grams[scope].values())]
    renamed = with_present_scopes([{"scope": scope} for scope in members], snapshot.site_history.renames)
    by_present = {row["scope"]: each for row, each in zip(renamed, members.values(), strict=True)}
    return MethodChange(by_present, _note(then, closed, changed, members[str(SITE)])) if changed else None


def _grams(row: dict[str, Any], line: str) -> int:
    return round(float(row.get(f"{line}_kg") or 0) * 1e3)


def _rise_m3(before: dict[str, Any], after: dict[str, Any], unit: str) -> float | None:
    old, new = (row.get(f"closing_{unit}", 0.0) for row in (before, after))
    return None if old is None or new is None else round(float(new - old), 6)


def _note(then: Snapshot, closed: Sequence[Close], changed: Sequence[str], site: dict[str, Any]) -> str:
    version, first, last = closed[-1].signed.method_version, closed[0].first, closed[-1].last
    reach = Reach(then, version, first, last)
    found = {
        each
        for close in closed
        for scope in changed
        for each in reach.of(close.first, close.last, scope, FigureKind.MASS)
    }
    texts = "; ".join(each.text for each in CORRECTIONS if each in found)
    return (
        f"Change of method: the books to {last} were signed under method version {version}, and stay as signed. "
        f"Version {daily_runs.METHOD_VERSION} changes the site's closing stock by {site['prior_method_kg'] / 1e3:+,.3f}"
        f" t and its loss by {site['prior_method_loss_kg'] / 1e3:+,.3f} t, which the prior-period adjustment includes. "
        + (
            f"What applies: {texts}."
            if texts
            else "None of its corrections accounts for this: replay the books."
        )
    )
