"""Blends by component: what two or more tanks gave, in one batch, to one tank or through one header.

A receipt is one movement's flow along one route. Receipts at one place are of one batch if they name the same
`movement`, or failing that if they ran together. A blend is reported whole, in the period in which it ends.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import date, timedelta
from typing import Any

import numpy as np
import polars as pl
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ledger.book import Snapshot
from ledger.events.measurements import METER_RATE, METER_TOTAL
from ledger.events.times import as_datetime
from ledger.frames import among, floats, ints, known_sum
from ledger.projections.chunks import day_chunks
from ledger.projections.project import Quantities, project
from ledger.projections.quantities import KeptQuantities, none_kept
from ledger.projections.schemas import Schema
from ledger.uncertainty.contributions import Errors, weight_matrix
from reconcile.balance.periods import Periods
from reconcile.reports.shares import per_cent, shares_pct

col = pl.col

# How many days either side of a period are read, in turn, until its blends lie whole within them.
_MARGINS_DAYS = (1, 4, 16, 64)
_BLEND = ("blend", "product", "to", "through", "started", "ended")
_COMPONENTS: Schema = {
    "number": pl.Int64,
    **dict.fromkeys(("blend", "product", "through", "from", "component", "problem"), pl.String),
    **dict.fromkeys(("started", "ended", "mass_g", "volume15_ml"), pl.Int64),
    **dict.fromkeys(("to", "refs"), pl.List(pl.String)),
    "error_rows": pl.List(pl.Int64),
    "recipe_pct": pl.Float64,
    "recipe_basis": pl.String,
}


@dataclass
class _Receipt:
    """One movement's flow along one route. `product` is what left the source, and `becomes` its name on arrival."""

    source: str
    destination: str
    product: str | None
    becomes: str | None
    movement: str | None
    start_us: int
    end_us: int
    # Null where a part has no figure, or no known volume.
    mass_g: int | None
    volume15_ml: int | None
    problem: str | None
    refs: list[str]
    error_rows: list[int]


@dataclass
class _Blend:
    """The receipts that are a blend's components; and, through a header, those that took the mixture away."""

    place: str
    components: list[_Receipt]
    outflows: list[_Receipt] = field(default_factory=list)

    @property
    def span_us(self) -> tuple[int, int]:
        """When its first component started, and when its last ended."""
        return min(each.start_us for each in self.components), max(each.end_us for each in self.components)


def blends_between(
    snapshot: Snapshot, first: date, last: date, kept: KeptQuantities = none_kept
) -> pl.DataFrame:
    """Return a row for each component of each blend that ended on those days, as `gaugebook blends --json` has."""
    Periods.spanning(snapshot.site_history.calendar, first, last)  # refuses days that are out of order
    return pl.concat(_blends_ending(snapshot, *days, kept) for days in day_chunks(snapshot, first, last))


def _blends_ending(snapshot: Snapshot, first: date, last: date, kept: KeptQuantities) -> pl.DataFrame:
    calendar = snapshot.site_history.calendar
    start_us, end_us = calendar.start_us(first), calendar.end_us(last)
    for margin in map(timedelta, _MARGINS_DAYS):
        span_us = calendar.start_us(first - margin), calendar.end_us(last + margin)
        quantities = kept(*span_us) or project(snapshot, *span_us)
        blends = [
            each
            for each in _blends(_receipts(quantities), quantities)
            if start_us < each.span_us[1] <= end_us
        ]
        # The projection has every row of a movement that it touches, however far off.
        whole = quantities.flows.filter("booked", col("movement").is_not_null()).filter(
            col("from").n_unique().over("movement", "to") > 1,
            col("time").is_between(start_us, end_us, closed="right").any().over("movement"),
        )
        reach_us = [*whole["start"], *whole["time"], *(blend.span_us[0] for blend in blends)]
        if all(quantities.start_us < at_us <= quantities.end_us for at_us in reach_us):
            break
    return _with_shares(_components(blends, quantities), quantities.errors)


