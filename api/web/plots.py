"""The figures behind the charts that zoom, the page of losses by month, and the flow diagram."""

from datetime import date, timedelta
from typing import Annotated, Any

import polars as pl
from fastapi import APIRouter, Query, Response

from api.http.models import Day
from api.reports import plots
from api.text.labels import field_label
from api.web.context import Page, PageContext, Period, month_end
from api.web.lists import Listing
from ledger.errors import RefusedError
from ledger.events.measurements import READINGS
from ledger.events.times import days_between
from reconcile.balance.accounts import list_balances
from reconcile.balance.balances import Balances
from reconcile.reports.listings import list_quantities
from reconcile.reports.movement_log import tank_levels
from reconcile.reports.reconciled_flows import booked_routes
from reconcile.reports.trends import against_checks, balances_between, loss_trend
from reconcile.runs.findings import findings_within

router = APIRouter()
col = pl.col

Figure = dict[str, Any]
Last = Annotated[Day | None, Query(alias="to")]


def _figure(charts: list[plots.Chart], note: str, when_empty: str) -> Figure:
    return {"charts": charts, "note": note if charts else when_empty}


def _losses(
    page: PageContext, balances: Balances, spans: list[tuple[date, date]], scope: str, period: str
) -> Figure:
    """Return the figure of a scope's losses. `spans` has the first and last day of each period of the balances."""
    if scope not in balances.rows["scope"]:
        return _figure([], "", "It has no balance on these days.")
    trend = loss_trend(balances, scope)
    spans = [spans[n] for n in trend["period"]]
    trend = trend.with_columns(
        when=pl.Series([first if period == "day" else first.replace(day=1) for first, _ in spans]),
        label=pl.Series([str(first) if first == last else f"{first} to {last}" for first, last in spans]),
        link=pl.Series([page.link("/explain", from_=first, to=last, scope=scope) for first, last in spans]),
    )
    return _figure(plots.losses(trend, period), "", "")


@router.get("/plots/losses")
def daily_losses(page: Page, view: Period, scope: str = "site") -> Figure:
    """Return the figure of a scope's loss on each day."""
    return _losses(
        page, view.daily, [(day, day) for day in days_between(view.first, view.last)], scope, "day"
    )


@router.get("/plots/levels")
def levels(page: Page, view: Period, id: str) -> Figure:
    """Return the figure of a tank's level and stock at each dip."""
    zone = page.snapshot.site_history.calendar.zone

    def shown(rows: pl.DataFrame, value: pl.Expr) -> pl.DataFrame:
        links = [page.link(f"/measurements/{position}") for position in rows["position"]]
        when = zone.wall_clocks(rows["time"]).dt.strftime("%Y-%m-%d %H:%M")
        return rows.select(when=when, value=value, link=pl.Series(links, dtype=pl.String))

    span_us = view.periods.start_us + 1, view.periods.end_us
    dips = view.once("tank levels", lambda: tank_levels(page.snapshot, *span_us)).filter(tank=id)
    listed = view.once("listed", lambda: list_quantities(view.quantities))
    stocks = listed.filter(col("kind").is_in(["tank_dip", "declared_stock"]), instrument=id)
    charts = []
    if dips.height:
        gauge = dips["gauge"][0]
        title, _, unit = field_label(gauge).partition(", ")
        rows = shown(dips, col("height").abs())
        charts.append(plots.series(title, rows, unit, 1, falling=gauge == "ullage_mm"))
    if stocks.height:
        charts.append(plots.series("Stock", shown(stocks, col("mass_kg") / 1e3), "t in vacuum", 3))
    return _figure(charts, "", "It was not dipped on these days.")


@router.get("/plots/checks")
def checks(page: Page, view: Period, id: str) -> Figure:
    """Return the figure of an instrument against each other way in which the same product was measured."""
    rows, days = against_checks(page.snapshot, view.daily, id), days_between(view.first, view.last)
    links = [
        page.link("/search", for_=subject)
        if is_movement
        else page.link("/equipment/item", id=subject, from_=days[n], to=days[n])
        for n, subject, is_movement in rows.select("period", "subject", "is_movement").iter_rows()
    ]
    rows = rows.with_columns(
        when=pl.Series(days).gather(rows["period"]), link=pl.Series(links, dtype=pl.String)
    )
    parts = sorted(rows.partition_by("against", as_dict=True).items(), key=lambda each: -each[1].height)
    return _figure(
        [plots.checks(str(against), part) for (against,), part in parts],
        "Above zero, it reads higher than its check.",
        "On these days, nothing else measured what it did.",
    )


def _months(page: PageContext, last: date | None) -> tuple[list[tuple[date, date]], Balances]:
    """Return the days and the balances of up to twelve months to `last`, from when the book's readings begin."""
    last, snapshot = last or page.latest_day, page.snapshot

    history = snapshot.site_history
    span_us = page.service.remember(snapshot, "readings' span", lambda: snapshot.records.span_us(*READINGS))
    # The book's first dips open a day, and close none.
    begins = (
        history.calendar.day_of(span_us[0] + history.latest.settings.dip_window_us + 1) if span_us else last
    )
    spans = [(min(max(last.replace(day=1), begins), last), last)]
    while len(spans) < 12 and spans[0][0] > begins:
        end = spans[0][0] - timedelta(days=1)
        spans.insert(0, (max(end.replace(day=1), begins), month_end(end)))
    view, firsts = page.view(spans[0][0], last), [first for first, _ in spans]
    return spans, view.once("months", lambda: balances_between(view.snapshot, firsts, last))


@router.get("/plots/months")
def monthly_losses(page: Page, last: Last = None, scope: str = "site") -> Figure:
    """Return the figure of a scope's loss in each month."""
    spans, balances = _months(page, last)
    return _losses(page, balances, spans, scope, "month")


@router.get("/trends")
def trends(page: Page, last: Last = None, scope: str = "site") -> Response:
    """Show a scope's loss by month, as known now, and by day for the last of those months."""
    spans, balances = _months(page, last)
    rows = list_balances(balances.rows)
    own = rows.filter(scope=scope).to_dicts()
    months = [(*spans[row["period"]], row) for row in own]
    for row in own:
        within = findings_within(page.service.findings(page.snapshot), *spans[row["period"]])
        standing = (each for each in within if each.is_alarm and each.status != "dismissed")
        row["alarms"] = [each.id for each in standing if scope in ("site", each.scope)]
    if not months:
        raise RefusedError(f"There is no balance of {scope[:80]!r} from {spans[0][0]} to {spans[-1][1]}.")
    return page.show(
        "trends", scope=scope, scopes=rows["scope"].unique(maintain_order=True).to_list(), months=months
    )


@router.get("/diagram")
def diagram(page: Page, view: Period, place: str = "") -> Response:
    """Show the booked flows as a diagram whose places and bands are links; or only those of one `place`."""
    from api.reports.flow_diagram import lay_out  # its module loads matplotlib, which takes half a second

    every = [route for route in view.once("routes", lambda: booked_routes(view.whole)) if route[2] > 0]
    routes = [route for route in every if not place or place in route[:2]]
    rows = pl.DataFrame(routes, {"from": pl.String, "to": pl.String, "mass_kg": pl.Float64}, orient="row")
    listing = Listing(page, rows.sort("mass_kg", descending=True))
    return listing.show(
        "diagram",
        view=view,
        place=place,
        places=sorted({end for route in every for end in route[:2]}),
        layout=lay_out(listing.found.rows()),
        balances={
            row["scope"].partition(":")[2]: row
            for row in view.rows
            if row["scope"].startswith(("tank:", "unit:"))
        },
    )
