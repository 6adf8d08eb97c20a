"""Read raw history from an OPC UA server. By default the link is signed and encrypted, to one known server."""

import asyncio
import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
from asyncua import ua
from asyncua.client.client import Client
from asyncua.common.node import Node
from asyncua.crypto import security_policies, uacrypto
from asyncua.ua.status_codes import StatusCodes
from asyncua.ua.uaerrors import UaError, UaStatusCodeError, UaStringParsingError
from cryptography import x509

from ingest.feeds.historian import HistoryOf, TagError
from ingest.feeds.replies import FeedError, Window
from ingest.feeds.samples import Sample, TagHistory
from ingest.feeds.secrets import address_of, from_environment
from ingest.feeds.settings import OpcUaFeed
from ledger.events.times import DAY_US, to_datetime, to_us
from ledger.site.types import duration_us

# Hourly samples come a little more or less than an hour apart.
_LINE = "70 min"
# The library's one second drops the link to a busy server.
_WATCHDOG_S = 60
# Two samples on either side of the window show how a silence there began and ended.
_OUTSIDE = 2
_LOOK_BACK_US = 3650 * DAY_US
_MODES = {"encrypt": ua.MessageSecurityMode.SignAndEncrypt, "sign": ua.MessageSecurityMode.Sign}

# Its warnings repeat the failure that is reported, with tracebacks and addresses.
logging.getLogger("asyncua").setLevel(logging.CRITICAL)


@contextmanager
def opcua_history(feed: OpcUaFeed, folder: Path) -> Iterator[HistoryOf]:
    """Connect, and yield the function that reads a node's history. Raises FeedError if the server cannot be had."""
    with asyncio.Runner() as runner:
        client = runner.run(_connected(feed, folder))
        try:
            yield lambda tag, window, now_us: runner.run(_history(client, feed, tag, window, now_us))
        finally:
            with suppress(Exception):
                runner.run(client.disconnect())


async def _connected(feed: OpcUaFeed, folder: Path) -> Client:
    url = urlsplit(address_of(feed))
    if url.scheme != "opc.tcp" or "@" in url.netloc:
        raise FeedError("expected a URL such as opc.tcp://HOST:4840, with no password in it")
    client = Client(url.geturl(), feed.timeout_s, _WATCHDOG_S)
    client.name = client.description = "Gaugebook"
    if feed.user and feed.password_env:
        client.set_user(feed.user)
        client.set_password(from_environment(feed.password_env))
    if feed.security != "none":
        await _secure(client, feed, folder)
    try:
        await client.connect()
    except (OSError, AssertionError, UaError) as error:
        # A server that cannot decrypt, or does not trust the client, may just hang up or fall silent.
        is_plain = (isinstance(error, OSError) and error.errno) or "BadUserAccessDenied" in str(error)
        hint = (
            ""
            if feed.security == "none" or is_plain
            else (
                ". Check that server_certificate is this server's, that it trusts certificate, "
                "and that it offers the policy"
            )
        )
        raise FeedError(f"cannot connect: {str(error) or type(error).__name__}{hint}") from None
    return client


async def _secure(client: Client, feed: OpcUaFeed, folder: Path) -> None:
    """Give the client its own certificate, and the only one that it will accept from the server."""
    if not (feed.certificate and feed.private_key and feed.server_certificate):
        raise FeedError(
            "a secure link needs the files certificate, private_key and server_certificate; "
            'to do without one, say security = "none"'
        )
    password = from_environment(feed.private_key_password_env) if feed.private_key_password_env else None
    try:
        own, key, pinned = (
            _key_file(folder / name) for name in (feed.certificate, feed.private_key, feed.server_certificate)
        )
        key.password = password
        certificate = await uacrypto.load_certificate(own.path_or_content, own.extension)
        # Servers refuse a client whose URI is not the one in its certificate.
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        client.application_uri = names.get_values_for_type(x509.UniformResourceIdentifier)[0]
        policy = getattr(security_policies, f"SecurityPolicy{feed.policy}")
        await client.set_security(policy, own, key, server_certificate=pinned, mode=_MODES[feed.security])
    except (x509.ExtensionNotFound, IndexError):
        raise FeedError(f"{feed.certificate} needs a URI among its subject's alternative names") from None
    except (OSError, ValueError, TypeError) as error:
        raise FeedError(f"a certificate or the key cannot be read: {error}") from None


