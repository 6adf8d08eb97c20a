"""Checks everything that a book stores against its events, and the events against checkpoints kept elsewhere."""

from collections.abc import Collection, Sequence
from concurrent.futures import ThreadPoolExecutor

from ledger.book import Book
from ledger.integrity.rehashing import Rehashing
from ledger.integrity.results import Fault, Verdict
from ledger.integrity.signed_notes import Checkpoint
from ledger.store.cache import Cache, Segment
from ledger.store.database import DamagedError, Database
from ledger.store.log import Log


def verify(book: Book, checkpoints: Sequence[Checkpoint] = (), keys: Collection[str] = ()) -> Verdict:
    """With `keys`, every checkpoint must be signed by one of them. A wrong cache is a fault, and is rebuilt."""
    chain, pool = book.cache.segments(), ThreadPoolExecutor(1)
    try:
        compared = [pool.submit(book.cache.compare, segment) for segment in chain]
        verdict = verify_ledger(book.store.database, book.store, checkpoints, keys)
        # Against bad events the cache cannot be judged, and may be the evidence of what they said.
        if all(fault.part == "triggers" for fault in verdict.faults):
            book.cache.keep_only(chain)
            for segment, comparison in zip(chain, compared, strict=True):
                _settle(book.cache, segment, *comparison.result(), verdict)
    finally:
        pool.shutdown(cancel_futures=True)
    return verdict


def _settle(
    cache: Cache, segment: Segment, difference: str | None, same_bytes: bool, verdict: Verdict
) -> None:
    """Another version of Polars writes the same rows in other bytes, which is no fault.

    They are replaced all the same, since a query also trusts a file's statistics.
    """
    outcome = "it has been rebuilt"
    try:
        if not same_bytes:
            cache.rewrite(segment)
    except OSError as error:
        outcome = f"it could not be rebuilt ({error.strerror}), so delete the cache"
    if difference:
        verdict.add(
            Fault("cache", f"the segment for {segment.after + 1} to {segment.last}: {difference}; {outcome}")
        )
    else:
        verdict.cache_segments += 1


def verify_ledger(
    database: Database, log: Log, checkpoints: Sequence[Checkpoint] = (), keys: Collection[str] = ()
) -> Verdict:
    """The database alone. `log` reads it, and may do so inside a transaction that is still open."""
    rehashing = Rehashing(database, log, keys)
    verdict = rehashing.verdict
    try:
        rehashing.run(checkpoint.size for checkpoint in checkpoints)
        _check_growth(rehashing, checkpoints, keys)
        with log.connect() as connection:
            wrong = database.wrong_guards(connection)
        if wrong:
            verdict.add(Fault("triggers", f"append-only triggers are missing or altered: {', '.join(wrong)}"))
    except DamagedError as error:
        verdict.faults.append(Fault("database", error.summary, rehashing.tree.size + 1))
    verdict.faults.sort(key=lambda fault: (fault.position is None, fault.position or 0))
    verdict.root = rehashing.tree.root.hex() if verdict.ok else None
    return verdict


def _check_growth(rehashing: Rehashing, checkpoints: Sequence[Checkpoint], keys: Collection[str]) -> None:
    verdict = rehashing.verdict
    for checkpoint in sorted(checkpoints, key=lambda checkpoint: checkpoint.size):
        name, trusted = f"the checkpoint of {checkpoint.size} events", verdict.grew_from or 0
        if keys and checkpoint.key not in keys:
            verdict.add(Fault("checkpoint", f"{name} is signed by another key, {checkpoint.key}"))
        elif rehashing.roots.get(checkpoint.size) == checkpoint.root:
            verdict.grew_from = checkpoint.size
        elif checkpoint.size in rehashing.roots:
            message = (
                f"the ledger did not grow from {name}: something from {trusted + 1} to {checkpoint.size} was "
                "rewritten, or the checkpoint is of another ledger"
            )
            verdict.add(Fault("checkpoint", message, trusted + 1))
        elif rehashing.head < checkpoint.size:
            message = f"the ledger ends at {rehashing.head}, short of {name}: its tail was cut, or it is an older copy"
            verdict.add(Fault("checkpoint", message, rehashing.head + 1))
