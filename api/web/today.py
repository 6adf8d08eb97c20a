"""The page "This morning": the worklist, the last day's balance, and the night's run."""

from datetime import timedelta
from functools import partial

from fastapi import APIRouter, Response

from api.http.models import Day
from api.web.context import Page
from api.web.worklist import worklist
from reconcile.runs.daily_runs import current_runs

router = APIRouter()

TREND_DAYS = 30
_MOST_TANKS_LISTED = 40


@router.get("/")
def morning(page: Page, day: Day | None = None, every: bool = False) -> Response:
    """Show one day's balance, by default the latest, under the worklist. A large site lists `every` tank on request."""
    shown, finished = day or page.latest_day, page.finished_day
    view, trend_from = page.view(shown, shown), shown - timedelta(days=TREND_DAYS - 1)
    waiting = [row for row in page.service.findings(page.snapshot) if row.is_waiting]
    runs = page.service.remember(
        page.snapshot,
        ("run", day or finished),
        lambda: current_runs(page.snapshot, day or finished, day or finished),
    )
    tanks = [row for row in view.marked_rows if row["scope"].startswith("tank:")]
    sound = {row["scope"] for row in tanks if row["verdict"] == "ok" and not row["alarms"]}
    hidden = set() if every or len(sound) <= _MOST_TANKS_LISTED else sound
    return page.show(
        "morning",
        day=shown,
        due=day or finished,
        step=timedelta(days=1),
        trend_from=trend_from,
        rows=view.rows,
        listed=[row for row in view.marked_rows if row["scope"] not in hidden],
        steps=worklist(page, view, waiting),
        remarks=[*view.remarks, *page.understated(shown)],
        drill=partial(page.link, from_=shown, to=shown),
        alarms=[row for row in reversed(waiting) if row.is_alarm],
        notices=[row for row in reversed(waiting) if not row.is_alarm],
        run=runs[0] if runs else None,
        night=page.service.last_night and page.service.last_night[1],
    )
