"""A feed's secrets: read from the environment, and kept out of every message."""

import os
import re
from urllib.parse import quote, unquote, unquote_plus

from ingest.feeds.replies import FeedError
from ingest.feeds.settings import BaseFeed

_IN_ADDRESS = (
    re.compile(r"://[^:/@]*:(.+)@"),
    re.compile(r"(?:password|passwd|pwd|token|secret|key)=([^&;]+)", re.IGNORECASE),
)


def from_environment(variable: str) -> str:
    """Return the variable's value. Raises FeedError if it has none."""
    if not (value := os.environ.get(variable)):
        raise FeedError(f"the environment variable {variable} is not set")
    return value


def address_of(feed: BaseFeed) -> str:
    """Return the feed's URL, which may hold a password."""
    return from_environment(feed.url_env) if feed.url_env else str(feed.url)


def scrubbed(text: str, feed: BaseFeed) -> str:
    """Return the text as one line, with stars for each of the feed's secrets. Drivers quote what they were given."""
    secrets = {os.environ.get(value, "") for key, value in feed if key.endswith("_env") and value}
    address = os.environ.get(feed.url_env, "") if feed.url_env else str(feed.url)
    for pattern in _IN_ADDRESS:
        found = pattern.findall(address) + pattern.findall(unquote_plus(address))
        # A driver takes what follows an unescaped @ in a password for the host.
        secrets.update(found, *(each.split("@") for each in found))
    forms = {
        form for each in secrets for form in (each, unquote(each), quote(each, safe=""), repr(each)[1:-1])
    }
    for secret in sorted(filter(None, forms), key=len, reverse=True):
        text = text.replace(secret, "***")
    return " ".join(text.split())