def _key_file(path: Path) -> uacrypto.CertProperties:
    content = path.read_bytes()
    return uacrypto.CertProperties(content, "pem" if b"-----BEGIN" in content else "der")


async def _history(client: Client, feed: OpcUaFeed, tag: str, window: Window, now_us: int) -> TagHistory:
    try:
        node = client.get_node(tag)
        # Some servers give an empty history, and no error, for a node that does not exist.
        await node.read_browse_name()
        samples = await _read(node, window.after_us, window.after_us - _LOOK_BACK_US, _OUTSIDE)
        start_us = window.after_us
        # Servers differ on whether the end is included, and some cut a reply short without saying so. Only a read
        # that brings nothing later is the last.
        while start_us <= window.until_us:
            samples += (page := await _read(node, start_us, window.until_us + 1000))
            last_us = max((each.time_us for each in page), default=start_us)
            if last_us <= start_us:
                break
            start_us = last_us
        later = await _read(node, window.until_us, now_us + 1000, _OUTSIDE + 1)
        live = _sample(await node.read_data_value(raise_on_bad_status=False), now_us)
    except (UaStatusCodeError, UaStringParsingError) as error:
        raise TagError(f"{tag} cannot be read: {error}") from None
    except (OSError, UaError) as error:
        raise FeedError(f"the link broke while reading {tag}: {str(error) or type(error).__name__}") from None
    samples = [each for each in samples + later if each.time_us <= now_us]
    # A good live value that is still the last recorded one tells a tank at rest from a historian that has stopped.
    if samples and not live.fault and max(samples, key=lambda each: each.time_us)[1:] == live[1:]:
        samples.append(live)
    return TagHistory(samples, True, duration_us(feed.interpolate or _LINE), duration_us(feed.hold))


async def _read(node: Node, start_us: int, end_us: int, most: int = 0) -> list[Sample]:
    """Return the samples from one time towards another, which may be earlier: all of them, or the first few."""
    details = ua.ReadRawModifiedDetails(
        IsReadModified=False,
        StartTime=to_datetime(start_us),
        EndTime=to_datetime(end_us),
        NumValuesPerNode=most,
        ReturnBounds=False,
    )
    samples, point = list[Sample](), None
    while True:
        result = await node.history_read(details, point)
        if result.StatusCode.value != StatusCodes.BadNoData:
            result.StatusCode.check()
        page = [_sample(each) for each in getattr(result.HistoryData, "DataValues", None) or ()]
        if point and result.ContinuationPoint == point and page == samples[len(samples) - len(page) :]:
            raise TagError(f"the server repeats one page of {node.nodeid.to_string()}")
        samples += page
        if not (point := result.ContinuationPoint):
            return samples
        if most and len(samples) >= most:
            await _release(node, details, point)
            return samples


async def _release(node: Node, details: ua.ReadRawModifiedDetails, point: bytes) -> None:
    """Give back a continuation point, of which a server has few."""
    request = ua.HistoryReadParameters(
        HistoryReadDetails=details,
        ReleaseContinuationPoints=True,
        NodesToRead=[ua.HistoryReadValueId(NodeId=node.nodeid, ContinuationPoint=point)],
    )
    with suppress(UaStatusCodeError):
        await node.session.history_read(request)


def _sample(data: ua.DataValue, time_us: int | None = None) -> Sample:
    """Return a value at its source's time, unless another is given. Uncertain is as little a reading as Bad."""
    moment: datetime | None = data.SourceTimestamp or data.ServerTimestamp
    if time_us is None:
        if moment is None:
            raise TagError("the server gave a value with no time")
        time_us = to_us(moment if moment.tzinfo else moment.replace(tzinfo=UTC))
    if data.StatusCode and not data.StatusCode.is_good():
        return Sample(time_us, 0, data.StatusCode.name)
    value = data.Value.Value if data.Value else None
    if not isinstance(value, int | float) or isinstance(value, bool) or not math.isfinite(value):
        return Sample(time_us, 0, "no number")
    is_single = data.Value and data.Value.VariantType == ua.VariantType.Float
    # A single-precision 15.1 would otherwise be booked as 15.100000381.
    return Sample(time_us, float(str(np.float32(value))) if is_single else value)
