"""The alarms that a period's statement carries: what each comes to in those days, and who answered it."""

from collections.abc import Mapping, Sequence
from datetime import date
from typing import Any

from ledger.book import Snapshot
from ledger.events.administrative import JsonObject
from ledger.projections.chunks import projections
from ledger.projections.project import Quantities
from reconcile.balance.balances import summary_balance
from reconcile.balance.periods import Periods
from reconcile.balance.scopes import SITE, Scope, ScopeKind
from reconcile.reports.paper_losses import PaperLosses, TracedLoss, paper_losses
from reconcile.runs.daily_runs import last_run_day
from reconcile.runs.findings import Finding, findings, findings_within

# The kinds of finding in which product is really gone. In the others a figure is wrong, or a record is missing.
_MISSING_PRODUCT = ("loss", "leak")


def period_alarms(
    snapshot: Snapshot, first: date, last: date, quantities: Quantities | None = None
) -> list[JsonObject]:
    """Return the alarms that touch those days, as a close stores them.

    `loss_kg` is an alarm's whole estimate. `period_loss_kg` and `period_value` are what it adds to the site's loss
    in these days: one that outlasts them is `apportioned`, evenly by day. The period's `quantities` give its `product`.
    """
    alarms = [each for each in findings_within(findings(snapshot), first, last) if each.is_alarm]
    latest = last_run_day(snapshot) or last
    return [_carried(each, first, last, latest) | {"product": _product(each, quantities)} for each in alarms]


def _carried(alarm: Finding, first: date, last: date, latest: date) -> JsonObject:
    began, ended = alarm.days(latest)
    share = max((min(ended, last) - max(began, first)).days + 1, 0) / ((ended - began).days + 1)
    is_located = alarm.kind in _MISSING_PRODUCT
    site_kg = alarm.evidence.get("site_loss_kg", alarm.loss_kg if is_located else None)
    # A wrong reading that the next one undid has no size.
    period_kg = None if site_kg is None or alarm.loss_kg is None else round(site_kg * share, 3)
    price_per_kg = alarm.value / alarm.loss_kg if alarm.value is not None and alarm.loss_kg else None
    # An answer that has lapsed, or was taken back, settles nothing.
    answer = next((each for each in alarm.answers[::-1] if each.status == alarm.status != "open"), None)
    return {
        "id": alarm.id,
        "kind": alarm.kind,
        "scope": alarm.scope,
        "first_day": str(alarm.first_day),
        "text": alarm.text,
        "loss_kg": alarm.loss_kg,
        "located": is_located,
        "apportioned": share < 1,
        "period_loss_kg": period_kg,
        "period_value": None
        if period_kg is None or price_per_kg is None
        else round(period_kg * price_per_kg, 2),
        "status": alarm.status,
        "answered_by": answer and answer.author,
        "answered_at": answer and answer.recorded_at,
        "reason": answer and answer.reason,
    }


def _product(alarm: Finding, quantities: Quantities | None) -> str | None:
    """Return what the alarm's tank held on the alarm's first day in the period; None if it is of no tank."""
    scope = Scope.parse(alarm.scope)
    if not quantities or scope.kind is not ScopeKind.TANK or scope.id not in quantities.history.ever("tanks"):
        return None
    at_us = max(quantities.history.calendar.start_us(alarm.first_day), quantities.start_us)
    held = [name for since_us, name in quantities.tank_products.changes_of(scope.id) if since_us <= at_us]
    return held[-1] if held else None


def _standing(alarms: Sequence[JsonObject]) -> list[JsonObject]:
    return [each for each in alarms if each["status"] != "dismissed"]


def with_alarms(rows: Sequence[Mapping[str, Any]], alarms: Sequence[JsonObject]) -> list[JsonObject]:
    """Return the balance rows, each with the ids of its `alarms` that nobody has dismissed. The site has them all."""
    ids: dict[str, list[str]] = {}
    for each in _standing(alarms):
        for scope in {str(SITE), each["scope"], str(Scope.product(each["product"] or ""))}:
            ids.setdefault(scope, []).append(each["id"])
    return [{**row, "alarms": ids.get(row["scope"], [])} for row in rows]


def traced_losses(alarms: Sequence[JsonObject]) -> list[TracedLoss]:
    """Return what the alarms that stand have added to the period's loss."""
    return [
        TracedLoss(
            "located" if each["located"] else "traced",
            each["scope"],
            each["product"],
            each["period_loss_kg"],
            each["period_value"],
        )
        for each in _standing(alarms)
        if each["period_loss_kg"]
    ]


def paper_losses_with_alarms(snapshot: Snapshot, periods: Periods) -> PaperLosses:
    """Return the split of one period's imbalance, with lines for what its alarms have traced.

    Alarms are dated by the day, so a span between two times has none.
    """
    balances, calendar = summary_balance(snapshot, periods), snapshot.site_history.calendar
    days = calendar.day_of(periods.start_us + 1), calendar.day_of(periods.end_us)
    alarms = [] if periods.exact_us else period_alarms(snapshot, *days, balances.quantities)
    return paper_losses(
        balances, projections(snapshot, periods.start_us, periods.end_us), traced_losses(alarms)
    )
