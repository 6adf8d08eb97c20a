"""The measurements in force at one ledger position, selected from the cache by in-memory DuckDB."""

import glob
from collections.abc import Callable, Iterable
from threading import RLock
from typing import Any, TypeVar

import duckdb
import polars as pl

from ledger.events.encoding import LINKS
from ledger.events.measurements import KINDS, Kind
from ledger.events.times import HOUR_US
from ledger.site.renames import Renames
from ledger.store.cache import CORRECTIONS, Cache

Result = TypeVar("Result")

_HAS_VALUES = "stats_null_count IS DISTINCT FROM num_values"
_SETTINGS: dict[str, Any] = {
    "autoinstall_known_extensions": False,
    "autoload_known_extensions": False,
    "python_enable_replacements": False,
    "temp_directory": "",
}
# In a smaller ledger, handing a query to other threads takes longer than running it.
_EVENTS_FOR_THREADS = 50_000
_LARGEST_KEPT_BYTES = 8_000_000


class ArrowStream:
    """Hands a frame to DuckDB by the Arrow C interface, which needs no pyarrow."""

    def __init__(self, frame: pl.DataFrame) -> None:
        self._frame = frame

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self._frame.__arrow_c_stream__(requested_schema)


def in_memory_duckdb(**settings: str) -> duckdb.DuckDBPyConnection:
    """Return a new DuckDB that fetches no extension, reads no Python variable and spills to no file."""
    return duckdb.connect(config=_SETTINGS | settings)


