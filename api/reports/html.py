"""Renders templates, for pages and for reports. A report is one file that needs nothing else."""

import base64
from datetime import date, datetime, timedelta
from functools import cache
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from api.reports.period import PeriodView
from api.text import cargo, numbers, statement
from api.text.labels import kind_label
from api.text.parts import sized_by
from ledger.book import Snapshot
from ledger.events.times import to_us
from reconcile.closing.alarms import with_alarms
from reconcile.reports.cargo import Cargo

TEMPLATES = Path(__file__).parents[1] / "templates"


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=FileSystemLoader(TEMPLATES),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        {
            each.__name__: each
            for each in (
                numbers.chance,
                numbers.number,
                numbers.tonnes,
                numbers.margin,
                numbers.counted,
                numbers.significant,
                numbers.source_name,
                numbers.device_name,
                numbers.brief,
                numbers.figure_name,
                numbers.as_figure,
            )
        },
        scope_name=statement.scope_name,
        words=lambda name: str(name).replace("_", " "),
    )
    environment.globals.update(lines=statement, cargo_lines=cargo, sized_by=sized_by, kind_label=kind_label)
    return environment


def render(template: str, snapshot: Snapshot | None, **values: Any) -> str:
    """Return a template's HTML.

    Given a snapshot, the template also gets the site's `settings` and `calendar`, the ledger's `position`,
    and `clock`, which shows any time on the site's own clock.
    """
    if snapshot:
        calendar = snapshot.site_history.calendar

        def clock(moment: datetime | str | int | None) -> str:
            if isinstance(moment, str):
                moment = datetime.fromisoformat(moment)
            return (
                numbers.NONE
                if moment is None
                else calendar.wall_clock(moment if isinstance(moment, int) else to_us(moment))
            )

        settings = snapshot.site_history.latest.settings
        values = {
            "settings": settings,
            "calendar": calendar,
            "clock": clock,
            "position": snapshot.position,
        } | values
    return _environment().get_template(template).render(values)


def _report(template: str, snapshot: Snapshot, **values: Any) -> str:
    return render(
        f"reports/{template}.html",
        snapshot,
        link=None,
        root_hash=snapshot.log.root_hash(snapshot.position).hex(),
        **values,
    )


def _data_url(svg: str) -> str:
    return "data:image/svg+xml;base64," + base64.b64encode(svg.encode()).decode()


def statement_report(view: PeriodView) -> str:
    """Return the period's statement as one HTML file. A closed period is shown as it was signed."""
    found, as_signed = view.statement, view.as_signed
    return _report(
        "statement",
        as_signed.snapshot,
        statement=found,
        periods=view.periods,
        losses=as_signed.paper_losses,
        findings=as_signed.findings,
        chart=lambda name: _data_url(as_signed.chart(name)),
    )


def day_report(snapshot: Snapshot, day: date) -> str:
    """Return the nightly report of one day as one HTML file, with a chart of the 30 days up to it."""
    view, month = PeriodView(snapshot, day, day), PeriodView(snapshot, day - timedelta(days=29), day)
    return _report(
        "day",
        snapshot,
        day=day,
        rows=with_alarms(view.rows, view.alarms),
        remarks=view.remarks,
        findings=view.findings,
        chart=lambda name: _data_url(month.chart(name)),
    )


def certificate(snapshot: Snapshot, cargo: Cargo) -> str:
    """Return a cargo's certificate of quantity as one HTML file."""
    return _report("certificate", snapshot, cargo=cargo)
