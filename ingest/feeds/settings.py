"""The keys of a feed, under [feeds.NAME] in service.toml. See docs/feeds.md."""

import re
from datetime import date
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, StringConstraints, model_validator

from ingest.layouts.model import Layout
from ledger.site.site import TimeZone
from ledger.site.types import Duration, Name, StrictModel, duration_us

FeedName = Annotated[str, StringConstraints(pattern=r"^\w[\w-]{0,59}$")]
_Variable = Annotated[str, StringConstraints(pattern=r"^[A-Za-z_][A-Za-z0-9_]*$")]
_QUOTED_OR_COMMENT = re.compile(r"""'[^']*'|"[^"]*"|--[^\n]*|/\*.*?\*/""", re.DOTALL)


def _one_select(query: str) -> str:
    bare = _QUOTED_OR_COMMENT.sub(" ", query).strip().rstrip("; \n")
    # Not every database has read-only transactions.
    writes = re.search(r"\b(into|delete\s+from|update\s+\S+\s+set)\b", bare, re.IGNORECASE)
    if ";" in bare or writes or not re.match(r"[\s(]*(select|with)\b", bare, re.IGNORECASE):
        raise ValueError("expected one SELECT, which only reads")
    return query


def _at_least_a_minute(every: str) -> str:
    if not duration_us("1 min") <= duration_us(every) <= duration_us("1 d"):
        raise ValueError('expected between "1 min" and "1 d"')
    return every


class BaseFeed(StrictModel):
    """What every feed has. A key that ends in `_env` names the environment variable that holds the value."""

    url: str | None = None
    url_env: _Variable | None = None
    password_env: _Variable | None = None
    timeout: Duration = "1 min"
    # The nightly job reads no day before `since`, and reads a day again for no longer than `reread`.
    since: date | None = None
    reread: Duration = "62 d"

    @model_validator(mode="after")
    def _has_one_address(self) -> Self:
        if (self.url is None) == (self.url_env is None):
            raise ValueError("expected either url or url_env")
        return self

    @property
    def timeout_s(self) -> float:
        """How long to wait for one answer."""
        return max(duration_us(self.timeout) / 1e6, 1)


class SqlFeed(BaseFeed):
    """A query on another system's database. `layout` is a saved layout's name, or a layout's keys."""

    kind: Literal["sql"]
    query: Annotated[str, AfterValidator(_one_select)]
    timezone: TimeZone | None = None
    layout: Name | Layout | None = None


class HistorianFeed(BaseFeed):
    """A historian's tags, each with the instrument and reading that it stands for, such as "T-1 level_mm"."""

    tags: Annotated[dict[str, Name], Field(min_length=1)]
    every: Annotated[Duration, AfterValidator(_at_least_a_minute)] = "1 h"
    # How far apart two samples may be for a straight line between them to count.
    interpolate: Duration | None = None
    # How long a silence between two good samples is taken to mean no change, however great the step after it.
    hold: Duration = "0 s"
    user: Name | None = None

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if len(set(self.tags.values())) < len(self.tags):
            raise ValueError("two tags stand for the same reading")
        if (self.user is None) != (self.password_env is None):
            raise ValueError("expected user and password_env together")
        return self


class OpcUaFeed(HistorianFeed):
    """An OPC UA server's history. The files are relative to the book's folder."""

    kind: Literal["opcua"]
    security: Literal["encrypt", "sign", "none"] = "encrypt"
    policy: Literal["Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss"] = "Basic256Sha256"
    server_certificate: str | None = None
    certificate: str | None = None
    private_key: str | None = None
    private_key_password_env: _Variable | None = None


class PiFeed(HistorianFeed):
    """A PI Web API. `server` is the data archive of the tags that are not whole paths."""

    kind: Literal["pi"]
    security: Literal["tls", "none"] = "tls"
    server: Name | None = None
    token_env: _Variable | None = None
    ca_certificate: str | None = None


Feed = Annotated[SqlFeed | OpcUaFeed | PiFeed, Field(discriminator="kind")]
