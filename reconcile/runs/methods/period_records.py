"""The times and routes of what a ledger holds around one period, from which a correction's reach is told.

They are read from the events as recorded, and not from any balance. So a fault in the code that cuts and sizes
movements cannot widen its own excuse.
"""

from collections.abc import Collection, Iterator
from functools import cached_property

import polars as pl

from ledger.book import Snapshot
from ledger.events.measurements import (
    ADJUSTMENT,
    DECLARED_STOCK,
    DENSITIES,
    DOCUMENT,
    METER_TICKET,
    METER_TOTAL,
    SAMPLE,
    SHIP_GAUGE,
    TANK_DIP,
    TRANSFER,
    WEIGHING,
    Kind,
)
from ledger.events.times import DAY_US, MIN_TIME_US
from ledger.frames import among
from ledger.projections.schemas import Schema
from ledger.projections.site_columns import with_meter
from ledger.projections.tank_products import TankProducts

col = pl.col

_FLOW_KINDS = (WEIGHING, METER_TICKET, METER_TOTAL, DOCUMENT, ADJUSTMENT, SHIP_GAUGE, TRANSFER)
_ROUTE: Schema = dict.fromkeys(("from", "to", "product", "meter"), pl.String)
_TIMED: Schema = _ROUTE | {"start": pl.Int64, "time": pl.Int64}
_DENSITY_GIVEN = f"coalesce({', '.join(DENSITIES)}) IS NOT NULL"
_OPENS = "if(stage = 'before', 1, -1)"
_OPEN_GAUGING_US = 7 * DAY_US
# Where a row of each kind states a mass, so that a density gives it only its volume.
_STATES_MASS = {
    WEIGHING: "false",  # a weight in air needs a density too
    SHIP_GAUGE: "false",
    METER_TICKET: "mass_kg IS NOT NULL",
    DOCUMENT: "basis = 'vacuum'",
    ADJUSTMENT: "basis = 'vacuum'",
}


def _route_sql(kind: Kind) -> str:
    return ", ".join(f'"{name}"' if name in kind.schema else f'NULL::VARCHAR AS "{name}"' for name in _ROUTE)


def _start_sql(kind: Kind) -> str:
    return "coalesce(started, time)" if "started" in kind.schema else "time"


