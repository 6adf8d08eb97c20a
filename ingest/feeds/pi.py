"""Read recorded values from a PI Web API, by plain HTTP calls with absolute times in UTC."""

import json
import math
import ssl
import time
import urllib.error
import urllib.request
from base64 import b64encode
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from http import HTTPStatus
from http.client import HTTPException
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlencode, urlsplit

from ingest.feeds.historian import HistoryOf, TagError
from ingest.feeds.replies import FeedError, Window
from ingest.feeds.samples import Sample, TagHistory
from ingest.feeds.secrets import address_of, from_environment
from ingest.feeds.settings import PiFeed
from ledger.events.times import iso, to_datetime, to_us
from ledger.site.types import duration_us

_PAGE = 10_000
_PAUSES_S = (1, 2, 4)
# By default PI archives a live tag at least every 8 hours, and its compression promises a straight line between.
_LINE, _LINE_OF_STEPPED = "8.5 h", "70 min"


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """Follows no redirect, which would carry the credentials to another address."""

    def redirect_request(self, *_: Any, **__: Any) -> None:
        return None


class _PiWebApi:
    def __init__(self, feed: PiFeed, folder: Path) -> None:
        self._feed, self._headers = feed, {"Accept": "application/json", "Cache-Control": "no-cache"}
        url = urlsplit(address_of(feed))
        if url.scheme not in ("http", "https") or "@" in url.netloc or url.query:
            raise FeedError("expected a URL such as https://HOST/piwebapi, with no password in it")
        self._root = f"{url.scheme}://{url.netloc}{url.path.rstrip('/') or '/piwebapi'}"
        if feed.token_env:
            self._headers["Authorization"] = f"Bearer {from_environment(feed.token_env).strip()}"
        elif feed.password_env:
            pair = f"{feed.user}:{from_environment(feed.password_env)}"
            self._headers["Authorization"] = f"Basic {b64encode(pair.encode()).decode()}"
        if "Authorization" in self._headers and url.scheme == "http" and feed.security != "none":
            raise FeedError('http:// would show the credentials; use https://, or say security = "none"')
        tls = ssl.create_default_context(cafile=folder / feed.ca_certificate if feed.ca_certificate else None)
        self._opener = urllib.request.build_opener(_NoRedirects, urllib.request.HTTPSHandler(context=tls))

    def history(self, tag: str, window: Window, now_us: int) -> TagHistory:
        """Return the tag's recorded values in the window, and the one on either side."""
        server = self._feed.server
        point = self._get(tag, "points", path=f"\\\\{server}\\{tag}" if server and tag[:1] != "\\" else tag)
        if "WebId" not in point:
            raise TagError(f"the server gave no WebId for {tag}")
        stream, start_us = f"streams/{quote(point['WebId'], safe='')}/recorded", window.after_us
        samples, unit = list[Sample](), point.get("EngineeringUnits") or ""
        # A reply that was cut short does not say so. Only a page that brings nothing later is the last.
        while True:
            times = {"startTime": iso(to_datetime(start_us)), "endTime": iso(to_datetime(window.until_us))}
            items = self._get(tag, stream, **times, maxCount=_PAGE, boundaryType="Outside").get("Items")
            if not isinstance(items, list):
                raise TagError(f"the reply for {tag} has no Items")
            samples += (page := [_sample(tag, item) for item in items])
            unit = unit or next(
                (each["UnitsAbbreviation"] for each in items if each.get("UnitsAbbreviation")), ""
            )
            last_us = max((each.time_us for each in page), default=start_us)
            if last_us <= start_us and len(page) >= _PAGE:
                raise TagError(f"{tag} has more values at {times['startTime']} than one reply holds")
            if last_us <= start_us or last_us > window.until_us:
                break
            start_us = last_us
        stepped = bool(point.get("Step"))
        line_us = duration_us(self._feed.interpolate or (_LINE_OF_STEPPED if stepped else _LINE))
        past = (each for each in samples if each.time_us <= now_us)
        return TagHistory(past, stepped, line_us, duration_us(self._feed.hold), unit)

    def _get(self, tag: str, route: str, **query: object) -> dict[str, Any]:
        """Return a whole reply. Asks again, a little later, if the server says that it is busy."""
        request = urllib.request.Request(
            f"{self._root}/{route}?{urlencode(query, quote_via=quote)}", None, self._headers
        )
        pauses_s = iter(_PAUSES_S)
        while True:
            try:
                with self._opener.open(request, timeout=self._feed.timeout_s) as response:
                    document = json.loads(response.read())
                break
            except urllib.error.HTTPError as error:
                error.close()
                if error.code == HTTPStatus.TOO_MANY_REQUESTS and (pause_s := next(pauses_s, None)):
                    time.sleep(pause_s)
                    continue
                of_tag = error.code in (HTTPStatus.BAD_REQUEST, HTTPStatus.NOT_FOUND, HTTPStatus.GONE)
                raise (TagError if of_tag else FeedError)(
                    f"the server answered {error.code} {error.reason} for {tag}"
                ) from None
            except (OSError, HTTPException) as error:
                raise FeedError(
                    f"no whole answer from the server: {getattr(error, 'reason', error)}"
                ) from None
            except ValueError:
                raise FeedError("the server's answer is not whole JSON") from None
        if not isinstance(document, dict):
            raise FeedError("the server's answer is not that of a PI Web API")
        if errors := document.get("WebException") or document.get("Errors"):
            raise TagError(f"the reply for {tag} broke off: {json.dumps(errors)[:300]}")
        return document


def _sample(tag: str, item: dict[str, Any]) -> Sample:
    """Return an item as a sample. A digital state has a number too, which is no reading."""
    if errors := item.get("Errors") or item.get("WebException"):
        raise TagError(f"the reply for {tag} is partial: {json.dumps(errors)[:300]}")
    moment, value = datetime.fromisoformat(item["Timestamp"]), item.get("Value")
    if not moment.tzinfo:
        raise TagError(f"a time of {tag} has no zone: {item['Timestamp']}")
    if isinstance(value, dict):
        return Sample(to_us(moment), 0, str(value.get("Name") or "a digital state"))
    if not isinstance(value, int | float) or isinstance(value, bool) or not math.isfinite(value):
        return Sample(to_us(moment), 0, "no number")
    fault = (
        "not good" if item.get("Good") is not True else "questionable" if item.get("Questionable") else None
    )
    return Sample(to_us(moment), value, fault)


@contextmanager
def pi_history(feed: PiFeed, folder: Path) -> Iterator[HistoryOf]:
    """Yield the function that reads a tag's history."""
    yield _PiWebApi(feed, folder).history
