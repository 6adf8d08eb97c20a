"""Collects the doubts about readings that do have a mass."""

import polars as pl

from ledger.frames import Reasons
from ledger.metrology.arrays import Ints
from ledger.projections.schemas import NoticeCode


class Notices:
    """At most one notice for each row of a frame, as a text and a code. The first one given for a row stands."""

    def __init__(self, rows: pl.DataFrame) -> None:
        """Start from the frame's own `notice` and `notice_code`, if it has them."""
        self._texts, self._codes = Reasons(rows, "notice"), Reasons(rows, "notice_code")

    def add(self, rows: Ints, text: str, code: NoticeCode = NoticeCode.METHOD_LIMIT) -> None:
        """Give the notice to those of the numbered rows that have none. The text reads on from "but"."""
        self._texts.add(rows, text)
        self._codes.add(rows, code.value)

    def take(self, other: "Notices") -> None:
        """Add the notices that another collector was given for the same rows."""
        self._texts.take(other._texts)
        self._codes.take(other._codes)

    @property
    def columns(self) -> list[pl.Series]:
        """The columns `notice` and `notice_code`."""
        return [self._texts.texts.alias("notice"), self._codes.texts.alias("notice_code")]
