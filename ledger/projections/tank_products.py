"""What each tank holds, over time.

The site file names a tank's product. A dip that names another changes it, until a later dip or site change says
otherwise. The change is dated to the first movement of the new product since the dip before.
"""

from collections import defaultdict

import polars as pl

from ledger.book import Snapshot
from ledger.events.measurements import DOCUMENT, METER_RATE, METER_TICKET, METER_TOTAL, TANK_DIP, WEIGHING
from ledger.events.times import MIN_TIME_US
from ledger.projections.site_columns import with_meter

col = pl.col

_CHANGE = {"tank": pl.String, "since": pl.Int64, "product": pl.String}


class TankProducts:
    """Each tank's product at any time. `changes` has a row for each that it takes on, which holds after `since`."""

    def __init__(self, snapshot: Snapshot) -> None:
        history = snapshot.site_history
        declared = pl.DataFrame(
            [
                (
                    tank,
                    history.since_us[epoch] if n else MIN_TIME_US,
                    history.epoch(epoch).tanks[tank].product,
                )
                for tank in history.ever("tanks")
                for n, epoch in enumerate(history.changes("tanks", tank, lambda entry: entry.product))
            ],
            schema=_CHANGE,
            orient="row",
        )
        self.changes = _with_dipped_changes(snapshot, declared).sort("tank", "since", maintain_order=True)
        self._in_order = self.changes.sort("since", maintain_order=True)
        self._by_tank: dict[str, list[tuple[int, str]]] = defaultdict(list)
        for tank, since_us, product in self.changes.iter_rows():
            self._by_tank[tank].append((since_us, product))

    def changes_of(self, tank: str) -> list[tuple[int, str]]:
        """Return each product that the tank took on, as (since_us, product), in time order."""
        return list(self._by_tank[tank])

    def of(self, rows: pl.DataFrame, column: str) -> pl.Series:
        """Return the product in the tank that `column` names, at each row's time; null where it names no tank."""
        keyed = rows.select("time", tank=column).with_row_index("row").sort("time")
        found = keyed.join_asof(
            self._in_order,
            left_on="time",
            right_on="since",
            by="tank",
            allow_exact_matches=False,
            check_sortedness=False,
        )
        return found.sort("row")["product"]


def _with_dipped_changes(snapshot: Snapshot, declared: pl.DataFrame) -> pl.DataFrame:
    """Return the changes of product that the site file declares, together with those that dips show."""
    if not snapshot.records.has(TANK_DIP):
        return declared
    named = snapshot.records.query("SELECT DISTINCT tank, product FROM tank_dip WHERE product IS NOT NULL")
    pairs = pl.concat([named, declared.select("tank", "product")]).unique()
    swing = pairs.filter(col("tank").is_duplicated()).select("tank").unique()
    if swing.is_empty():
        return declared
    dips = snapshot.records.query(
        "SELECT tank, time, product FROM tank_dip SEMI JOIN swing USING (tank)", swing=swing
    )
    said = pl.concat(
        [
            declared.with_columns(dipped=False),
            dips.select("tank", since=col("time") - 1, product="product", dipped=True),
        ]
    ).sort("tank", "since", "dipped", "product")
    changes = said.with_columns(
        previous=(col("since") + col("dipped")).shift().over("tank"),
        was=col("product").forward_fill().shift().over("tank"),
    ).filter(col("product").ne_missing(col("was")) & col("product").is_not_null())
    gaps = changes.filter("dipped").select("tank", "product", "previous", "since")
    first_moved = _first_movements(snapshot, gaps)
    dated = changes.join(first_moved, on=["tank", "since"], how="left", maintain_order="left")
    return dated.select("tank", col("moved").fill_null(col("since")).alias("since"), "product")


def _first_movements(snapshot: Snapshot, gaps: pl.DataFrame) -> pl.DataFrame:
    """Return, for each gap between two dips, when the new product first `moved` in or out, if it did."""
    moves = []
    for kind in (WEIGHING, DOCUMENT, METER_TICKET, METER_TOTAL, METER_RATE):
        in_gap = f"EXISTS (FROM gaps WHERE {kind.name}.time BETWEEN gaps.previous AND gaps.since + 1)"
        rows = snapshot.records.select(kind, in_gap, gaps=gaps).with_columns(start=col("time") - 1)
        if "meter" in rows:
            rows = with_meter(rows, snapshot.site_history)
        if kind is METER_TOTAL:
            rows = rows.with_columns(start=col("time").shift().over("meter"))
            rows = rows.filter(col("total").diff().over("meter") != 0)
        if kind is METER_RATE:
            rows = rows.with_columns(start=col("time").shift().over("meter"))
            rows = rows.filter(pl.coalesce("rate_m3_h", "rate_kg_h") > 0).drop_nulls("start")
        moves += [rows.select("start", "product", tank=end) for end in ("from", "to")]
    first = gaps.sort("previous").join_asof(
        pl.concat(moves).sort("start"),
        left_on="previous",
        right_on="start",
        by=["tank", "product"],
        strategy="forward",
        check_sortedness=False,
    )
    return first.filter(col("start") <= col("since")).select("tank", "since", moved="start")
