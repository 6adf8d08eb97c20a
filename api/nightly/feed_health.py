"""How each feed last fared. It is kept beside the ledger, so that all servers share it, and losing it loses no row."""

import json
from dataclasses import asdict, replace
from typing import Literal

from sqlalchemy import BigInteger
from sqlmodel import Field, SQLModel

from api.service_tables import SideTables
from ingest.feeds.pull import Pulled
from ledger.book import Book

# A dead tag has a gap at every reading of the open period.
MOST_GAPS = 1000


class FeedHealth(SQLModel, table=True):
    """A feed's last pull, as JSON in `outcome`, and what the nightly job remembers of earlier ones."""

    __tablename__ = "feed_health"

    feed: str = Field(primary_key=True)
    outcome: str
    tried_us: int = Field(sa_type=BigInteger)
    answered_us: int | None = Field(default=None, sa_type=BigInteger)
    failing_since_us: int | None = Field(default=None, sa_type=BigInteger)
    # When the nightly job last read the feed whole, and how long that took.
    caught_up_us: int | None = Field(default=None, sa_type=BigInteger)
    took_s: float = 0
    # A JSON list: the digests of the matters of which word has been sent.
    told: str = "[]"

    @property
    def pulled(self) -> Pulled:
        """The last pull's outcome."""
        return Pulled(**json.loads(self.outcome))

    @property
    def state(self) -> Literal["down", "needs attention", "ok"]:
        """The last pull, in a word or two."""
        pulled = self.pulled
        if pulled.failures:
            return "down"
        return "needs attention" if pulled.warnings or pulled.held_back or pulled.proposed_voids else "ok"


class HealthRecords:
    """The health of a book's feeds."""

    def __init__(self, book: Book) -> None:
        self._tables = SideTables(book, FeedHealth)

    def of(self, feed: str) -> FeedHealth | None:
        """Return the feed's health, or None if it has never been pulled."""
        with self._tables.reading() as session:
            return session.get(FeedHealth, feed)

    def note(self, pulled: Pulled, now_us: int, caught_up_in_s: float | None = None) -> FeedHealth:
        """Keep a pull's outcome, and return the feed's health. Only the nightly job's pulls catch up."""
        with self._tables.writing() as session:
            health = session.get(FeedHealth, pulled.feed) or FeedHealth(
                feed=pulled.feed, outcome="", tried_us=0
            )
            health.outcome, health.tried_us = (
                json.dumps(asdict(replace(pulled, gaps=pulled.gaps[:MOST_GAPS]))),
                now_us,
            )
            if pulled.failures:
                health.failing_since_us = health.failing_since_us or now_us
            else:
                health.answered_us, health.failing_since_us = now_us, None
                if caught_up_in_s is not None:
                    health.caught_up_us, health.took_s = now_us, caught_up_in_s
            session.add(health)
        return health

    def note_told(self, feed: str, digests: list[str]) -> None:
        """Keep which matters have been told."""
        with self._tables.writing() as session:
            session.get_one(FeedHealth, feed).told = json.dumps(digests)
