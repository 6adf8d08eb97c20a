"""Withdraws an import whole, so that the books are as if it had never been made."""

import json
from dataclasses import dataclass

import polars as pl

from ledger.errors import ConflictError
from ledger.events.administrative import ImportWithdrawn, MeasurementVoided
from ledger.events.encoding import decode, encode
from ledger.events.envelope import LINEAGE_MEMBERS
from ledger.events.measurements import KINDS
from ledger.imports import Import, Withdrawals, measurements_of
from ledger.store.log import Writer

col = pl.col

_LINKS = pl.Struct({"source": pl.Int64, "replaces": pl.Int64})


@dataclass(frozen=True)
class Withdrawn:
    """How many of an import's measurements were voided, went back to an earlier version, or had been changed since."""

    voided: int
    restored: int
    changed_since: int


def with_links(filed: pl.DataFrame) -> pl.DataFrame:
    """Return stored events with the `source` and `replaces` of each."""
    return filed.with_columns(col("body").str.json_decode(_LINKS).struct.unnest())


def forgetting_withdrawn(writer: Writer, filed: pl.DataFrame) -> tuple[pl.DataFrame, pl.Series]:
    """Return the filed events less the versions that a withdrawal has undone, and the keys that it left with none.

    A version that a person corrected or voided is not forgotten, so that reading its file again undoes nothing.
    """
    withdrawals = Withdrawals(writer, writer.position)
    if not withdrawals.sources or filed.is_empty():
        return filed, filed["key"].clear()
    is_undoing = withdrawals.made(col("position"))
    is_vacant = (is_undoing & (col("kind") == MeasurementVoided.kind)).last().over("key")
    is_undone = is_undoing.shift(-1).over("key") | is_vacant
    is_forgotten = (col("source").is_in(withdrawals.sources) & is_undone).fill_null(False)
    return with_links(filed).filter(~is_forgotten), filed.filter(is_vacant)["key"].unique()


def withdraw(writer: Writer, imported: Import, reason: str, dry_run: bool = False) -> Withdrawn:
    """Record the withdrawal of an import, and return its counts. Raises ConflictError if it has been withdrawn.

    What it corrected comes back. What someone has since corrected or voided stays as they left it.
    """
    if imported.withdrawal:
        at = imported.withdrawal.envelope.position
        raise ConflictError(f"Import {imported.id}, of {imported.file}, was voided at position {at}.")
    keys = measurements_of(writer, imported)["key"]
    withdrawals, filed = Withdrawals(writer, writer.position), with_links(writer.filed_under(keys))
    newest = filed.unique("key", keep="last", maintain_order=True)
    in_force = newest.filter(col("source").is_in(imported.sources)).select("key", replaces="position")
    is_gone = col("source").is_in([*imported.sources, *withdrawals.sources]).fill_null(False)
    earlier = (
        filed.filter(~is_gone, ~withdrawals.made(col("position")))
        .unique("key", keep="last")
        .filter(col("kind") != MeasurementVoided.kind)
    )
    undone = in_force.join(earlier.select("key", "kind", "body"), on="key", how="left", maintain_order="left")
    voids, restored = undone.filter(col("kind").is_null()), undone.drop_nulls("kind")
    if not dry_run:
        writer.record(ImportWithdrawn(sources=imported.sources, reason=reason, events=undone.height))
        members = pl.format(
            '{{"replaces":{},"reason":{}}}', "replaces", pl.lit(json.dumps(reason, ensure_ascii=False))
        )
        writer.append_many(voids, pl.lit(MeasurementVoided.kind), members)
        for (name,), part in restored.partition_by("kind", as_dict=True).items():
            kind = KINDS[name]
            rows = decode(kind, part["body"]).with_columns(
                part["key"], part["replaces"], reason=pl.lit(reason)
            )
            writer.append_many(rows, pl.lit(name), encode(rows, [*LINEAGE_MEMBERS, *kind.schema]))
    return Withdrawn(voids.height, restored.height, keys.n_unique() - undone.height)