class Records:
    """The measurements at a position, as an SQL view for each kind that has rows.

    Amended and voided versions are left out, and what was renamed has its present id.

    With `superseded` they stay in, and the view `corrections` says which position `replaces` which.
    """

    def __init__(self, cache: Cache, position: int, renames: Renames, superseded: bool = False) -> None:
        self._renames = renames
        self._superseded = superseded
        self._cache = cache
        self._position = position
        self._duckdb = in_memory_duckdb(threads="1") if position < _EVENTS_FOR_THREADS else in_memory_duckdb()
        # Or every query would parse the footer of every file again, which grows with history.
        self._duckdb.execute("SET parquet_metadata_cache = true")
        # The short results of queries that take no values. Nothing at a position ever changes.
        self._results: dict[str, pl.DataFrame] = {}
        # Threads share the one connection, and the names under which frames are registered with it.
        self._lock = RLock()
        self._kinds: set[str] = set()
        # By kind: its files, as SQL lists them, and its rows after the last of those.
        self._stored: dict[str, tuple[str, pl.DataFrame]] = {}
        self._given: dict[str, set[str]] = {}
        try:
            self._open()
        except (OSError, duckdb.Error, pl.exceptions.ComputeError):
            self._rebuild()

    def has(self, kind: Kind) -> bool:
        """Return whether this kind has a view. A kind without one has no measurements."""
        return kind.name in self._kinds

    @property
    def has_corrections(self) -> bool:
        """Whether the view `corrections` exists. It does only with `superseded`, once something was corrected."""
        return CORRECTIONS in self._kinds

    def select(self, kind: Kind, where: str = "true", **values: Any) -> pl.DataFrame:
        """Return whole rows, in an order that does not depend on the order of import.

        `where` is SQL from our own source. Whatever comes from data goes in `values`: a frame becomes a table of
        that name, and anything else the parameter $name.
        """
        if not self.has(kind) or where == "false":
            return pl.DataFrame(schema=LINKS | kind.schema)
        schema, order = LINKS | kind.schema, (*(name for name in kind.identity if name != "time"), "series")
        # Most columns are blank throughout, and fetching and sorting those would take longer than all the rest.
        given = self._given_columns(kind) | {"time", "started", *order}
        listed = ", ".join(f'"{name}"' for name in schema if name in given)
        rows = self.query(f"SELECT {listed} FROM {kind.name} WHERE {where}", **values)
        return (
            rows.rechunk()
            .sort(kind.placed_at, *order)
            .select(
                name if name in given else pl.lit(None, dtype).alias(name) for name, dtype in schema.items()
            )
        )

    def _given_columns(self, kind: Kind) -> set[str]:
        """Return the columns in which any stored row of a kind has a value."""

        def read() -> set[str]:
            files, tail = self._stored[kind.name]
            given = {column.name for column in tail if column.null_count() < tail.height}
            sql = f"SELECT path_in_schema FROM parquet_metadata([{files}]) WHERE {_HAS_VALUES}"
            return given.union(name for (name,) in self._duckdb.sql(sql).fetchall()) if files else given

        with self._lock:
            if kind.name not in self._given:
                self._given[kind.name] = self._despite_damage(read)
            return self._given[kind.name]

    def query(self, sql: str, **values: Any) -> pl.DataFrame:
        """Return the result of SQL over the views, with `values` as in `select`.

        A damaged cache is rebuilt on the way.
        """
        parameters = {}
        with self._lock:
            if sql in self._results:
                return self._results[sql].clone()
            for name, value in values.items():
                if isinstance(value, pl.DataFrame):
                    self._duckdb.register(name, ArrowStream(value))
                else:
                    parameters[name] = value
            rows = self._despite_damage(lambda: pl.DataFrame(self._duckdb.sql(sql, params=parameters)))
            if not values and rows.estimated_size() <= _LARGEST_KEPT_BYTES:
                self._results[sql] = rows.clone()
            return rows

    def _despite_damage(self, read: Callable[[], Result]) -> Result:
        """Return what `read` does, from a rebuilt cache if this one fails."""
        try:
            return read()
        except (duckdb.IOException, duckdb.InvalidInputException, pl.exceptions.ComputeError):
            self._rebuild()
            return read()

    def span_us(self, *kinds: Kind) -> tuple[int, int] | None:
        """Return the times of the first and last measurement of these kinds, or None if there is none."""
        if not (times := self._times_sql(kinds)):
            return None
        first, last = self.query(f"SELECT min(time), max(time) FROM ({times})").row(0)
        return None if first is None or last is None else (first, last)

    def cuts_us(self, kinds: Iterable[Kind], after_us: int, until_us: int, rows: int) -> list[int]:
        """Return the times that cut a span into chunks of about `rows` measurements; none if it needs no cutting."""
        times = self._times_sql(kinds)
        if not times or self._position <= rows:
            return []
        hours = self.query(
            f"SELECT max(time) AS time, count(*) AS rows FROM ({times}) WHERE time > $after AND time <= $until"
            f" GROUP BY time // {HOUR_US} ORDER BY 1",
            after=after_us,
            until=until_us,
        )
        stretch = (pl.col("rows").cum_sum() - 1) // rows
        return hours.filter(stretch != stretch.shift(-1))["time"].to_list()

    def _times_sql(self, kinds: Iterable[Kind]) -> str:
        """Return SQL for the `time` at which each measurement of these kinds is placed; empty if there is none."""
        return " UNION ALL ".join(
            f"SELECT {kind.placed_at_sql} AS time FROM {kind.name}" for kind in kinds if self.has(kind)
        )

    def _rebuild(self) -> None:
        """Clear the cache and read it anew from the ledger, after a segment was deleted or damaged."""
        self._cache.clear()
        self._open()

    def _open(self) -> None:
        """Make a view of each kind from the cache's segments and the events after them."""
        segments, tail = self._cache.cover(self._position)
        files = [segment.files for segment in segments]
        stored = {}
        # Only a last segment can hold later events. Without this test, a column's range comes from the files' footers.
        is_cut = segments and segments[-1].last > self._position
        known = f"position <= {self._position:d}" if is_cut else "true"
        for name in (CORRECTIONS, *KINDS):
            parts = []
            paths = [glob.escape(str(part[name])).replace("'", "''") for part in files if name in part]
            listed = ", ".join(f"'{path}'" for path in paths)
            self._stored[name] = listed, tail.get(name, pl.DataFrame())
            if paths:
                parts.append(f"SELECT * FROM read_parquet([{listed}], hive_partitioning = false)")
            if name in tail:
                self._duckdb.register("tail", ArrowStream(tail[name]))
                self._duckdb.execute(f"CREATE OR REPLACE TABLE tail_{name} AS SELECT * FROM tail")
                parts.append(f"SELECT * FROM tail_{name}")
            if parts:
                stored[name] = f"({' UNION ALL '.join(parts)}) WHERE {known}"
        replaced = None if self._superseded else stored.pop(CORRECTIONS, None)
        current = f" AND position NOT IN (SELECT replaces FROM {replaced})" if replaced else ""
        for name, rows in stored.items():
            columns = _with_present_ids(self._renames, KINDS[name]) if name in KINDS else "*"
            self._duckdb.execute(f"CREATE OR REPLACE VIEW {name} AS SELECT {columns} FROM {rows}{current}")
        self._kinds = set(stored)


def _with_present_ids(renames: Renames, kind: Kind) -> str:
    """Return SQL for all the columns of a kind, with the present id in place of each former one."""
    literal, replaced = duckdb.ConstantExpression, []
    for column, ids in renames.to_present(kind).items():
        cases = " ".join(f"WHEN {literal(old)} THEN {literal(new)}" for old, new in ids.items())
        replaced.append(f'CASE "{column}" {cases} ELSE "{column}" END AS "{column}"')
    return f"* REPLACE ({', '.join(replaced)})" if replaced else "*"
