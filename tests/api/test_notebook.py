from datetime import date

import pytest

from api.notebook import RefusedError, open_book


@pytest.mark.long
def test_frames_have_the_commands_figures_and_stay_at_one_position(desk):
    desk.harbour().findings(2, 3)
    days = "2026-03-02", date(2026, 3, 3)
    with open_book(desk.book) as book:
        before = desk.balance(2, 3)
        desk.json("void", "document", "INV-412", "--reason", "a test")
        assert book.balances(*days).select("scope", "loss_kg").rows() == [
            (scope, row["loss_kg"]) for scope, row in before.items()
        ]
        assert book.balances(*days, daily=True).filter(scope="site")["loss_kg"].sum() == pytest.approx(
            before["site"]["loss_kg"]
        )
        assert "INV-412" in book.quantities(*days)["ref"]
        assert book.movements(*days)["movement"].unique().to_list() == ["RAIL-7"]
        assert "FM-1" in book.flows(*days)["stream"]
        assert book.losses(*days)["mass_kg"][0] == before["site"]["loss_kg"]
        assert book.findings().filter(severity="alarm")["scope"].to_list() == ["tank:T-1"]
        with pytest.raises(RefusedError, match="not a day"):
            book.balances("March", "April")
    with open_book(desk.book, as_of=1) as book:
        assert (book.position, book.quantities(*days).height) == (1, 0)
    with pytest.raises(RefusedError, match="no position 999"):
        open_book(desk.book, as_of=999)
