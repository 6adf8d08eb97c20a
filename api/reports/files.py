"""Writes a file whole or not at all."""

import secrets
from contextlib import suppress
from pathlib import Path

from ledger.errors import StorageError


def replace_file(path: Path, content: bytes) -> None:
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}")
    try:
        draft.write_bytes(content)
        draft.replace(path)
    except OSError as error:
        with suppress(OSError):
            draft.unlink()
        raise StorageError(f"Cannot write {path}: {error.strerror}.") from error
