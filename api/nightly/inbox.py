"""Import the files that other systems drop into a folder. Each stands alone, so a bad one blocks nothing."""

import hashlib
import logging
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from api.text.remedies import in_inbox
from ingest.import_files import import_contents
from ledger.book import Book
from ledger.errors import Problem, RefusedError, StorageError

log = logging.getLogger("gaugebook.nightly")

# Names that programs give to a file while they are still writing it.
_UNFINISHED = (".part", ".partial", ".tmp", ".filepart", ".crdownload")
# File systems take 255, and a kept file has a hash before its name and a report's ending after it.
_LONGEST_NAME_BYTES = 200


class Arrival(NamedTuple):
    """What became of a file.

    `kept_as` is its name in done/ or refused/, and `notes` are what was assumed or left out.
    """

    name: str
    kept_as: str
    recorded: int
    refusal: str | None
    notes: list[str]


def _content_if_complete(path: Path, settled_before_s: float) -> bytes | None:
    """Return the file's bytes; None if it is hidden, is no plain file, or may still be being written."""
    if (
        path.name.startswith((".", "~"))
        or path.suffix.lower() in _UNFINISHED
        or path.is_symlink()
        or not path.is_file()
    ):
        return None
    before = path.stat()
    # A copy may carry its original's modification time, but not its time of change.
    if max(before.st_mtime, before.st_ctime) > settled_before_s:
        return None
    content = path.read_bytes()
    after = path.stat()
    return content if (after.st_size, after.st_ctime_ns) == (len(content), before.st_ctime_ns) else None


def _readable_name(path: Path) -> str:
    """Return the file's name as valid text. One that is not in UTF-8 is most likely from an old Windows share."""
    raw = os.fsencode(path.name)
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")


def _shortened(name: str) -> str:
    """Return the name, without its middle if it is too long to keep."""
    raw, half = name.encode(), _LONGEST_NAME_BYTES // 2
    return (
        name if len(raw) <= _LONGEST_NAME_BYTES else (raw[:half] + b"~" + raw[-half:]).decode(errors="ignore")
    )


def _import(book: Book, name: str, content: bytes, author: str) -> Arrival:
    """Import one file, and return what became of it."""
    # Exports often reuse one name, so the content's hash keeps them apart.
    kept_as = f"{hashlib.sha256(content).hexdigest()[:8]}-{_shortened(name)}"
    try:
        imported = import_contents(book, [(name, content)], author)
    except StorageError:
        raise  # no fault of the file's, which stays for the next try
    except RefusedError as error:
        return Arrival(name, kept_as, 0, error.worded(in_inbox), [])
    notes = [note.worded(in_inbox) for note in imported.notes]
    return Arrival(name, kept_as, imported.receipt.recorded, None, notes)


def _put_away(path: Path, content: bytes, arrival: Arrival) -> None:
    """Write the file's report, and move the file unless it has changed since it was read."""
    kept = path.parent / ("refused" if arrival.refusal else "done") / arrival.kept_as
    if report := arrival.refusal or "\n".join(arrival.notes):
        kept.with_name(f"{kept.name}.report.txt").write_text(report + "\n", encoding="utf-8")
    with suppress(FileNotFoundError):
        if path.read_bytes() == content:
            path.replace(kept)


def empty_inbox(book: Book, folder: Path, settled_before_s: float, author: str) -> Iterator[Arrival]:
    """Import each file that has not changed since `settled_before_s` (Unix time), move it, and yield what became of
    it.

    A file is moved only after it is recorded. Importing is repeatable, so a crash or a second server is harmless.
    Once all have been tried, raises RefusedError for any that could not be read or moved.
    """
    for subfolder in ("done", "refused"):
        (folder / subfolder).mkdir(parents=True, exist_ok=True)
    stuck = []
    for path in sorted(folder.iterdir()):
        name, arrival = _readable_name(path), None
        try:
            if (content := _content_if_complete(path, settled_before_s)) is not None:
                arrival = _import(book, name, content, author)
                _put_away(path, content, arrival)
        except StorageError:
            raise
        except Exception as error:
            if isinstance(error, FileNotFoundError) and not path.exists():
                continue  # another server has taken it
            # Whatever is wrong with one file, the others must still be read.
            log.exception("a file stays in the inbox", extra={"file": name})
            cause = error.strerror if isinstance(error, OSError) and error.strerror else repr(error)
            stuck.append(
                Problem(f"{'was read, but cannot be moved' if arrival else 'cannot be read'}: {cause}", name)
            )
        if arrival:
            yield arrival
    if stuck:
        raise RefusedError("Some files stay in the inbox, and will be tried again.", stuck)
