"""Postings and balances have the declared columns."""

import pytest

from fixtures.simulation.spread import FIRST, LAST
from fixtures.simulation.terminal import terminal
from fixtures.simulation.tidy_refinery import tidy_refinery
from reconcile.balance import schemas
from reconcile.balance.balances import balance, summary_balance
from reconcile.balance.periods import Periods
from reconcile.balance.postings import LOSS_SIGNS
from reconcile.balance.scopes import Scope
from tests.books import simulated_book


@pytest.mark.parametrize("site", [tidy_refinery, terminal])
@pytest.mark.long
def test_frames_have_the_declared_columns(tmp_path, site):
    plant = site(FIRST, LAST, 3)
    with simulated_book(plant, tmp_path) as book:
        daily = balance(book.at(), Periods.daily(plant.calendar, FIRST, LAST))
        before_any_reading = summary_balance(book.at(), Periods((0, 1)))
    for balances in (daily, before_any_reading):
        postings, rows = balances.postings, balances.rows
        assert dict(postings.entries.schema) == schemas.ENTRY
        assert dict(postings.legs.schema) == schemas.LEG
        assert dict(postings.terms.schema) == schemas.TERM
        assert dict(postings.holdings.schema) == schemas.HOLDING
        assert dict(rows.schema) == schemas.BALANCE
        assert set(postings.entries["line"]) <= set(LOSS_SIGNS)
        assert rows["unchecked"].is_null().equals(rows["unchecked_code"].is_null())
        assert [Scope.parse(scope).is_node for scope in rows["scope"]] == rows["node"].is_not_null().to_list()
