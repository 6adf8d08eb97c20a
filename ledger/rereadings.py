"""Files that were imported before, and are now read another way. The two readings never stand side by side."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import polars as pl

from ledger.errors import Problem
from ledger.events.administrative import MeasurementVoided
from ledger.events.checks import Batch
from ledger.imports import Import, imports, measurements_of
from ledger.remedies import Action, Remedy
from ledger.store.log import Writer

col = pl.col


class EarlierReading(NamedTuple):
    """The part of an import that read the same sheets, and the `key` and `row` of what it alone has in the books."""

    imported: Import
    file: str
    stale: pl.DataFrame
    # Whether the new reading takes other measurements from the same rows, and does not merely leave rows out.
    is_doubled: bool

    @property
    def problem(self) -> Problem:
        """The refusal of the new reading."""
        return Problem(
            f"this very file is in the books as import {self.imported.id}, read another way: row "
            f"{self.stale['row'][0]} gave {' '.join(self.stale['key'][0].split('|')).strip()}. Both would count",
            self.file,
            remedies=(
                Remedy(Action.AMEND, "to replace that reading"),
                Remedy(Action.DISTINCT, "if the file really stands for other measurements too"),
            ),
        )


def earlier_readings(writer: Writer, batches: Sequence[Batch]) -> Iterator[EarlierReading]:
    """Yield each import of the same bytes that has measurements in force which these batches do not give."""
    for sha256 in dict.fromkeys(filter(None, (batch.provenance.get("sha256") for batch in batches))):
        standing = [each for each in imports(writer, writer.position, sha256) if not each.withdrawal]
        own = [batch for batch in batches if standing and batch.provenance.get("sha256") == sha256]
        for imported in standing:
            sheets = {batch.provenance.get("sheet") for batch in own}
            if parts := [part for part in imported.parts if part.sheet in sheets]:
                yield from _compared(writer, Import(parts, None), own)


def _compared(writer: Writer, imported: Import, batches: Sequence[Batch]) -> Iterator[EarlierReading]:
    now = pl.concat(
        batch.rows.select("row", batch.kind.key, sheet=pl.lit(batch.provenance.get("sheet") or ""))
        for batch in batches
    )
    before = measurements_of(writer, imported)
    stale = before.join(now, on="key", how="anti", maintain_order="left")
    stale = stale.join(keys_in_force(writer, stale["key"]), on="key", how="semi", maintain_order="left")
    if stale.height and before.join(now, on=["sheet", "row"], how="semi").height:
        doubled = stale.join(now, on=["sheet", "row"], how="semi", maintain_order="left")
        shown = pl.concat([doubled, stale]).unique("key", maintain_order=True)
        yield EarlierReading(imported, str(batches[0].provenance["file"]), shown, bool(doubled.height))


def keys_in_force(writer: Writer, keys: pl.Series) -> pl.DataFrame:
    """Return the `key` of each of these measurements that has not been voided."""
    newest = writer.filed_under(keys).unique("key", keep="last", maintain_order=True)
    return newest.filter(col("kind") != MeasurementVoided.kind).select("key")
