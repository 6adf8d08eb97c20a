"""The service's own settings, from service.toml in the book's folder.

They are not site facts: they name hosts and secret addresses, which do not belong in a ledger that every role reads.
"""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import AfterValidator, Field, ValidationError

from ingest.files.grid import read_bytes
from ingest.files.toml_files import read_toml
from ledger.errors import Problem, RefusedError
from ledger.site.types import Duration, Name, StrictModel, duration_us

FILE = "service.toml"


def _web_address(url: str) -> str:
    if not url.startswith(("http://", "https://")):
        raise ValueError("expected an address that starts with https:// or http://")
    return url


class Email(StrictModel):
    """The mail server and the addresses. The password, if the server wants one, is in GAUGEBOOK_SMTP_PASSWORD."""

    server: Name
    port: int | None = None  # 465 for tls, else 587
    security: Literal["starttls", "tls", "none"] = "starttls"
    user: Name | None = None
    hello: Name | None = None  # the name that this host gives in EHLO
    sender: Name = Field(alias="from")
    to: Annotated[tuple[Name, ...], Field(min_length=1)]


class Webhook(StrictModel):
    """The address to which each message is posted as JSON."""

    url: Annotated[str, AfterValidator(_web_address)]
    format: Literal["json", "slack", "teams"] | None = None


class ServiceSettings(StrictModel):
    """The keys of service.toml. The folders `inbox` and `reports` are relative to the book's."""

    inbox: str = "inbox"
    reports: str = "reports"
    # How long a file must have stood still, and how long after its dips a day waits for late files.
    settle: Duration = "1 min"
    wait: Duration = "30 min"
    overdue: Duration = "6 h"
    email: Email | None = None
    webhook: Webhook | None = None

    @property
    def wait_us(self) -> int:
        """How long a day waits for late files once its closing dips are due."""
        return duration_us(self.wait)


def read_settings(folder: Path) -> ServiceSettings:
    """Return the settings in a book's folder, or the defaults if it has no service.toml. Refuses a faulty file."""
    path = folder / FILE
    try:
        return ServiceSettings.model_validate(read_toml(read_bytes(path), FILE) if path.exists() else {})
    except ValidationError as error:
        problems = (
            Problem(fault["msg"], FILE, column=".".join(map(str, fault["loc"]))) for fault in error.errors()
        )
        raise RefusedError(f"{FILE} was refused.", problems) from error
