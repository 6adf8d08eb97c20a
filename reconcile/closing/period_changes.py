"""What changed in a period between two ledger positions, which events did it, who entered them, and why."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, product
from typing import Any, TypedDict

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ledger.book import Snapshot
from ledger.errors import RefusedError
from ledger.events.administrative import AdjustmentApproved, MeasurementVoided, SiteChanged
from ledger.events.measurements import CALIBRATION, KINDS, METER_RATE, SAMPLE
from ledger.events.times import HOUR_US, MAX_TIME_US, MIN_TIME_US, as_datetime, from_iso
from ledger.frames import detached, ints
from ledger.history import what_changed
from ledger.open_entries import is_ending
from ledger.projections.chunks import chunk_spans_us
from ledger.site.renames import Renames
from ledger.store.spool import Spool
from reconcile.balance.accounts import EQUATION
from reconcile.balance.balances import Balances, balance, summary_balance
from reconcile.balance.periods import Periods

col = pl.col

# What makes a reading the same one at both positions. `occurrence` counts those that are otherwise alike.
_IDENTITY = ("kind", "instrument", "ref", "tank", "occurrence")
_COMPARED = (*_IDENTITY[:-1], "position", "mass_g", "booked")
_SAMPLED_PROPERTIES = ("density", "water", "composition")
_EVENT_MEMBERS = pl.Struct(
    dict.fromkeys(("time", "holds_from", "author", "reason", "recorded_at"), pl.String)
    | dict.fromkeys(("replaces", "approves", "source"), pl.Int64)
)


class BalanceChange(TypedDict):
    """A figure of a scope's balance, such as `loss_kg` or `verdict`, at the two positions."""

    scope: str
    figure: str
    before: float | str | None
    after: float | str | None


class PeriodDiff(TypedDict):
    """The JSON of a comparison between the ledger positions `before` and `after`."""

    before: int
    after: int
    balances: list[BalanceChange]
    # A row for each reading that was added, removed, amended or recomputed, with its mass on either side.
    measurements: Spool
    # A row for each import, correction or site change that caused that.
    events: list[dict[str, Any]]


def diff(before: Snapshot, after: Snapshot, periods: Periods) -> PeriodDiff:
    """Return the balances and readings of a period that differ between two snapshots, and the events that did it."""
    if before.position > after.position:
        raise RefusedError(
            f"Position {before.position} comes after {after.position}; give the earlier one first."
        )
    spans_us = chunk_spans_us(after, periods.start_us, periods.end_us)
    (then, stretches_then), (now, stretches_now) = (
        _rows_and_readings(snapshot, periods, spans_us) for snapshot in (before, after)
    )
    # Of the changes, which can be millions, only this much is held: the events named, and each instrument's times.
    is_involved, outlines, by_span = np.zeros(after.position + 1, bool), [], Spool()
    cuts_us = pl.lit(pl.Series([end_us for _, end_us in spans_us[:-1]], dtype=pl.Int64))
    for readings in _changed_readings(stretches_then, stretches_now, len(spans_us)):
        for name in product(("position", *_SAMPLED_PROPERTIES), ("", "_after")):
            is_involved[readings["".join(name)].drop_nulls().cast(pl.Int64).to_numpy()] = True
        outlines.append(_outline(readings))
        by_span.deal(readings, cuts_us.search_sorted(col("time")))
    return {
        "before": before.position,
        "after": after.position,
        "balances": _changed_balances(then, now),
        "measurements": Spool(_listed(by_span.frame(number)) for number in range(len(spans_us))),
        "events": _causes(
            after, before.position, is_involved, pl.concat(outlines, how="vertical_relaxed"), periods
        ),
    }


def _outline(readings: pl.DataFrame) -> pl.DataFrame:
    """Return, by kind and instrument, the `first` and `last` time of changed readings, and if any `is_remixed`."""
    is_remixed = (col("is_mixed") | col("is_mixed_after")) & (col("position") == col("position_after"))
    return readings.group_by("kind", "instrument").agg(
        first=col("time").min(), last=col("time").max(), is_remixed=is_remixed.any()
    )


def _listed(readings: pl.DataFrame) -> pl.DataFrame:
    """Return changed readings as the rows of `PeriodDiff`, in time order."""
    change = (
        pl.when(col("position").is_null())
        .then(pl.lit("added"))
        .when(col("position_after").is_null())
        .then(pl.lit("removed"))
        .when(col("position") != col("position_after"))
        .then(pl.lit("amended"))
        .otherwise(pl.lit("recomputed"))
    )
    return readings.sort("time", *_IDENTITY).select(
        *_IDENTITY[:3],
        as_datetime(col("time")),
        change.alias("change"),
        before_kg=col("mass_g") / 1e3,
        after_kg=col("mass_g_after") / 1e3,
        booked_before="booked",
        booked_after="booked_after",
        position=pl.coalesce("position_after", "position"),
    )


