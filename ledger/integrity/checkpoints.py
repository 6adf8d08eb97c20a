"""Signs the state of a ledger, to be kept elsewhere or recorded in the ledger itself."""

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from ledger.book import Book
from ledger.events.administrative import CheckpointSigned
from ledger.integrity.keys import key_path, signing_key
from ledger.integrity.signed_notes import Checkpoint, NotProvenError, key_text, open_note, sign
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


def book_key(book: Book, log: Log, create: bool = False) -> Ed25519PrivateKey:
    """Return the book's signing key. Warns if it is not the one that signed the last recorded checkpoint."""
    # This also raises if the ledger contradicts that checkpoint: a key must never vouch for two histories.
    latest, was_missing = latest_checkpoint(log), not key_path(book.folder).exists()
    key = signing_key(book.folder, create)
    if latest and latest.key != key_text(key.public_key()):
        state = "was missing, so a new one has been made" if was_missing else "is a new one"
        book.store.warn(
            f"The signing key {key_path(book.folder)} {state}. The ledger's checkpoints so far were signed by "
            f"{latest.key}. Put that key's file back if you have it. Otherwise give your auditors the new "
            "key as well, since the ledger now verifies only against both."
        )
    return key


def _signed(book: Book, log: Log, size: int) -> Checkpoint:
    return sign(origin_of(log), size, log.root_hash(size), book_key(book, log))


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
