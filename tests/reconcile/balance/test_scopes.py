"""Scopes and verdicts, to and from their text."""

import polars as pl
import pytest

from ledger.errors import NotFoundError
from reconcile.balance.scopes import SITE, Scope, ScopeKind, Verdict, is_partial_verdict, scope_row

SCOPES = {
    "site": SITE,
    "tank:T:1": Scope.tank("T:1"),
    "unit:CDU": Scope.unit("CDU"),
    "product:jet": Scope.product("jet"),
}
ROWS = pl.DataFrame({"scope": list(SCOPES)})


@pytest.mark.parametrize(("text", "scope"), SCOPES.items())
def test_a_scope_is_read_printed_and_found(text, scope):
    assert (Scope.parse(text), str(scope)) == (scope, text)
    assert ROWS.filter(scope.kind.matches())["scope"].to_list() == [text]
    assert scope_row(ROWS, scope) == scope_row(ROWS, text) == list(SCOPES).index(text)


@pytest.mark.parametrize("text", ["", "tank", "tank:", "site:A", "meter:FM-1"])
def test_other_text_is_no_scope(text):
    with pytest.raises(ValueError, match="tank:ID"):
        Scope.parse(text)
    with pytest.raises(NotFoundError):
        scope_row(ROWS, text)


def test_a_column_of_ids_becomes_scopes():
    assert pl.DataFrame({"id": ["A"]}).select(ScopeKind.TANK.scope_of("id")).item() == "tank:A"


@pytest.mark.parametrize(
    ("stored", "coarse", "unchecked_parts", "shown", "partial"),
    [
        ("ok", False, [], Verdict.OK, False),
        ("ok", True, [], Verdict.INCONCLUSIVE, False),
        ("loss", True, [], Verdict.LOSS, False),
        ("gain", False, ["tank:A"], Verdict.GAIN, True),
        ("unchecked", True, ["tank:A"], Verdict.UNCHECKED, False),
    ],
)
def test_only_an_ok_balance_can_be_inconclusive(stored, coarse, unchecked_parts, shown, partial):
    row = {"verdict": stored, "inconclusive": coarse, "unchecked_parts": unchecked_parts}
    assert (Verdict.of(row), is_partial_verdict(row)) == (shown, partial)