def _rows_and_readings(
    snapshot: Snapshot, periods: Periods, spans_us: Sequence[tuple[int, int]]
) -> tuple[pl.DataFrame, Iterable[pl.DataFrame]]:
    """Return the rows of the balance, and the readings of each span in turn, so that few are held at a time."""
    if len(spans_us) == 1:
        whole = balance(snapshot, periods)
        return whole.rows, [_readings(whole)]
    return summary_balance(snapshot, periods).rows, (
        _readings_of_stretch(snapshot, periods, *span_us) for span_us in spans_us
    )


def _readings_of_stretch(snapshot: Snapshot, periods: Periods, start_us: int, end_us: int) -> pl.DataFrame:
    """Return the readings of one part of the period. Those outside the period go to the first or last part."""
    own = col("time").is_between(
        MIN_TIME_US if start_us == periods.start_us else start_us,
        MAX_TIME_US if end_us == periods.end_us else end_us,
        closed="right",
    )
    return _readings(balance(snapshot, replace(periods, boundaries_us=(start_us, end_us)))).filter(own)


def _changed_readings(
    before: Iterable[pl.DataFrame], after: Iterable[pl.DataFrame], groups: int
) -> Iterator[pl.DataFrame]:
    """Yield the readings that one side lacks or figures otherwise, with both sides in a row, in so many groups.

    A correction can move a reading to another span, so the groups are by its name and not by its time.
    """
    group = pl.concat_str(col(_IDENTITY[:-1]), ignore_nulls=True).hash() % groups
    sides = Spool(), Spool()
    for then, now in zip(before, after, strict=True):
        for side, ours, theirs in zip(sides, (then, now), (now, then), strict=True):
            side.deal(ours.join(theirs, on=_COMPARED, how="anti", nulls_equal=True), group)
    for number in range(groups):
        then, now = (
            side.frame(number)
            .sort("time", "position", maintain_order=True)
            .with_columns(occurrence=pl.int_range(pl.len()).over(_IDENTITY[:-1]))
            for side in sides
        )
        both = then.join(now, on=_IDENTITY, how="full", coalesce=True, nulls_equal=True, suffix="_after")
        yield both.with_columns(pl.coalesce("time_after", "time").alias("time"))


def _readings(balances: Balances) -> pl.DataFrame:
    """Return the readings in the period, and those outside it that its stocks or split intervals rest on.

    Each has the positions of the samples that served it.
    """
    quantities, postings = balances.quantities, balances.postings
    used = pl.Series(postings.weights[ints(postings.entries, "term")].indices, dtype=pl.Int64).unique()
    # A flow that was cut is used through its parts.
    cut = quantities.cut_parts.filter(col("error_row").is_in(used.implode()), col("method") != "tank")
    used = pl.concat([used, quantities.flows["error_row"].gather(cut["flow"])])
    within = col("time").is_between(quantities.start_us, quantities.end_us, closed="right")
    wanted = pl.selectors.by_name(
        *_IDENTITY, "time", "position", "mass_g", "booked", "error_row", require_all=False
    )
    parts = [
        quantities.flows.filter(col("position").is_not_null()),
        quantities.dips.filter(~col("restated")),
        quantities.ship_gauges,
    ]
    rows = pl.concat(
        [
            part.select(wanted, "^.*_sample$", "^mixed_.*$").filter(
                within | col("error_row").is_in(used.implode())
            )
            for part in parts
        ],
        how="diagonal_relaxed",
    )
    samples = (
        quantities.samples["position"].gather(rows[f"{name}_sample"]).alias(name)
        for name in _SAMPLED_PROPERTIES
    )
    is_mixed = col("mixed_density") | col("mixed_water")
    return rows.with_columns(*samples).select(*_COMPARED, "time", *_SAMPLED_PROPERTIES, is_mixed=is_mixed)


def _changed_balances(then: pl.DataFrame, now: pl.DataFrame) -> list[BalanceChange]:
    def figures(balances: pl.DataFrame) -> dict[str, dict[str, Any]]:
        masses = ((col(f"{line}_g") / 1e3).alias(f"{line}_kg") for line in (*EQUATION, "loss"))
        rows = balances.select("scope", *masses, col("u_kg").round(3), col("value").round(2), "verdict")
        return {row.pop("scope"): row for row in rows.to_dicts()}

    before, after = figures(then), figures(now)
    return [
        {"scope": scope, "figure": name, "before": old.get(name), "after": new.get(name)}
        for scope in after | before
        for old, new in [(before.get(scope, {}), after.get(scope, {}))]
        for name in new or old
        if old.get(name) != new.get(name)
    ]


