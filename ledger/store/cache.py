"""The decoded measurements, as immutable Parquet segments. The folder is safe to delete at any time.

A segment is a folder named for its range of positions and the hash of its last event, so one left by another
ledger is never used. It appears by atomic rename.
"""

import hashlib
import io
import itertools
import re
import shutil
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from ledger.events.administrative import MeasurementVoided
from ledger.events.encoding import LINKS, decode_lines
from ledger.events.measurements import KINDS
from ledger.frames import stacked
from ledger.store.log import Log
from ledger.threads import in_threads

# The table that says which `position` `replaces` which.
CORRECTIONS = "corrections"

# Fewer events than this are read straight from the ledger, so single tickets never make segments.
_SMALLEST_SEGMENT = 1000
_PAGE = 25_000
_LARGEST_SEGMENT = 500_000
# Another process may still be reading a segment that has been merged into a larger one.
_KEEP_MERGED_S = 3600
_SEGMENT_NAME = re.compile(r"(\d+)-(\d+)-([0-9a-f]{16})")
# Names the folder of the segments, so that a release with other columns never reads them.
_SCHEMA_HASH = hashlib.sha256(repr({name: kind.schema for name, kind in KINDS.items()}).encode()).hexdigest()[
    :8
]

Tables = dict[str, pl.DataFrame]


@dataclass(frozen=True)
class Segment:
    """A folder with the decoded measurements from position `after` (excluded) to `last` (included)."""

    after: int
    last: int
    folder: Path

    @property
    def size(self) -> int:
        """The number of events covered, of any kind."""
        return self.last - self.after

    @property
    def files(self) -> dict[str, Path]:
        """Each table's file, by the segment's own list, so that a missing file is an error and not an empty table."""
        return {
            name: self.folder / f"{name}.parquet" for name in (self.folder / "tables").read_text().split()
        }


def decode_range(log: Log, after: int, last: int) -> Tables:
    """Return a table for each kind of measurement in the range, and one of the positions that they replace."""

    def page(start: int) -> list[tuple[str, pl.DataFrame]]:
        return [
            (
                kind,
                decode_lines(LINKS if kind == MeasurementVoided.kind else LINKS | KINDS[kind].schema, lines),
            )
            for kind, lines in log.lines(start, min(start + _PAGE, last), [*KINDS, MeasurementVoided.kind])
        ]

    parts: dict[str, list[pl.DataFrame]] = {}
    for kind, rows in itertools.chain.from_iterable(in_threads(page, range(after, last, _PAGE))):
        if kind != MeasurementVoided.kind:
            parts.setdefault(kind, []).append(rows)
        if (corrections := rows.select("position", "replaces").drop_nulls()).height:
            parts.setdefault(CORRECTIONS, []).append(corrections)
    return {name: stacked(frames) for name, frames in parts.items()}


def as_parquet(name: str, rows: pl.DataFrame) -> bytes:
    """Return a table as the bytes of its Parquet file."""
    # In time order, so that a query for one day skips most row groups.
    ordered = rows.sort("time", "position") if name in KINDS else rows.sort("position")
    ordered.rechunk().write_parquet(file := io.BytesIO(), row_group_size=32_768, compression="lz4")
    return file.getvalue()


