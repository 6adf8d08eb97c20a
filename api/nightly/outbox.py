"""Sends word by e-mail and webhook. A message is queued once, whoever asks, and is retried until it goes."""

import json
import logging
import os
import smtplib
import ssl
import urllib.error
import urllib.request
from email.message import EmailMessage
from email.utils import formatdate, make_msgid
from http.client import HTTPException
from typing import Any

from sqlalchemy import BigInteger
from sqlmodel import Field, SQLModel, col, select

from api.nightly.settings import Email, ServiceSettings, Webhook
from api.service_tables import SideTables
from ledger.book import Book
from ledger.events.times import HOUR_US

log = logging.getLogger("gaugebook.nightly")

_TIMEOUT_S = 20
_FIRST_RETRY_US = HOUR_US // 12
_LONGEST_RETRY_US = 6 * HOUR_US


class Message(SQLModel, table=True):
    """A message for one channel, "email" or "webhook". `body` is JSON, and `due_us` the time of its next try."""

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
                try:
                    if isinstance(destination, Email):
                        _send_email(destination, json.loads(message.body))
                    else:
                        _post(destination, message.body)
                except (OSError, HTTPException, ValueError) as error:
                    log.warning(
                        "a message was not delivered", extra={"channel": channel, "cause": str(error)}
                    )
                    break  # the rest would each wait for the same timeout
                with self._tables.writing() as session:
                    session.get_one(Message, (message.key, channel)).due_us = None
                sent += 1
        with self._tables.reading() as session:
            waiting = select(Message.key).where(
                col(Message.due_us).is_not(None), col(Message.channel).in_(self._channels)
            )
            return sent, len(session.exec(waiting).all())

    def _claim(self, channel: str, now_us: int) -> Message | None:
        """Return the channel's next due message, or None.

        Its next try is put off before this one starts, so that no other server sends it meanwhile.
        """
        due = select(Message).where(col(Message.channel) == channel, col(Message.due_us) <= now_us)
        with self._tables.writing() as session:
            message = session.exec(due.order_by(col(Message.due_us), col(Message.key))).first()
            if message:
                message.due_us = now_us + min(_FIRST_RETRY_US << min(message.attempts, 10), _LONGEST_RETRY_US)
                message.attempts += 1
            return message


def _send_email(email: Email, body: dict[str, Any]) -> None:
    message = EmailMessage()
    message["Subject"] = " ".join(body["subject"].split())
    message["From"], message["To"] = email.sender, ", ".join(email.to)
    message["Date"], message["Message-ID"] = (
        formatdate(),
        make_msgid(domain=email.sender.rpartition("@")[2].strip(">")),
    )
    message.set_content(body["text"])
    context = ssl.create_default_context()
    with (
        smtplib.SMTP_SSL(email.server, email.port, "localhost", timeout=_TIMEOUT_S, context=context)
        if email.security == "tls"
        else smtplib.SMTP(email.server, email.port, "localhost", timeout=_TIMEOUT_S)
    ) as server:
        if email.security == "starttls":
            server.starttls(context=context)
        if email.user:
            server.login(email.user, os.environ.get("GAUGEBOOK_SMTP_PASSWORD", ""))
        server.send_message(message)


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """Treats a redirect as a failure: a redirected POST arrives as an empty GET, which would pass for a delivery."""

    def redirect_request(self, *_: Any) -> None:
        """Return None, which makes urllib raise the redirect as an error."""
        return


def _post(webhook: Webhook, body: str) -> None:
    request = urllib.request.Request(webhook.url, body.encode(), {"Content-Type": "application/json"})
    try:
        urllib.request.build_opener(_NoRedirects).open(request, timeout=_TIMEOUT_S).close()
    except urllib.error.HTTPError as error:
        error.close()
        raise
