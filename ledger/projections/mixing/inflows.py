"""Which tanks can hold a mixture at all, and when something last entered each. Nothing is converted for this."""

from collections.abc import Iterator, Mapping

import polars as pl

from ledger.book import Snapshot
from ledger.events.measurements import (
    ADJUSTMENT,
    DENSITIES,
    DOCUMENT,
    METER_RATE,
    METER_TICKET,
    METER_TOTAL,
    RATES,
    SHIP_GAUGE,
    TANK_DIP,
    TRANSFER,
    WEIGHING,
    Kind,
)
from ledger.events.times import DAY_US, MIN_TIME_US
from ledger.projections.conversion.substances import volume_correction
from ledger.projections.mixing.assays import MIXED, Assays, Property
from ledger.projections.selection import LONGEST_OPEN_GAUGING_US, began_sql

_KINDS = (
    WEIGHING,
    METER_TICKET,
    METER_TOTAL,
    METER_RATE,
    DOCUMENT,
    ADJUSTMENT,
    SHIP_GAUGE,
    TANK_DIP,
    TRANSFER,
)
_STATED: dict[Property, tuple[str, ...]] = {"density": DENSITIES, "water": ("water_pct",)}
# Each totalizer reading, with the last time that it can stand for a flow: a register that stands still is read on.
_TOTALS = f"""(
    WITH closing AS (
        SELECT meter, CASE WHEN min(time) < $before THEN min(time) FILTER (time >= $before) END AS read_at,
            coalesce(arg_min(total, time) FILTER (time >= $before), arg_max(total, time)) AS stands_at
        FROM meter_total GROUP BY meter
    ), stopped AS (
        SELECT meter, read_at, greatest(
            min(time) FILTER (total = stands_at), max(time + {DAY_US}) FILTER (total != stands_at AND time < $before)
        ) AS since
        FROM meter_total JOIN closing USING (meter) GROUP BY ALL
    )
    SELECT *, CASE WHEN time = read_at THEN $before ELSE time END AS began, least(time, since) AS ended
    FROM meter_total JOIN stopped USING (meter)
)"""


