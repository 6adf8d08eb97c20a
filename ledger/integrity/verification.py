"""Checks everything that a book stores against its events, and the events against checkpoints kept elsewhere."""

from collections.abc import Collection, Sequence
from concurrent.futures import ThreadPoolExecutor

from ledger.book import Book
from ledger.integrity.rehashing import Rehashing
from ledger.integrity.results import IntegrityFault, Verification
from ledger.integrity.signed_notes import Checkpoint
from ledger.store.cache import Cache, Segment
from ledger.store.database import DamagedError, Database
from ledger.store.log import Log


def verify(book: Book, checkpoints: Sequence[Checkpoint] = (), keys: Collection[str] = ()) -> Verification:
    """Return the verification of a book's ledger and cache, against any checkpoints that were kept elsewhere.

    With `keys`, every checkpoint must be signed by one of them. A wrong cache is a fault, and is rebuilt.
    """
    chain, pool = book.cache.segments(), ThreadPoolExecutor(1)
    try:
        compared = [pool.submit(book.cache.compare, segment) for segment in chain]
        verification = verify_ledger(book.store.database, book.store, checkpoints, keys)
        # Against bad events the cache cannot be judged, and may be the evidence of what they said.
        if all(fault.part == "triggers" for fault in verification.faults):
            book.cache.keep_only(chain)
            for segment, comparison in zip(chain, compared, strict=True):
                _judge_segment(book.cache, segment, *comparison.result(), verification)
    finally:
        pool.shutdown(cancel_futures=True)
    return verification


def _judge_segment(
    cache: Cache, segment: Segment, difference: str | None, same_bytes: bool, verification: Verification
) -> None:
    """Count a segment as right or note its fault, and rewrite it unless its bytes are as expected.

    Another version of Polars writes the same rows in other bytes, which is no fault. They are replaced all the
    same, since a query also trusts a file's statistics.
    """
    outcome = "it has been rebuilt"
    try:
        if not same_bytes:
            cache.rewrite(segment)
    except OSError as error:
        outcome = f"it could not be rebuilt ({error.strerror}), so delete the cache"
    if difference:
        verification.add(
            IntegrityFault(
                "cache", f"the segment for {segment.after + 1} to {segment.last}: {difference}; {outcome}"
            )
        )
    else:
        verification.cache_segments += 1


def verify_ledger(
    database: Database, log: Log, checkpoints: Sequence[Checkpoint] = (), keys: Collection[str] = ()
) -> Verification:
    """Return the verification of the database alone, without the cache.

    `log` reads it, and may do so inside a transaction that is still open.
    """
    rehashing = Rehashing(database, log, keys)
    verification = rehashing.verification
    try:
        rehashing.run(checkpoint.size for checkpoint in checkpoints)
        _check_growth(rehashing, checkpoints, keys)
        with log.connect() as connection:
            wrong = database.wrong_guards(connection)
        if wrong:
            verification.add(
                IntegrityFault("triggers", f"append-only triggers are missing or altered: {', '.join(wrong)}")
            )
    except DamagedError as error:
        verification.faults.append(IntegrityFault("database", error.summary, rehashing.tree.size + 1))
    verification.faults.sort(key=lambda fault: (fault.position is None, fault.position or 0))
    verification.root = rehashing.tree.root.hex() if verification.ok else None
    return verification


def _check_growth(rehashing: Rehashing, checkpoints: Sequence[Checkpoint], keys: Collection[str]) -> None:
    """Note a fault for each outside checkpoint that the ledger did not grow from."""
    verification = rehashing.verification
    for checkpoint in sorted(checkpoints, key=lambda checkpoint: checkpoint.size):
        name, trusted = f"the checkpoint of {checkpoint.size} events", verification.grew_from or 0
        if keys and checkpoint.key not in keys:
            verification.add(
                IntegrityFault("checkpoint", f"{name} is signed by another key, {checkpoint.key}")
            )
        elif rehashing.roots.get(checkpoint.size) == checkpoint.root:
            verification.grew_from = checkpoint.size
        elif checkpoint.size in rehashing.roots:
            message = (
                f"the ledger did not grow from {name}: something from {trusted + 1} to {checkpoint.size} was "
                "rewritten, or the checkpoint is of another ledger"
            )
            verification.add(IntegrityFault("checkpoint", message, trusted + 1))
        elif rehashing.head < checkpoint.size:
            message = f"the ledger ends at {rehashing.head}, short of {name}: its tail was cut, or it is an older copy"
            verification.add(IntegrityFault("checkpoint", message, rehashing.head + 1))
