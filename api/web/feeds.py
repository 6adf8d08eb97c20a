"""The health of the feeds: when each last answered, what it held back, and which voids it proposes."""

from fastapi import APIRouter, Response

from api.nightly.feed_health import MOST_GAPS, HealthRecords
from api.nightly.settings import read_settings
from api.web.context import ROWS_ON_A_PAGE, Page
from ledger.errors import ConflictError
from ledger.events.times import DAY_US, to_datetime, to_us
from ledger.references import latest_version
from ledger.store.log import Log

router = APIRouter()


def _is_in_force(log: Log, position: int) -> bool:
    try:
        latest_version(log, position)
    except ConflictError:
        return False
    return True


@router.get("/feeds")
def feeds(page: Page) -> Response:
    """Show each feed's last pull. Every role reads the page, so it shows no URL and no query."""
    book, now_us, shown = page.service.book, to_us(page.service.clock()), []
    for name, feed in read_settings(book.folder).feeds.items():
        health = HealthRecords(book).of(name)
        pulled = health.pulled if health else None
        state: str = health.state if health else "never pulled"
        # An old success says nothing of today.
        if health and state == "ok" and now_us - health.tried_us > DAY_US:
            state = "not pulled for over a day"
        proposed = pulled.proposed_voids if pulled else []
        shown.append(
            {
                "name": name,
                "kind": {"sql": "SQL", "opcua": "OPC UA", "pi": "PI Web API"}[feed.kind],
                "state": state,
                "health": health,
                "pulled": pulled,
                "more_proposed": len(proposed[ROWS_ON_A_PAGE:]),
                "proposed": [
                    each for each in proposed[:ROWS_ON_A_PAGE] if _is_in_force(book.store, each["position"])
                ],
            }
        )
    return page.show("feeds", feeds=shown, moment=to_datetime, most=ROWS_ON_A_PAGE // 4, most_gaps=MOST_GAPS)