class PeriodRecords:
    """What the snapshot holds around (start_us, end_us]. `unusable` has the `position` of each dip with no mass."""

    def __init__(self, snapshot: Snapshot, start_us: int, end_us: int, unusable: pl.DataFrame) -> None:
        self.history, self.start_us, self.end_us = snapshot.site_history, start_us, end_us
        self._snapshot, self._unusable = snapshot, unusable
        self.log_tolerance_us = max(site.settings.log_tolerance_us for site in self.history.epochs)

    def _query(self, kind: Kind, sql: str, schema: Schema, **values: object) -> pl.DataFrame:
        if not self._snapshot.records.has(kind):
            return pl.DataFrame(schema=schema)
        return pl.DataFrame(self._snapshot.records.query(sql, **values).to_dict(), schema=schema)

    @cached_property
    def stock_readings(self) -> pl.DataFrame:
        """For each `place` and boundary (`at`), the times of two readings that may give its stock.

        They are the `last` up to the end of `dip_window`, and the `nearest` within it. Either is the first of all
        where there is none so early.
        """
        schema: Schema = {"place": pl.String} | dict.fromkeys(("at", "last", "nearest"), pl.Int64)
        sql = """
            SELECT {place} AS place, $at AS "at", coalesce(max(time) FILTER (time <= $at + $window), min(time)) AS last,
                coalesce(arg_min(time, (abs(time - $at), -time)) FILTER (abs(time - $at) <= $window), last) AS nearest
            FROM {kind} ANTI JOIN unusable USING (position) GROUP BY {place}
        """
        return pl.concat(
            self._query(
                kind,
                sql.format(place=place, kind=kind.name),
                schema,
                at=at_us,
                window=self.history.at(at_us).settings.dip_window_us,
                unusable=self._unusable,
            )
            for kind, place in ((TANK_DIP, "tank"), (DECLARED_STOCK, "place"))
            for at_us in self._stock_times_us
        )

    @cached_property
    def _stock_times_us(self) -> list[int]:
        """The period's boundaries, and the changes within it at which a stock may be restated or regraded."""
        changes_us = {*self.history.since_us, *self._tank_products["since"]}
        return [
            self.start_us,
            *sorted(us for us in changes_us if self.start_us < us < self.end_us),
            self.end_us,
        ]

    @cached_property
    def meters_that_fell(self) -> list[str]:
        """The meters whose register falls from one reading to the next, within a week of the period."""
        sql = """
            SELECT meter FROM meter_total QUALIFY time BETWEEN $low AND $high
                AND total < lag(coalesce(reset_to, total)) OVER (PARTITION BY meter ORDER BY time)
        """
        span = {"low": self.start_us - 7 * DAY_US, "high": self.end_us + 7 * DAY_US}
        return self._query(METER_TOTAL, sql, {"meter": pl.String}, **span)["meter"].unique().to_list()

    @cached_property
    def cuts(self) -> pl.DataFrame:
        """Each `place` with each time (`at`) at which its account parts its flows: boundaries, and their readings."""
        nodes = pl.Series("place", self.history.ever("tanks") + self.history.ever("units"), pl.String)
        boundaries = nodes.to_frame().join(pl.DataFrame({"at": self._stock_times_us}), how="cross")
        read = (self.stock_readings.select("place", at=name) for name in ("last", "nearest"))
        # A tank that was never dipped is rolled from the beginning.
        never = pl.DataFrame({"place": self.history.ever("tanks")}, {"place": pl.String})
        never = never.join(self.stock_readings, on="place", how="anti").with_columns(at=pl.lit(MIN_TIME_US))
        return pl.concat([boundaries, *read, never]).unique()

    @cached_property
    def spans(self) -> pl.DataFrame:
        """Each `place` with the time from `low` to `high` on whose flows its account rests."""
        return self.cuts.group_by("place").agg(low=col("at").min(), high=col("at").max())

    @cached_property
    def _window(self) -> dict[str, int]:
        return {
            "low": min([self.start_us, *self.spans["low"]]) - self.log_tolerance_us,
            "high": max([self.end_us, *self.spans["high"]]) + self.log_tolerance_us,
        }

    @cached_property
    def logged(self) -> pl.DataFrame:
        """The entries of the movement log around the period, widened by the log's tolerance."""
        sql = f"""
            SELECT {_route_sql(TRANSFER)}, started AS start, coalesce(time, $high) AS time FROM transfer
            WHERE coalesce(time, $high) >= $low AND started <= $high
        """
        return self._widened(self._query(TRANSFER, sql, _TIMED, **self._window))

    def _widened(self, flows: pl.DataFrame) -> pl.DataFrame:
        return flows.with_columns(col("start") - self.log_tolerance_us, col("time") + self.log_tolerance_us)

    @cached_property
    def gauged(self) -> pl.DataFrame:
        """Each route of each movement that tanks or a ship gauge, from the time of its first row to its last's.

        One with a dip before and none after is taken to run on.
        """
        records, columns = self._snapshot.records, list(_TIMED)
        kinds = [kind for kind in (*_FLOW_KINDS, TANK_DIP) if records.has(kind)]
        rows = " UNION ALL ".join(
            f"SELECT {'coalesce(movement, transfer)' if kind is TRANSFER else 'movement'} AS name, {_route_sql(kind)},"
            f" {_start_sql(kind)} AS start, time, {kind in (TANK_DIP, SHIP_GAUGE, TRANSFER)} AS gauges,"
            f" {_OPENS if kind is TANK_DIP else 0} AS opens, {kind is not TRANSFER} AS measures"
            f" FROM {kind.name} WHERE name IS NOT NULL"
            for kind in kinds
        )
        sql = f"""
            WITH named AS ({rows}), spans AS (
                SELECT name, min(start) AS began, max(time) + if(sum(opens) > 0, {_OPEN_GAUGING_US}, 0) AS ended
                FROM named GROUP BY name
                HAVING bool_or(gauges) AND bool_or(measures) AND ended >= $low AND began <= $high
            ) SELECT DISTINCT "from", "to", product, meter, began AS start, ended AS time
            FROM named JOIN spans USING (name)
        """
        found = self._query(kinds[0], sql, _TIMED, **self._window) if kinds else pl.DataFrame(schema=_TIMED)
        return with_meter(found, self.history).select(columns)

    @cached_property
    def gauged_with_others(self) -> pl.DataFrame:
        """The `gauged` movements during which something else that took time ran at one of their tanks."""
        tanks = self.history.ever("tanks")

        def at_tanks(flows: pl.DataFrame) -> pl.DataFrame:
            ends = pl.concat(flows.with_columns(tank=end) for end in ("from", "to"))
            return ends.filter(among("tank", tanks)).unique(["tank", "start", "time"])

        others = at_tanks(pl.concat([self.gauged, self.logged, self.totalized, self.ticketed]))
        pairs = at_tanks(self.gauged).join(others, on="tank", suffix="_other")
        overlaps = (col("start_other") < col("time")) & (col("start") < col("time_other"))
        is_itself = (col("start_other") == col("start")) & (col("time_other") == col("time"))
        return pairs.filter(overlaps & ~is_itself).select(list(_TIMED))

    @cached_property
    def totalized(self) -> pl.DataFrame:
        """Each interval of a totalizer around the period in which its register moved."""
        sql = f"""
            SELECT {_route_sql(METER_TOTAL)}, lag(time) OVER earlier AS start, time FROM meter_total
            WINDOW earlier AS (PARTITION BY meter ORDER BY time)
            QUALIFY total != lag(total) OVER earlier AND time >= $low AND start <= $high
        """
        return with_meter(self._query(METER_TOTAL, sql, _TIMED, **self._window), self.history).select(
            list(_TIMED)
        )

    @cached_property
    def ticketed(self) -> pl.DataFrame:
        """The tickets and adjustments that were running at a cut, or as a gauged movement began or ended."""
        times = (
            pl.concat([self.cuts["at"], self.gauged["start"], self.gauged["time"]]).unique().to_frame("at")
        )
        found = (
            self._query(
                kind,
                f"SELECT {_route_sql(kind)}, started AS start, time FROM {kind.name}"
                ' SEMI JOIN times ON started < "at" AND "at" < time',
                _TIMED,
                times=times,
            )
            for kind in (METER_TICKET, ADJUSTMENT)
        )
        return with_meter(pl.concat(found), self.history).select(list(_TIMED))

    @cached_property
    def routes(self) -> pl.DataFrame:
        """Each route used around the period, from its first `start` to its last `time`.

        `lacks_density` says that a row on it has no density of its own, and `needs_density` that its mass needs one.
        """
        flags: Schema = {"lacks_density": pl.Boolean, "needs_density": pl.Boolean}
        found = [
            self._query(
                kind,
                f"SELECT {_route_sql(kind)}, min({_start_sql(kind)}) - 1 AS start, max(time) AS time,"
                f" NOT {_DENSITY_GIVEN} AS lacks_density, lacks_density AND NOT ({mass}) AS needs_density"
                f" FROM {kind.name} WHERE time > $low AND {_start_sql(kind)} <= $high GROUP BY ALL",
                _TIMED | flags,
                **self._window,
            )
            for kind, mass in _STATES_MASS.items()
        ]
        # What a tank gauges has the density of its dips.
        for flows, lacks in ((self.totalized, True), (self.gauged, False), (self.logged, False)):
            found.append(flows.with_columns(lacks_density=lacks, needs_density=lacks))
        routes = with_meter(pl.concat(found), self.history)
        return routes.with_columns(col("needs_density") & col("measures").ne_missing("mass"))

    @cached_property
    def dips(self) -> pl.DataFrame:
        """Each `place` dipped in its span: whether a dip `lacks_density` of its own, or `lacks_water`."""
        sql = f"""
            SELECT place, bool_or(NOT {_DENSITY_GIVEN}) AS lacks_density, bool_or(water_pct IS NULL) AS lacks_water
            FROM tank_dip JOIN spans ON tank = place AND time BETWEEN low AND high GROUP BY place
        """
        schema: Schema = {"place": pl.String, "lacks_density": pl.Boolean, "lacks_water": pl.Boolean}
        return self._query(TANK_DIP, sql, schema, spans=self.spans)

    @cached_property
    def filled_since_sampled(self) -> set[str]:
        """The tanks that took something in between their last density before their span, and that span's end."""
        sql = f"""
            SELECT place, max(time) AS sampled FROM sample JOIN spans ON "of" = place AND time <= low
            WHERE {_DENSITY_GIVEN} GROUP BY place
        """
        sampled = self._query(SAMPLE, sql, {"place": pl.String, "sampled": pl.Int64}, spans=self.spans)
        inflows = pl.concat([*self._last_flows(), self.routes.select(list(_TIMED))])
        filled = inflows.join(self.spans, left_on="to", right_on="place").join(
            sampled, left_on="to", right_on="place", how="left"
        )
        since = (col("time") > col("sampled").fill_null(MIN_TIME_US)) & (col("start") < col("high"))
        return set(filled.filter(since)["to"]) & set(self.history.ever("tanks"))

    def _last_flows(self) -> Iterator[pl.DataFrame]:
        """Yield, kind by kind, each route with the time of its last row up to the period's end."""
        for kind in (*_FLOW_KINDS, TANK_DIP):
            sql = f"SELECT {_route_sql(kind)}, max(time) - 1 AS start, max(time) AS time FROM {kind.name}"
            found = self._query(kind, f"{sql} WHERE time <= $end GROUP BY ALL", _TIMED, end=self.end_us)
            yield with_meter(found, self.history).select(list(_TIMED))

    @cached_property
    def wet_products(self) -> set[str]:
        """The products of which any sample or reading has shown suspended water."""
        names: set[str] = set()
        for kind in (*_FLOW_KINDS, TANK_DIP, SAMPLE):
            columns = [name for name in ("product", "of", "tank", "meter", "to") if name in kind.schema]
            listed = ", ".join(f'"{name}"' for name in columns)
            sql = f"SELECT DISTINCT unnest([{listed}]) AS name FROM {kind.name} WHERE water_pct > 0"
            names |= set(self._query(kind, sql, {"name": pl.String})["name"].drop_nulls())
        for kind in (*_FLOW_KINDS, TANK_DIP) if names else ():
            sql = f"SELECT DISTINCT {_route_sql(kind)}, 0 AS start, time FROM {kind.name} SEMI JOIN wet ON "
            subjects = [name for name in ("movement", "meter", "scale", "ship") if name in kind.schema]
            sql += " OR ".join(f"{subject} = wet.name" for subject in subjects)
            wet = pl.DataFrame({"name": sorted(names)})
            carried = with_meter(self._query(kind, sql, _TIMED, wet=wet), self.history)
            names |= {name for end in ("product", "to") for name in carried[end].drop_nulls()}
        return self.products_in(names) | (names & set(self.history.ever("products")))

    @cached_property
    def _tank_products(self) -> pl.DataFrame:
        return TankProducts(self._snapshot).changes

    def products_in(self, tanks: Collection[str]) -> set[str]:
        """Return the products that these tanks had held by the period's end."""
        changes = self._tank_products.select("tank", "product", "since").rows()
        return {product for tank, product, since_us in changes if tank in tanks and since_us <= self.end_us}
