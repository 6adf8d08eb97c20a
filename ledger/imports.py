"""The imports that a ledger holds, and which of them were withdrawn.

An import is what one file gave in one transaction. It has an event for each sheet and kind, and is known by the
position of the first.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import polars as pl

from ledger.errors import NotFoundError, Problem, RefusedError
from ledger.events.administrative import ImportWithdrawn, MeasurementsImported
from ledger.remedies import Action, Remedy
from ledger.store.log import Log

_LIST_THEM = Remedy(Action.RUN, "to list them", "imports")


@dataclass(frozen=True)
class Import:
    """A file's events of import, in ledger order, and its withdrawal if it has one."""

    parts: list[MeasurementsImported]
    withdrawal: ImportWithdrawn | None

    @property
    def id(self) -> int:
        """The position of its first event."""
        return self.parts[0].envelope.position

    @property
    def file(self) -> str | None:
        """The file's name; None for rows from a program or a form."""
        return self.parts[0].file

    @property
    def sources(self) -> list[int]:
        """The positions that its measurements give as their `source`."""
        return [part.envelope.position for part in self.parts]

    def as_document(self) -> dict[str, Any]:
        """Return the import as a JSON object."""
        first = self.parts[0]
        return {
            "import": self.id,
            "file": first.file,
            "sha256": first.sha256,
            "recorded": sum(part.events for part in self.parts),
            "kinds": list(dict.fromkeys(part.of_kind for part in self.parts)),
            "recorded_at": first.envelope.recorded_at,
            "author": first.envelope.author,
            "layout": first.layout,
            "voided": self.withdrawal is not None,
            "reason": self.withdrawal and self.withdrawal.reason,
        }


def _grouped(events: Iterable[MeasurementsImported], withdrawals: Iterable[ImportWithdrawn]) -> list[Import]:
    withdrawn = {source: each for each in withdrawals for source in each.sources}
    # Sheets that were withdrawn apart from the rest of their workbook count as an import of their own.
    by_file: dict[tuple[object, ...], Import] = {}
    for event in events:
        withdrawal = withdrawn.get(event.envelope.position)
        key = event.envelope.recorded_at, event.sha256, withdrawal and withdrawal.envelope.position
        by_file.setdefault(key, Import([], withdrawal)).parts.append(event)
    return list(by_file.values())


def imports(log: Log, position: int, sha256: str | None = None) -> list[Import]:
    """Return the imports of files, oldest first; or those whose hash begins with `sha256`."""
    prefix = MeasurementsImported.key_prefix()
    # Entries from forms and programs have no hash, so their keys sort before this range.
    stored = log.events_between(prefix + (sha256 or "0"), f"{prefix}{sha256 or ''}g", position)
    return _grouped(map(MeasurementsImported.from_stored, stored), log.read(ImportWithdrawn, position))


def find_import(log: Log, position: int, name: str) -> Import:
    """Return the import that its number, its file's name or the start of its hash names.

    A name or a hash stands for the one import of it that has not been withdrawn. Refuses if there is none, or several.
    """
    listed = imports(log, position)
    if found := [each for each in listed if name in map(str, each.sources)]:
        return found[0]
    found = [
        each
        for each in listed
        if each.file == name or (len(name) >= 8 and str(each.parts[0].sha256).startswith(name.lower()))
    ]
    if not found:
        raise NotFoundError(f"There is no import {name!r}.", remedies=[_LIST_THEM])
    standing = [each for each in found if not each.withdrawal] or found[-1:]
    if len(standing) > 1:
        raise RefusedError(
            f"{name} was imported {len(standing)} times. Give one of these numbers:",
            (Problem(f"{each.id}, at {each.parts[0].envelope.recorded_at}") for each in standing),
        )
    return standing[0]


def measurements_of(log: Log, imported: Import) -> pl.DataFrame:
    """Return the `key`, `sheet` and `row` of each measurement that an import recorded."""
    row = pl.col("body").str.json_decode(pl.Struct({"row": pl.Int64})).struct.unnest()
    return pl.concat(
        page.select("key", row, sheet=pl.lit(part.sheet or ""))
        for part in imported.parts
        for page in log.pages(part.envelope.position, part.envelope.position + part.events)
    )


class Withdrawals:
    """Tells which events belong to imports that were withdrawn, and which did the withdrawing."""

    def __init__(self, log: Log, position: int) -> None:
        events = log.read(ImportWithdrawn, position)
        self.sources = [source for event in events for source in event.sources]
        self._firsts = pl.Series([event.envelope.position for event in events], dtype=pl.Int64)
        self._lasts = pl.Series([0, *(event.envelope.position + event.events for event in events)])

    def made(self, position: pl.Expr) -> pl.Expr:
        """Return whether the event at each position is one of those that follow a withdrawal, and carry it out."""
        return position <= pl.lit(self._lasts).gather(pl.lit(self._firsts).search_sorted(position))
