"""Import the files that other systems drop into a folder. Each stands alone, so a bad one blocks nothing."""

import hashlib
import logging
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from api.text.remedies import in_inbox
from ingest.import_files import import_contents
from ledger.book import Book
from ledger.errors import RefusedError, StorageError

log = logging.getLogger("gaugebook.nightly")

# Names that programs give to a file while they are still writing it.
_UNFINISHED = (".part", ".partial", ".tmp", ".filepart", ".crdownload")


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


def empty_inbox(book: Book, folder: Path, settled_before_s: float, author: str) -> Iterator[Arrival]:
    """Import each file that has not changed since `settled_before_s` (Unix time), move it, and yield what became of
    it.

    A file is moved only after it is recorded. Importing is repeatable, so a crash or a second server is harmless.
    """
    for name in ("done", "refused"):
        (folder / name).mkdir(parents=True, exist_ok=True)
    for path in sorted(folder.iterdir()):
        try:
            content = _content_if_complete(path, settled_before_s)
        except OSError as error:
            log.warning("a file in the inbox cannot be read", extra={"file": path.name, "cause": str(error)})
            continue
        if content is None:
            continue
        recorded, refusal, notes = 0, None, list[str]()
        try:
            imported = import_contents(book, [(path.name, content)], author)
            recorded, notes = imported.receipt.recorded, [note.worded(in_inbox) for note in imported.notes]
        except StorageError:
            raise  # no fault of the file's, which stays for the next try
        except RefusedError as error:
            refusal = error.worded(in_inbox)
        # Exports often reuse one name, so the content's hash keeps them apart.
        kept = (
            folder
            / ("refused" if refusal else "done")
            / f"{hashlib.sha256(content).hexdigest()[:8]}-{path.name}"
        )
        if report := refusal or "\n".join(notes):
            kept.with_name(f"{kept.name}.report.txt").write_text(report + "\n", encoding="utf-8")
        with suppress(FileNotFoundError):
            if path.read_bytes() == content:
                path.replace(kept)
        yield Arrival(path.name, kept.name, recorded, refusal, notes)
