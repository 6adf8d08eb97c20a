"""Sends word by e-mail and webhook. A message is queued once, whoever asks, and is retried until it goes."""

import json
import logging
from http.client import HTTPException
from typing import Any

from sqlalchemy import BigInteger, case, literal
from sqlmodel import Field, SQLModel, col, select

from api.nightly.channels import post, recipients, send_email
from api.nightly.settings import Email, ServiceSettings
from api.service_tables import SideTables
from ledger.book import Book
from ledger.events.times import HOUR_US

log = logging.getLogger("gaugebook.nightly")

_FIRST_RETRY_US = HOUR_US // 12
_LONGEST_RETRY_US = 6 * HOUR_US
_MOST_DOUBLINGS = 10
# Another server may have begun its pass this much later than ours.
_CLOCKS_DIFFER_US = HOUR_US


class Message(SQLModel, table=True):
    """A message for one channel, "email" or "webhook". `due_us` is the time of its next try.

    `body` is JSON. For mail that only some have taken, its member `delivered_to` lists them.
    """

    __tablename__ = "outbox"

    key: str = Field(primary_key=True)
    channel: str = Field(primary_key=True)
    body: str
    attempts: int = 0
    # Blank once it has been sent.
    due_us: int | None = Field(sa_type=BigInteger, index=True)


class Outbox:
    """The queue of messages. It is kept in the book's database, so that all servers share it."""

    def __init__(self, book: Book, settings: ServiceSettings) -> None:
        self._tables = SideTables(book, Message)
        self._channels = {name: where for name in ("email", "webhook") if (where := getattr(settings, name))}

    def queue(self, key: str, subject: str, text: str, now_us: int, **more: Any) -> None:
        """Queue a message on every channel that is set up. A `key` that has been queued before is passed over."""
        with self._tables.reading() as session:
            if all(session.get(Message, (key, channel)) for channel in self._channels):
                return
        body = json.dumps({"id": key, "subject": subject, "text": text, **more}, default=str)
        with self._tables.writing() as session:
            for channel in self._channels:
                if not session.get(Message, (key, channel)):
                    session.add(Message(key=key, channel=channel, body=body, due_us=now_us))

    def deliver(self, now_us: int) -> tuple[int, int]:
        """Send the messages that are due, and return how many were sent and how many still wait."""
        sent = 0
        for channel, destination in self._channels.items():
            while message := self._claim(channel, now_us):
                body, refused = json.loads(message.body), {}
                try:
                    if isinstance(destination, Email):
                        refused = _mail_to_the_rest(destination, body)
                    else:
                        post(destination, body)
                except (OSError, HTTPException, ValueError) as error:
                    log.warning(
                        "a message was not delivered", extra={"channel": channel, "cause": str(error)}
                    )
                    break  # the rest would each wait for the same timeout
                with self._tables.writing() as session:
                    stored = session.get_one(Message, (message.key, channel))
                    stored.body, stored.due_us = json.dumps(body), stored.due_us if refused else None
                if refused:
                    log.warning("a message was refused for some recipients", extra={"refused": refused})
                sent += not refused
        with self._tables.reading() as session:
            waiting = select(Message.key).where(
                col(Message.due_us).is_not(None), col(Message.channel).in_(self._channels)
            )
            return sent, len(session.exec(waiting).all())

    def _claim(self, channel: str, now_us: int) -> Message | None:
        """Return the channel's next due message, or None.

        Its next try is put off before this one starts, so that no other server sends it meanwhile.
        """
        due_us = col(Message.due_us)
        # A try lies further ahead than it can have been put off only if the clock has since been set back.
        put_off_us = case(
            *(
                (col(Message.attempts) == n, literal(_pause_us(n), BigInteger))
                for n in range(_MOST_DOUBLINGS)
            ),
            else_=literal(_LONGEST_RETRY_US, BigInteger),
        )
        is_due = (due_us <= now_us) | (due_us - put_off_us > now_us + _CLOCKS_DIFFER_US)
        due = select(Message).where(col(Message.channel) == channel, is_due)
        with self._tables.writing() as session:
            message = session.exec(due.order_by(col(Message.due_us), col(Message.key))).first()
            if message:
                message.attempts += 1
                message.due_us = now_us + _pause_us(message.attempts)
            return message


def _pause_us(attempts: int) -> int:
    """Return how long a message waits after so many tries."""
    return attempts and min(_FIRST_RETRY_US << min(attempts - 1, _MOST_DOUBLINGS), _LONGEST_RETRY_US)


def _mail_to_the_rest(email: Email, body: dict[str, Any]) -> dict[str, str]:
    """Mail those who lack the message, note in `body` who has it now, and return the refusals.

    A lasting refusal is tried again too, so that the message still arrives once a mistyped address is put right.
    """
    delivered = body.setdefault("delivered_to", [])
    rest = [address for address in recipients(email) if address not in delivered]
    refused = send_email(email, body, rest) if rest else {}
    delivered += [address for address in rest if address not in refused]
    return refused