def _receipts(quantities: Quantities) -> list[_Receipt]:
    """Return the receipts of the projected span that could be of a blend, in order of start."""
    tanks, units = (quantities.history.ever(section) for section in ("tanks", "units"))
    columns = ("movement", "ref", "kind", "from", "to", "product", "start", "time", "mass_g", "volume15_ml")
    parts = quantities.parts_with((*columns, "problem", "error_row"))
    parts = parts.filter(
        among("to", [*tanks, *units]) | among("from", units),
        col("from").is_not_null() & col("to").is_not_null() & col("mass_g").ne_missing(0),
        (col("time") > quantities.start_us) & (col("start") < quantities.end_us),
    ).sort("from", "to", "start", "time", "ref")
    # A totalizer or a rate knows no batches, so each of its unbroken runs is one.
    follows = col("start") <= col("time").shift().over("from", "to", "kind")
    run = (~follows.fill_null(False)).cum_sum().over("from", "to", "kind")
    is_total = among("kind", (METER_TOTAL.name, METER_RATE.name))
    receipts = (
        parts.with_columns(
            product=pl.coalesce(quantities.tank_products.of(parts, "from"), "product"),
            becomes=pl.coalesce(quantities.tank_products.of(parts, "to"), "product"),
            run=pl.when(is_total).then(run.cast(pl.String)).otherwise("ref"),
        )
        .group_by("from", "to", "product", "becomes", "movement", "kind", "run", maintain_order=True)
        .agg(
            col("start").min(),
            col("time").max(),
            *map(known_sum, ("mass_g", "volume15_ml")),
            pl.format("{}: {}", "ref", "problem").drop_nulls().first().alias("problem"),
            col("ref").unique(maintain_order=True),
            col("error_row").filter(col("problem").is_null()),
        )
        .drop("kind", "run")
        .sort("start", maintain_order=True)
    )
    return [_Receipt(*row) for row in receipts.iter_rows()]


def _blends(receipts: Sequence[_Receipt], quantities: Quantities) -> Iterator[_Blend]:
    """Yield the batches that are blends. At a unit, a batch must turn several products from tanks into one."""
    tanks, units = (set(quantities.history.ever(section)) for section in ("tanks", "units"))
    at_place: dict[str, list[_Receipt]] = defaultdict(list)
    for each in receipts:
        at_place[each.destination].append(each)
        if each.source in units:
            at_place[each.source].append(each)
    for place, here in sorted(at_place.items()):
        if place in tanks:
            for batch in _batches(place, here, lambda each: each.source in tanks):
                sources = {each.source for each in batch}
                if len(sources) > 1 and sources & tanks:
                    yield _Blend(place, batch)
        elif place in units:
            for batch in _batches(place, here, lambda _: True):
                into, out = (
                    [each for each in batch if (each.source == place) == way] for way in (False, True)
                )
                if (
                    len({each.product for each in into}) > 1
                    and all(each.source in tanks for each in into)
                    and len({each.becomes for each in out}) == 1
                    and not any(each.destination in units for each in out)
                ):
                    yield _Blend(place, into, out)


def _batch_ids(place: str, receipts: Sequence[_Receipt]) -> set[str]:
    """Return the movements that bring product to the place from several sources. Any other id names one transfer."""
    sources = defaultdict(set)
    for each in receipts:
        if each.movement and each.destination == place:
            sources[each.movement].add(each.source)
    return {movement for movement, found in sources.items() if len(found) > 1}


def _batches(
    place: str, receipts: Sequence[_Receipt], may_join: Callable[[_Receipt], bool]
) -> list[list[_Receipt]]:
    """Return a place's receipts, which are in order of start, gathered into batches.

    Two run together if the middle of one lies within the other. Logged times are minutes off, so a mere overlap
    would join each transfer to the next. A receipt with no batch id is left alone unless it `may_join`.
    """
    ids = _batch_ids(place, receipts)
    first_of: dict[str | None, int] = {}
    links: list[tuple[int, int]] = []
    running: list[int] = []
    for n, each in enumerate(receipts):
        if each.movement in ids:
            links.append((first_of.setdefault(each.movement, n), n))
        elif not may_join(each):
            continue
        running = [m for m in running if receipts[m].end_us > each.start_us]
        for m in running:
            pair = receipts[m], each
            named = [one for one in pair if one.movement in ids]
            # A batch id settles what its components are. Only a header's outflow joins them without it.
            if not named or (len(named) == 1 and any(one.source == place for one in pair)):
                links += [(m, n)] * (_holds_middle(*pair) or _holds_middle(*pair[::-1]))
        running.append(n)
    ends = np.array(links, dtype=np.int64).reshape(-1, 2).T
    graph = sparse.csr_array((np.ones(len(links)), tuple(ends)), shape=(len(receipts), len(receipts)))
    batches = defaultdict(list)
    for label, each in zip(connected_components(graph, directed=False)[1], receipts, strict=True):
        batches[label].append(each)
    return list(batches.values())


def _holds_middle(outer: _Receipt, inner: _Receipt) -> bool:
    return 2 * outer.start_us < inner.start_us + inner.end_us <= 2 * outer.end_us