class Inflows:
    """Every route by which product has ever entered a tank, and the last time that it did before `before_us`."""

    def __init__(self, snapshot: Snapshot, assays: Mapping[Property, Assays], before_us: int) -> None:
        self._snapshot, self._assays, self._before_us = snapshot, assays, before_us
        history = snapshot.site_history
        self._products = {
            tank: {assays["density"].product_in(tank, at_us + 1) for at_us in (MIN_TIME_US, *changes_us)}
            for tank in history.ever("tanks")
            for changes_us in [assays["density"].product_changes_us(tank)]
        }
        liquids = {
            name
            for site in history.epochs
            for name, entry in site.products.items()
            if volume_correction(entry)
        }
        self._tanks = {tank for tank, products in self._products.items() if products <= liquids}
        routes = list(self._every_route()) if self._tanks else []
        self._routes = [route for route in routes if route["to"] in self._tanks]
        # A meter that is swung from tank to tank passes a mixture of them.
        self._lined_up = {
            str(route["from"]) for route in routes if route["is_entry"] and route["meter"]
        } & self._tanks

    def _every_route(self) -> Iterator[dict[str, object]]:
        """Yield each route with its `last` time, and whether it ever had a `density` or a `water` of its own."""
        records, history = self._snapshot.records, self._snapshot.site_history
        sampled = {
            f"sampled_{name}": pl.DataFrame(
                {"of": sorted(self._assays[name].sampled)}, schema={"of": pl.String}
            )
            for name in MIXED
        }
        queries = [_routes_sql(kind) for kind in _KINDS if records.has(kind)]
        if not queries:
            return
        silences_us = (meter.max_silence_us for site in history.epochs for meter in site.meters.values())
        times = {"before": self._before_us} | (
            {"silence": max(silences_us)} if records.has(METER_RATE) else {}
        )
        rows = records.query(" UNION ALL ".join(queries), **times, **sampled).to_dicts()
        stating = {name: {row["meter"] for row in rows if row[name]} - {None} for name in MIXED}
        for row in rows:
            # A line-up carries whatever its meter's rows state.
            row |= {name: row[name] or (row["is_entry"] and row["meter"] in stating[name]) for name in MIXED}
            usual = {site.route(row["meter"]) for site in history.epochs if row["meter"] in site.meters}
            for route in usual or [(None, None, None)]:
                names = ("from", "to", "product")
                yield row | {name: row[name] or other for name, other in zip(names, route, strict=True)}

    def tanks_to_mix(self, name: Property) -> set[str]:
        """Return the tanks whose last sample, or whose product's value, may not describe what they hold."""
        sampled, products = self._assays[name].sampled, self._products
        differs = name == "density" or any(each & sampled for each in products.values())
        found = {tank for tank in self._tanks if differs and len(products[tank]) > 1}
        found |= self._tanks & sampled if name == "water" else self._lined_up
        while True:
            count = len(found)
            for route in self._routes:
                source, tank = str(route["from"]), str(route["to"])
                carried = products.get(source) or {route["product"]} - {None}
                is_other = differs and not carried <= products[tank]
                if (
                    route[name]
                    or is_other
                    or tank in sampled
                    or source in found
                    or source in sampled & products.keys()
                ):
                    found.add(tank)
            if len(found) == count:
                return found

    def last_change_us(self, name: Property) -> dict[str, int]:
        """Return, for each tank that has one, the latest time up to `before_us` at which its contents changed."""
        changes = [(str(route["to"]), route["last"]) for route in self._routes if route["last"] is not None]
        changes += [
            (tank, at_us + 1)
            for tank in self._tanks
            for at_us in self._assays[name].product_changes_us(tank)
            if at_us < self._before_us
        ]
        if name == "water" and self._snapshot.records.has(TANK_DIP):
            is_wet = "coalesce(water_mm, water_m3) > 0"
            sql = f"SELECT tank, max(time) FROM tank_dip WHERE {is_wet} AND time <= $before GROUP BY tank"
            changes += self._snapshot.records.query(sql, before=self._before_us).rows()
        return dict(sorted(changes))  # type: ignore[arg-type]


def _routes_sql(kind: Kind) -> str:
    """Return SQL for the routes of one kind of measurement."""
    rows, began, ended = kind.name, began_sql(kind), "time"
    if kind is METER_TOTAL:
        rows, began, ended = _TOTALS, "began", "ended"
    elif kind is METER_RATE:
        rows = f"(FROM meter_rate WHERE coalesce({', '.join(RATES)}) > 0)"
        began, ended = "time - $silence", "time + $silence"
    elif kind in (TANK_DIP, SHIP_GAUGE):
        rows = f"""(
            SELECT *, arg_max(stage, time) OVER (PARTITION BY movement) = 'before' AS is_open,
                max(time) OVER (PARTITION BY movement) AS ended
            FROM {kind.name} WHERE movement IS NOT NULL
        )"""
        ended = f"ended + CASE WHEN is_open THEN {LONGEST_OPEN_GAUGING_US} ELSE 0 END"
    names = ["coalesce(movement, transfer)" if kind is TRANSFER else "movement"]
    names += [kind.instrument[0]] if kind.instrument and kind is not TANK_DIP else []
    stated = (
        " OR ".join(
            [
                f"{column} IS NOT NULL"
                for column in _STATED[name]
                if column in kind.schema and kind is not TANK_DIP
            ]
            + [f"coalesce({each} IN (FROM sampled_{name}), false)" for each in names]
        )
        for name in MIXED
    )
    product, meter = (
        name if name in kind.schema else f"NULL::VARCHAR AS {name}" for name in ("product", "meter")
    )
    return f"""
        SELECT "from", "to", {product}, {meter}, {kind is TRANSFER} AS is_entry,
            {", ".join(f"bool_or({sql}) AS {name}" for sql, name in zip(stated, MIXED, strict=True))},
            max(least({ended}, $before)) FILTER ({began} <= $before) AS last
        FROM {rows} GROUP BY ALL
    """
