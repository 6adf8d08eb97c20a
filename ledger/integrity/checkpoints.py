"""Signs the state of a ledger, to be kept elsewhere or recorded in the ledger itself."""

from ledger.book import Book
from ledger.events.administrative import CheckpointSigned
from ledger.integrity.keys import signing_key
from ledger.integrity.signed_notes import Checkpoint, NotProvenError, open_note, sign
from ledger.store.database import RUN_VERIFY, DamagedError
from ledger.store.log import Log, Writer


def origin_of(log: Log) -> str:
    """Return the ledger's name in checkpoints. It comes from the first event, which no move or restore changes."""
    return f"gaugebook/{log.subtree(0, 0).hex()[:32]}"


def latest_checkpoint(log: Log) -> Checkpoint | None:
    """Return the last checkpoint recorded, if any.

    Raises DamagedError if the stored tree no longer agrees with it.
    """
    try:
        if (event := log.read_outermost(CheckpointSigned, log.head())) is None:
            return None
        checkpoint = open_note(event.note)
        if log.root_hash(checkpoint.size) == checkpoint.root:
            return checkpoint
    except (NotProvenError, ValueError, KeyError, TypeError):
        pass
    raise DamagedError("The ledger contradicts its last recorded checkpoint.", remedies=[RUN_VERIFY])


def _signed(book: Book, log: Log, size: int) -> Checkpoint:
    latest_checkpoint(log)  # A key must never vouch for two histories.
    return sign(origin_of(log), size, log.root_hash(size), signing_key(book.folder))


def make_checkpoint(book: Book, position: int | None = None) -> Checkpoint:
    """Return a signed checkpoint of the ledger as it stands, or as it stood at `position`. Records nothing."""
    return _signed(book, book.store, book.at(position).position)


def record_checkpoint(book: Book, writer: Writer) -> Checkpoint | None:
    """Append a checkpoint of everything up to here, and return it. Call it last in a transaction.

    A transaction that has appended nothing gets none, so a repeated run still changes nothing. Show the result to
    nobody before the commit: until then it vouches for a history that may never be.
    """
    if not writer.has_appended:
        return None
    checkpoint = _signed(book, writer, writer.position)
    writer.record(CheckpointSigned(size=checkpoint.size, note=checkpoint.note))
    return checkpoint
