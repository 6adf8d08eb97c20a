"""A change of access and its event are committed together, on either database."""

import json

import pytest

from api.access import Access, Grant, password_hash
from ledger.book import Book
from ledger.errors import NotFoundError


def test_access_and_its_events_are_written_together_or_not_at_all(on_each_database):
    desk = on_each_database.init()
    desk.json("token", "create", "scale", "--role", "gauger", "--author", "works")
    desk.json("token", "revoke", "scale", "--author", "office")
    with Book.open(desk.book) as book:
        access = Access(book)
        with pytest.raises(NotFoundError):
            access.grant([Grant("new", "admin", password_hash("x" * 12)), Grant("nobody", "admin")], "office")
        assert access.listed("password") == access.listed("token") == []
        events = [
            json.loads(body) for page in book.store.pages(1, book.store.head()) for body in page["body"]
        ]
    assert [(each["kind"], each["author"], each["name"], each["credential"]) for each in events] == [
        ("access_granted", "works", "scale", "token"),
        ("access_revoked", "office", "scale", "token"),
    ]
