"""What a balance is drawn around (its scope), and what the balance concludes (its verdict).

Frames, JSON and stored runs hold both as text. `Scope` and `Verdict` are the way to make and read that text.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

import polars as pl

from ledger.errors import NotFoundError, one_of
from ledger.projections.schemas import Code
from ledger.site.renames import Renames

# Booked figures are rounded, so even exact instruments do not close to the gram.
ROUNDING_KG = 0.1


class ScopeKind(StrEnum):
    """The four things that have a balance."""

    SITE = "site"
    TANK = "tank"
    UNIT = "unit"
    PRODUCT = "product"

    def scope_of(self, ids: str | pl.Expr) -> pl.Expr:
        """Return an expression for the text of this kind's scopes, such as "tank:T-1", from a column of ids."""
        return pl.concat_str(pl.lit(f"{self}:"), ids)

    def matches(self, column: str = "scope") -> pl.Expr:
        """Return an expression that is true where a column of scopes holds one of this kind."""
        if self is ScopeKind.SITE:
            return pl.col(column) == self.value
        return pl.col(column).str.starts_with(f"{self}:")


@dataclass(frozen=True)
class Scope:
    """The whole site, or one tank, process unit or product. The site's `id` is empty.

    `str(scope)` is "site", "tank:T-1", "unit:CDU" or "product:diesel", and `Scope.parse` reads that back.
    """

    kind: ScopeKind
    id: str = ""

    @classmethod
    def parse(cls, text: str) -> "Scope":
        """Return the scope that the text names. Raises ValueError if it has none of the four forms.

        Whether the site has such a tank, unit or product is not checked: `scope_row` does that.
        """
        kind, _, name = text.partition(":")
        if text != ScopeKind.SITE and not (name and kind in _KINDS_WITH_ID):
            raise ValueError(f"{text!r} is not site, tank:ID, unit:ID or product:ID.")
        return cls(ScopeKind(kind), name)

    @classmethod
    def tank(cls, tank: str) -> "Scope":
        """Return the scope of a tank, whatever products it held."""
        return cls(ScopeKind.TANK, tank)

    @classmethod
    def unit(cls, unit: str) -> "Scope":
        """Return the scope of a process unit."""
        return cls(ScopeKind.UNIT, unit)

    @classmethod
    def product(cls, product: str) -> "Scope":
        """Return the scope of a product, over all the tanks that held it."""
        return cls(ScopeKind.PRODUCT, product)

    @property
    def is_node(self) -> bool:
        """Whether this is a tank or a unit. The balances of the site and of products are sums over nodes."""
        return self.kind in (ScopeKind.TANK, ScopeKind.UNIT)

    def __str__(self) -> str:
        return f"{self.kind}:{self.id}" if self.id else self.kind.value


_KINDS_WITH_ID = (ScopeKind.TANK, ScopeKind.UNIT, ScopeKind.PRODUCT)
SITE = Scope(ScopeKind.SITE)


def scope_row(rows: pl.DataFrame, scope: Scope | str) -> int:
    """Return the index of the scope's first row in `Balances.rows`, which is also its row in `Balances.errors`.

    The scope may be text as a user typed it. Raises NotFoundError, naming the likely choices, if there is no such row.
    """
    text, scopes = str(scope), rows["scope"]
    index = scopes.index_of(text)
    if index is None:
        raise NotFoundError(f"There is no scope {text!r} in this period; {one_of(text, scopes)}")
    return int(index)


class Verdict(Code):
    """What a balance says about its loss.

    The column and JSON member `verdict` hold only the first four. `Verdict.of` adds the fifth for a reader.
    """

    # The loss is within its expanded uncertainty.
    OK = "ok"
    # More product is missing, or surplus, than the instruments can explain.
    LOSS = "loss"
    GAIN = "gain"
    # A measurement is lacking, and whatever could be checked shows no loss or gain.
    UNCHECKED = "unchecked"
    # Within its uncertainty, but that is so wide that a loss which matters to the site could go unseen.
    INCONCLUSIVE = "inconclusive"

    @classmethod
    def of(cls, row: Mapping[str, Any]) -> "Verdict":
        """Return the verdict to give a reader for a row of balances: one too coarse to trust is not called ok."""
        verdict = cls(row["verdict"])
        if verdict is cls.OK and not row["unchecked_parts"] and row["inconclusive"]:
            return cls.INCONCLUSIVE
        return verdict


def is_partial_verdict(row: Mapping[str, Any]) -> bool:
    """Return whether a row is a loss or a gain although some of its tanks and units could not be checked."""
    return bool(row["unchecked_parts"]) and row["verdict"] != Verdict.UNCHECKED


def shares_envelope_verdict(row: Mapping[str, Any]) -> bool:
    """Return whether a row has no loss of its own, since its readings size its flows, while its envelope has one.

    Statements signed before there were envelopes lack those members.
    """
    is_beyond = row.get("envelope_verdict") in (Verdict.LOSS, Verdict.GAIN)
    return is_beyond and row["verdict"] == Verdict.OK and row["u_kg"] < ROUNDING_KG


def with_present_scopes(rows: Iterable[dict[str, Any]], renames: Renames) -> list[dict[str, Any]]:
    """Return rows that were recorded earlier, each with its `scope` under the id that it has now."""

    def present(scope: str) -> str:
        kind, colon, name = scope.partition(":")
        return kind + colon + renames.present_id([f"{kind}s"], name)

    return [row | {"scope": present(row["scope"])} for row in rows]