def _causes(
    after: Snapshot, since: int, is_involved: NDArray[np.bool_], changed: pl.DataFrame, periods: Periods
) -> list[dict[str, Any]]:
    """Return the events after position `since` that are behind the changed readings, of which `changed` is the outline.

    `is_involved` says, for each position, whether it is a changed reading's or one of their samples'. New readings are
    grouped by the import that brought them; every correction stands alone.
    """
    events = Spool(
        page.with_columns(
            is_involved=is_involved[ints(page, "position")]
            | is_involved[page["acts_on"].fill_null(0).to_numpy()]
        )
        for page in _events_since(after, since)
    )

    def keys_of(chosen: pl.Expr) -> pl.Series:
        parts = (
            detached(rows.filter(chosen).select("key")) for rows in chain([events.empty], events.frames())
        )
        return pl.concat(parts)["key"].unique().implode()

    last_day = str(after.site_history.calendar.day_of(periods.end_us))
    renames = after.site_history.renames
    instruments = renames.as_stored(CALIBRATION, changed.select("instrument").drop_nulls().unique())
    recalibrated = [f"{CALIBRATION.name}|{name}|" for name in instruments.to_series()]
    # A reading that was amended twice is reached through its key.
    keys = keys_of(col("is_involved") & col("key").is_in(keys_of(col("acts_on").is_not_null())))
    is_cause = (
        col("is_involved")
        | col("key").is_in(keys)
        | ((col("kind") == SiteChanged.kind) & (col("holds_from") <= last_day))
        | _rates_summed_into(changed, renames)
        # A mixture names no one sample, so any may be behind it.
        | (col("key").str.starts_with(f"{SAMPLE.name}|") & changed["is_remixed"].any())
        | pl.any_horizontal(False, *(col("key").str.starts_with(prefix) for prefix in recalibrated))
    )
    group = (
        pl.when(col("acts_on").is_not_null() | col("source").is_null()).then("position").otherwise("source")
    )
    firsts = col(
        "position", "kind", "key", "author", "reason", "recorded_at", "acts_on", "source", "holds_from"
    ).first()
    parts = (
        detached(
            rows.filter(is_cause)
            .group_by(group.alias("group"), maintain_order=True)
            .agg(firsts, count=pl.len())
        )
        for rows in chain([events.empty], events.frames())
    )
    grouped = pl.concat(parts).group_by("group", maintain_order=True).agg(firsts, col("count").sum())
    return [row | {"what": _describe_event(after, row)} for row in grouped.drop("group").to_dicts()]


def _rates_summed_into(changed: pl.DataFrame, renames: Renames) -> pl.Expr:
    """Return whether an event is a rate, or its void, near the changed intervals of its meter.

    An interval bears the position of only one of its readings.
    """
    spans = (
        changed.filter(kind=METER_RATE.name)
        .group_by("instrument")
        .agg(first=col("first").min() - HOUR_US, last=col("last").max() + HOUR_US)
    )
    keys = (
        renames.as_stored(METER_RATE, spans.select(meter="instrument", time=end, series=None))
        .select(METER_RATE.key)
        .to_series()
        for end in ("first", "last")
    )
    # Keys of one meter sort by time.
    return pl.any_horizontal(
        False, *(col("key").is_between(pl.lit(low), pl.lit(high)) for low, high in zip(*keys, strict=True))
    )


def _describe_event(snapshot: Snapshot, row: dict[str, Any]) -> str:
    """Return what a row of `_causes` did, as a phrase such as "added 3 × weighing from scale.csv"."""
    if row["kind"] == SiteChanged.kind:
        event = SiteChanged.from_stored(snapshot.log.event(row["position"]))
        return f"changed {what_changed(event, most=50)}, from {row['holds_from']}"
    if row["acts_on"]:
        action = {MeasurementVoided.kind: "voided", AdjustmentApproved.kind: "approved"}.get(
            row["kind"], "amended"
        )
        before = snapshot.log.event(row["acts_on"])
        action = "ended" if is_ending(before, snapshot.log.event(row["position"])) else action
        return f"{action} {' '.join(before['key'].split('|')).strip()}"
    file = snapshot.log.event(row["source"]).get("file")
    return f"added {row['count']:,} × {row['kind']}" + (f" from {file}" if file else "")


def _events_since(snapshot: Snapshot, after: int) -> Iterator[pl.DataFrame]:
    """Yield, in pages, each later event that can change a figure: who entered it, when it applies, what it acts on."""
    kinds = [*KINDS, MeasurementVoided.kind, SiteChanged.kind, AdjustmentApproved.kind]
    empty = pl.DataFrame(
        schema={"position": pl.Int64, "kind": pl.String, "key": pl.String, "body": pl.String}
    )
    for page in chain([empty], snapshot.log.pages(after, snapshot.position, kinds)):
        rows = page.with_columns(col("body").str.json_decode(_EVENT_MEMBERS)).unnest("body")
        yield rows.with_columns(from_iso(col("time")), acts_on=pl.coalesce("replaces", "approves"))