class Cache:
    """The segments of one ledger in one folder. Several processes may share it."""

    def __init__(self, folder: Path, log: Log) -> None:
        self.folder = folder / _SCHEMA_HASH
        self._log = log

    def cover(self, position: int) -> tuple[list[Segment], Tables]:
        """Return segments from the first event on, and the decoded rest, which together reach at least `position`.

        Missing segments are written on the way.
        """
        chain = self.segments()
        try:
            while position - (after := chain[-1].last if chain else 0) >= _SMALLEST_SEGMENT:
                last = min(position, after + _LARGEST_SEGMENT)
                chain.append(self._write(after, last, decode_range(self._log, after, last)))
                self._merge(chain)
        except OSError:
            pass  # A read-only or full disk only makes reading slower.
        chain = [segment for segment in chain if segment.after < position]
        return chain, decode_range(self._log, chain[-1].last if chain else 0, position)

    def compare(self, segment: Segment) -> tuple[str | None, bool]:
        """Return how a segment differs from the ledger, if it does; and whether it has the very same bytes."""
        tables = decode_range(self._log, segment.after, segment.last)
        same_bytes = True
        try:
            if sorted(files := segment.files) != sorted(tables):
                return "its list of tables differs from the ledger", False
            for name in tables:
                if (stored := files[name].read_bytes()) != as_parquet(name, tables[name]):
                    same_bytes = False
                    found, expected = pl.read_parquet(stored).sort("position"), tables[name].sort("position")
                    if found.schema != expected.schema or not found.equals(expected):
                        return f"its table {name} differs from the ledger", False
        except (OSError, ValueError, pl.exceptions.PolarsError, pl.exceptions.PanicException):
            return "one of its files is missing or unreadable", False
        return None, same_bytes

    def rewrite(self, segment: Segment) -> None:
        """Replace a segment with one decoded anew from the ledger."""
        shutil.rmtree(segment.folder)
        self._write(segment.after, segment.last, decode_range(self._log, segment.after, segment.last))

    def keep_only(self, chain: list[Segment]) -> None:
        """Remove the segments that could stand in for these. A reader who loses one starts again."""
        for folder in set(self.folder.glob("*")) - {segment.folder for segment in chain}:
            if _SEGMENT_NAME.fullmatch(folder.name):
                shutil.rmtree(folder, ignore_errors=True)

    def clear(self) -> None:
        """Remove every segment, those of other releases included."""
        # Only what a cache makes: with PostgreSQL any folder can serve as a book, and may have a `cache` of its own.
        for folder in self.folder.parent.glob("[0-9a-f]" * len(_SCHEMA_HASH)):
            shutil.rmtree(folder, ignore_errors=True)

    def segments(self) -> list[Segment]:
        """Return the longest unbroken run of segments that belong to this ledger, from its first event on."""
        names = [match for path in self.folder.glob("*") if (match := _SEGMENT_NAME.fullmatch(path.name))]
        found = sorted(
            (Segment(int(m[1]), int(m[2]), self.folder / m[0]) for m in names), key=lambda s: -s.last
        )
        chain: list[Segment] = []
        while True:
            following = (segment for segment in found if segment.after == (chain[-1].last if chain else 0))
            segment = next(
                (s for s in following if s.size > 0 and s.folder == self._folder(s.after, s.last)), None
            )
            if segment is None:
                return chain
            chain.append(segment)

    def _folder(self, after: int, last: int) -> Path:
        return self.folder / f"{after}-{last}-{b''.join(self._log.leaf_hashes(last - 1, last)).hex()[:16]}"

    def _write(self, after: int, last: int, tables: Tables) -> Segment:
        """Write a segment, which appears whole or not at all, and return it."""
        self.folder.mkdir(parents=True, exist_ok=True)
        segment = Segment(after, last, self._folder(after, last))
        with tempfile.TemporaryDirectory(
            dir=self.folder, prefix="new-", ignore_cleanup_errors=True
        ) as scratch:
            draft = Path(scratch, "segment")
            draft.mkdir()
            for name, rows in tables.items():
                (draft / f"{name}.parquet").write_bytes(as_parquet(name, rows))
            (draft / "tables").write_text("\n".join(tables))
            try:
                draft.rename(segment.folder)
            except OSError:
                if not segment.folder.is_dir():  # otherwise another process has just written the same one
                    raise
        return segment

    def _merge(self, chain: list[Segment]) -> None:
        """Merge the chain's last segments in place, so that sizes fall by halves towards the end and their number
        stays small.
        """
        count, size = 1, chain[-1].size
        while count < len(chain) and chain[-count - 1].size < min(2 * size, _LARGEST_SEGMENT - size):
            size += chain[-count - 1].size
            count += 1
        if count > 1:
            files = [segment.files for segment in chain[-count:]]
            tables = {
                name: pl.concat(pl.read_parquet(part[name], glob=False) for part in files if name in part)
                for name in sorted({name for part in files for name in part})
            }
            chain[-count:] = [self._write(chain[-count].after, chain[-1].last, tables)]
        self._sweep(chain)

    def _sweep(self, chain: list[Segment]) -> None:
        """Remove what is no longer in the chain, once nobody can still be reading it."""
        used = {segment.folder for segment in chain}
        for folder in self.folder.iterdir():
            if folder in used:
                continue
            mark = folder / "unused"
            if not mark.exists():
                mark.touch()
            elif time.time() - mark.stat().st_mtime > _KEEP_MERGED_S:
                shutil.rmtree(folder, ignore_errors=True)