def _components(blends: Sequence[_Blend], quantities: Quantities) -> pl.DataFrame:
    """Return a row for each receipt of each blend, and an empty one for each product of its recipe that it lacks."""
    history, rows = quantities.history, list[dict[str, Any]]()
    for number, blend in enumerate(sorted(blends, key=lambda each: (each.span_us[1], each.place))):
        (start_us, end_us), arrivals = blend.span_us, blend.outflows or blend.components
        # An instant starts a microsecond early, which people need not see.
        start_us += start_us % 1000 == 999
        name = max(arrivals, key=lambda each: each.end_us).becomes
        product = history.at(end_us).products.get(name or "")
        recipe = product.recipe_pct if product else {}
        ids = sorted(_batch_ids(blend.place, blend.components))
        about = {
            "number": number,
            "blend": ids[0] if ids else f"{blend.place}@{history.calendar.wall_clock(start_us)}",
            "product": name,
            "to": sorted({each.destination for each in arrivals}),
            "through": blend.place if blend.outflows else None,
            "started": start_us,
            "ended": end_us,
            "recipe_basis": product.recipe_basis if product and recipe else None,
        }
        for each in blend.components:
            share = recipe.get(each.product or "", 0.0) if recipe else None
            rows.append(
                vars(each) | about | {"from": each.source, "component": each.product, "recipe_pct": share}
            )
        for lacking in sorted(recipe.keys() - {each.product for each in blend.components}):
            empty = {"mass_g": 0, "volume15_ml": 0, "refs": [], "error_rows": []}
            rows.append(about | empty | {"component": lacking, "recipe_pct": recipe[lacking]})
    return pl.DataFrame(rows, schema=_COMPONENTS)


def _with_shares(receipts: pl.DataFrame, errors: Errors) -> pl.DataFrame:
    """Return a row for each blend and source, with its amounts and its shares, the largest first."""
    rows = (
        receipts.group_by("number", "from", "component", maintain_order=True)
        .agg(
            col(*_BLEND, "recipe_pct", "recipe_basis").first(),
            *map(known_sum, ("mass_g", "volume15_ml")),
            col("refs", "error_rows").explode().drop_nulls(),
            col("problem").drop_nulls().first(),
        )
        .sort("number", "mass_g", descending=[False, True], nulls_last=True, maintain_order=True)
        .with_columns(
            blend_g=known_sum("mass_g").over("number"), blend_ml=known_sum("volume15_ml").over("number")
        )
    )
    # The figures are the components, and then each one's blend.
    own, whole = np.arange(rows.height), rows.height + np.arange(rows.height)
    terms = rows.with_row_index("row").select("row", "error_rows").explode("error_rows").drop_nulls()
    shape = rows.height, errors.count
    weights = weight_matrix(ints(terms, "row"), ints(terms, "error_rows"), np.ones(terms.height), shape)
    member = weight_matrix(own, ints(rows, "number"), np.ones(rows.height), (rows.height, rows.height))
    errors = errors.combined(sparse.vstack([weights, member @ member.T @ weights], format="csr"))
    kg = np.concatenate([floats(rows, "mass_g"), floats(rows, "blend_g")]) / 1e3
    u_kg, (pct, u_pct) = np.where(np.isnan(kg), np.nan, errors.u_kg), shares_pct(kg, errors, own, whole)
    figures = {
        "mass_kg": kg[own],
        "u_kg": u_kg[own],
        "pct_of_mass": pct,
        "u_pct": u_pct,
        "pct_of_volume": per_cent(floats(rows, "volume15_ml"), floats(rows, "blend_ml")),
        "blend_mass_kg": kg[whole],
        "blend_u_kg": u_kg[whole],
    }
    actual_pct = pl.when(recipe_basis="volume").then("pct_of_volume").otherwise("pct_of_mass")
    return (
        rows.hstack(pl.DataFrame(figures, nan_to_null=True))
        .with_columns(actual_pct=actual_pct)
        .select(
            *_BLEND[:4],
            *(as_datetime(col(name)) for name in _BLEND[4:]),
            *("from", "component", "mass_kg", "u_kg"),
            *_volume_and_density("", "mass_g", "volume15_ml"),
            *("pct_of_mass", "u_pct", "pct_of_volume", "recipe_pct", "recipe_basis"),
            (known_sum("actual_pct").over("number", "component") - col("recipe_pct")).alias("off_recipe_pct"),
            *("blend_mass_kg", "blend_u_kg"),
            *_volume_and_density("blend_", "blend_g", "blend_ml"),
            "refs",
            incomplete_because="problem",
        )
    )


def _volume_and_density(prefix: str, grams: str, millilitres: str) -> tuple[pl.Expr, pl.Expr]:
    density = pl.when(col(millilitres) > 0).then(1e3 * col(grams) / col(millilitres))
    return (col(millilitres) / 1e6).alias(f"{prefix}volume15_m3"), density.alias(f"{prefix}density15_kg_m3")
