"""Imported files, kept beside the events that came from them and addressed by their SHA-256."""

import hashlib
import re
import zlib
from collections.abc import Iterator
from functools import partial
from itertools import count

from sqlalchemy import insert, select
from sqlmodel import col

from ledger.errors import NotFoundError, RefusedError
from ledger.store.database import DamagedError
from ledger.store.log import Log, Writer, text_between
from ledger.store.schema import FilePart
from ledger.threads import in_threads

# In parts, so that no file meets a database's limit on one value, and reading one needs little memory.
PART_BYTES = 4 << 20


def keep(writer: Writer, content: bytes) -> str:
    """Store the file unless it is there, and return its SHA-256.

    The very next event, an import, must carry that hash.
    """
    digest = hashlib.sha256(content).hexdigest()
    if not writer.rows(select(col(FilePart.part)).where(col(FilePart.sha256) == digest).limit(1)):
        parts = (content[start : start + PART_BYTES] for start in range(0, len(content) or 1, PART_BYTES))
        for part, packed in enumerate(in_threads(partial(zlib.compress, level=1), parts)):
            writer.connection.execute(
                insert(FilePart).values(
                    sha256=digest, part=part, position=writer.position + 1, content=packed
                )
            )
    return digest


def full_hash(log: Log, start: str, position: int) -> str:
    """Return the SHA-256 of the one file kept by `position` whose hash begins with `start`."""
    if not re.fullmatch(r"[0-9a-f]{8,64}", start := start.lower()):
        raise RefusedError(f"{start!r} is not a SHA-256 hash; give at least its first 8 hexadecimal digits.")
    digest = col(FilePart.sha256)
    found = log.rows(
        select(digest)
        .distinct()
        .where(text_between(digest, start, start + "g"), col(FilePart.position) <= position)
    )
    if not found:
        raise NotFoundError(f"The ledger keeps no file with the hash {start}.")
    if len(found) > 1:
        raise RefusedError(f"{len(found)} kept files have a hash that begins {start}; give more of it.")
    return str(found[0][0])


def parts_of(log: Log, digest: str) -> Iterator[bytes]:
    """Yield a kept file's content in parts.

    Raises DamagedError after the last if they do not add up to the hash, so use none before then.
    """
    seen = hashlib.sha256()
    stored = select(col(FilePart.content)).where(col(FilePart.sha256) == digest)
    for part in count():
        if not (rows := log.rows(stored.where(col(FilePart.part) == part))):
            break
        seen.update(content := _unpacked(rows[0][0], digest))
        yield content
    if part == 0 or seen.hexdigest() != digest:
        raise DamagedError(f"The kept file {digest} {'does not match its hash' if part else 'is missing'}.")


def kept_file(log: Log, digest: str) -> bytes:
    """Return a kept file's content, checked against its hash."""
    return b"".join(parts_of(log, digest))


def _unpacked(packed: bytes, digest: str) -> bytes:
    """Return a part decompressed. A part that would grow far beyond PART_BYTES is damaged, and is not unpacked."""
    stream = zlib.decompressobj()
    try:
        content = stream.decompress(packed, PART_BYTES + 1)
        if stream.eof and not stream.unused_data:
            return content
    except (zlib.error, TypeError):
        pass
    raise DamagedError(f"The kept file {digest} cannot be unpacked.")
