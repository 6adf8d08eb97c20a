"""What there is to do on a morning, in the order of the work: each step can change what the next one shows."""

from collections.abc import Iterator
from datetime import date
from typing import NamedTuple

import polars as pl

from api.reports.period import PeriodView
from api.text.labels import kind_label
from api.text.numbers import counted, listed, significant
from api.web.context import PageContext
from api.web.dip_sheet import sheet_rows
from ledger.closed_periods import closes, requested_reopening
from ledger.events.measurements import METER_RATE, METER_TOTAL, TRANSFER
from ledger.events.times import DAY_US
from ledger.projections.schemas import ProblemCode
from reconcile.closing.close_period import unapproved_adjustments, unapproved_back_dating
from reconcile.reports.movement_log import log_entries
from reconcile.runs.findings import Finding

col = pl.col

_OF_MISSING_DATA = (
    "missing_data",
    "stuck_gauge",
    "ticket_gap",
    "load_without_document",
    "document_without_load",
)
_OF_MOVEMENTS = ("missing_movement", "wrong_split", "wrong_tank", "mixed_movement")
_GAPS = [code.value for code in (ProblemCode.NO_LONGER_READ, ProblemCode.FELL_SILENT, ProblemCode.NEVER_READ)]


class Task(NamedTuple):
    """Something to do, and the link that leads to it. The link is shown to those who have the `right`."""

    text: str
    action: str
    address: str
    right: str = "read"


class Step(NamedTuple):
    """A step of the morning, with what it says when there is nothing to do."""

    title: str
    when_done: str
    tasks: list[Task]
    findings: list[Finding]

    @property
    def size(self) -> int:
        """How many things there are to do."""
        return len(self.tasks) + len(self.findings)


def worklist(page: PageContext, view: PeriodView, waiting: list[Finding]) -> list[Step]:
    """Return the four steps for the day of `view`. Every waiting alarm is in just one of them."""
    waiting = sorted(waiting, key=lambda each: (each.is_alarm, each.raised_on), reverse=True)
    of_data, of_movements = (
        [each for each in waiting if each.kind in kinds] for kinds in (_OF_MISSING_DATA, _OF_MOVEMENTS)
    )
    alarms = [each for each in waiting if each.is_alarm and each.kind not in _OF_MISSING_DATA + _OF_MOVEMENTS]
    # The links carry `as_of` as it was typed.
    data, movements, approvals = view.once(
        ("tasks", page.as_of),
        lambda: [
            [*_undipped(page, view.last), *_without_figures(page, view)],
            list(_movements(page, view)),
            list(_approvals(page)),
        ],
    )
    return [
        Step("Data that is missing", f"No dip or meter reading is missing on {view.last}.", data, of_data),
        Step("Movements to mend", "No movement needs mending.", movements, of_movements),
        Step(
            "Alarms", f"No {'other ' * any(each.is_alarm for each in waiting)}alarm is waiting.", [], alarms
        ),
        Step("Approvals", "Nothing waits for a second person.", approvals, []),
    ]


def _undipped(page: PageContext, day: date) -> Iterator[Task]:
    """Yield one task for the tanks that have no dip since the round that opened the day."""
    history = page.snapshot.site_history
    opened_us = history.calendar.start_us(day) + history.latest.settings.dip_window_us
    names = [
        row.tank
        for row in sheet_rows(page.snapshot, day)
        if not row.taken and not (row.before and row.before["time"] > opened_us)
    ]
    if names:
        text = f"No dip for {day} of {counted(len(names), 'tank')}: {listed(names)}."
        yield Task(text, "Dip sheet", page.link("/enter/dips", day=day), "record")


def _in_day(view: PeriodView) -> pl.Expr:
    return (col("time") > view.periods.start_us) & (col("start") < view.periods.end_us)


def _without_figures(page: PageContext, view: PeriodView) -> Iterator[Task]:
    """Yield a task for each meter that went unread, and for each reading that gives no mass."""
    flows, columns = view.quantities.flows.filter(_in_day(view)), ("kind", "ref", "problem", "position")
    gaps = flows.filter(col("problem_code").is_in(_GAPS)).unique("ref", maintain_order=True)
    for meter, problem, code in gaps.select("ref", "problem", "problem_code").iter_rows():
        kind = METER_RATE if code == ProblemCode.FELL_SILENT else METER_TOTAL
        address = page.link("/enter", kind=kind.name, meter=meter)
        yield Task(f"Meter {meter} {problem}.", "Enter a reading", address, "record")
    failed = pl.concat(
        rows.filter(problem_code=ProblemCode.UNCONVERTIBLE.value).select(columns)
        for rows in (flows.filter(col("kind") != TRANSFER.name), view.quantities.dips.filter(_in_day(view)))
    )
    for name, ref, problem, position in (
        failed.drop_nulls().unique("position", maintain_order=True).iter_rows()
    ):
        text = f"{kind_label(name)} {ref.partition('@')[0]} has no figure: {problem}."
        yield Task(text, "Open it", page.link(f"/measurements/{position}"))


def _movements(page: PageContext, view: PeriodView) -> Iterator[Task]:
    """Yield a task for each entry that cannot be sized, or has been open for over a day and lines up no meter."""
    unsized = view.quantities.parts.filter(_in_day(view), col("problem").is_not_null(), kind=TRANSFER.name)
    for ref, problem, position in unsized.unique("position", maintain_order=True)[
        "ref", "problem", "position"
    ].iter_rows():
        yield Task(
            f"Movement {ref} has no figure: {problem}.", "Open it", page.link(f"/measurements/{position}")
        )
    left_open = log_entries(page.snapshot, view.periods.start_us, view.periods.end_us).filter(
        "running", col("meter").is_null(), col("started") < view.periods.end_us - DAY_US
    )
    for entry in left_open.iter_rows(named=True):
        since = page.snapshot.site_history.calendar.wall_clock(entry["started"])
        text = f"Movement {entry['transfer']}, from {entry['from']} to {entry['to']}, has been open since {since}."
        yield Task(text, "End it", page.link(f"/movements/{entry['position']}"), "record")


def _approvals(page: PageContext) -> Iterator[Task]:
    snapshot = page.snapshot
    for close in closes(snapshot.log, snapshot.position):
        if not close.in_force:
            text = f"The close of {close.first} to {close.last}, signed by {close.signed.envelope.author}."
            yield Task(text, "Review it", page.link("/close", from_=close.first, to=close.last))
    if asked := requested_reopening(snapshot.log, snapshot.position):
        text = f"The reopening of {asked.first} to {asked.last}, asked for by {asked.envelope.author}."
        yield Task(text, "Review it", page.link("/close"))
    if back_dated := unapproved_back_dating(snapshot):
        text = f"{counted(len(back_dated), 'change')} dated in a closed period."
        yield Task(text, "Review them", page.link("/close"))
    for row in unapproved_adjustments(snapshot):
        size = f"{significant(row['quantity'])} {row['unit']} of {row['product']}"
        text = f"Adjustment {row['adjustment']}, {size}, is not booked until it is approved."
        yield Task(text, "Review it", page.link("/close"))
