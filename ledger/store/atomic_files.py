"""Files that appear whole or not at all."""

import os
import secrets
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from ledger.errors import StorageError


@contextmanager
def new_file(path: Path) -> Iterator[Path]:
    """Yield a draft that only its owner can read, which is on the disk as `path` once the block ends.

    Raises FileExistsError rather than replace a file.
    """
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".unfinished-") as scratch:
        draft = Path(scratch, path.name)
        draft.touch(mode=0o600)
        yield draft
        _flush(draft)
        try:
            os.link(draft, path)
        except OSError:
            # Some shares and removable disks have no hard links.
            if path.exists():
                raise FileExistsError(17, "File exists", str(path)) from None
            draft.rename(path)
    if os.name == "posix":
        _flush(path.parent, os.O_RDONLY)


def replace_file(path: Path, content: bytes) -> None:
    """Write a file so that readers see the old content or the new, never a part.

    Unlike `new_file`, this does not wait for the disk. Raises StorageError.
    """
    with replacing(path) as file:
        file.write(content)


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Yield an open draft, which takes the place of `path` as in `replace_file` if the block ends well."""
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}")
    try:
        with draft.open("wb") as file:
            yield file
        draft.replace(path)
    except OSError as error:
        raise StorageError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        with suppress(OSError):
            draft.unlink()


def _flush(path: Path, mode: int = os.O_RDWR) -> None:
    descriptor = os.open(path, mode)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
