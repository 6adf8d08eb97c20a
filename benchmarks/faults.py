"""Kills writers, fills their disk, drops their connections and races them, then checks what is left.

Run it as `python -m benchmarks.faults`. It exits with 1 if a trial left part of a write, lost an acknowledged one,
or left a ledger that does not verify.
"""

import argparse
import inspect
import multiprocessing
import random
import resource
import shutil
import sys
import tempfile
import time
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from datetime import date
from pathlib import Path

from sqlalchemy import text

from benchmarks.scratch import Place, Server, empty_place, postgres_server
from ingest.import_files import import_files
from ingest.site.site_file import read_site
from ledger.backup import backup, restore
from ledger.book import LEDGER_FILE, Book, system_clock
from ledger.errors import StorageError
from ledger.integrity.checkpoints import make_checkpoint
from ledger.integrity.verification import verify
from reconcile.closing.close_period import close_period
from reconcile.closing.statements import statement
from reconcile.runs.daily_runs import reconcile

HARBOUR = Path(__file__).parents[1] / "fixtures" / "harbour"
AUTHOR = "harness"
TICKETS = 1200
_TIMEOUT_S = 120
_LARGEST_SMALL_DISK = 256 << 20

DAYS = date(2026, 3, 2), date(2026, 3, 3)


def _close(book: Book, _: Path) -> None:
    """Close the first day, which was reconciled beforehand."""
    close_period(book, DAYS[0], DAYS[0], statement(book.at(), DAYS[0], DAYS[0]).fingerprint, AUTHOR)


# Each must be harmless to repeat, and append the same number of events whenever it starts from the same book.
OPERATIONS: dict[str, Callable[[Book, Path], object]] = {
    "import": lambda book, inputs: import_files(book, [inputs / "a.csv", inputs / "b.csv"], AUTHOR),
    "run": lambda book, _: reconcile(book, *DAYS, AUTHOR),
    "close": _close,
}

# Polars' threads do not survive a fork, so workers come from a process that has imported everything and run nothing.
_PROCESSES = multiprocessing.get_context("forkserver")
_PROCESSES.set_forkserver_preload(
    [
        *("benchmarks.scratch", "ingest.import_files", "ingest.site.site_file", "ledger.backup"),
        *("reconcile.closing.close_period", "sqlalchemy.dialects.postgresql", "sqlalchemy.dialects.sqlite"),
    ]
)


class BrokenPromiseError(Exception):
    """A trial left the ledger in a state that it promises never to be in."""


def require(holds: object, otherwise: str) -> None:
    """Raise BrokenPromiseError with the message `otherwise` unless `holds` is true."""
    if not holds:
        raise BrokenPromiseError(otherwise)


def write_tickets(path: Path, count: int) -> Path:
    """Write a file of weighings, numbered and timed after the file's name, and return its path."""
    at = f"2026-03-02 12:00:00.{zlib.crc32(path.stem.encode()) % 10**6:06}"
    rows = (f"{path.stem}-{n},{at},WB-1,T-1,Hauliers,diesel,{30_000 + n},12000" for n in range(count))
    path.write_text("\n".join(["ticket,time,scale,from,to,product,gross_kg,tare_kg", *rows]))
    return path


def _perform(operation: str, place: Place, inputs: Path, pipe, largest_file: int | None) -> None:
    """Run an operation in a worker, sending "started", "writing", and "done" or "refused" down the pipe."""

    def clock():  # a store reads its clock as soon as it holds the write lock
        if inspect.currentframe().f_back.f_code.co_name == "writing":
            pipe.send("writing")
        return system_clock()

    if largest_file is not None:
        resource.setrlimit(resource.RLIMIT_FSIZE, (largest_file, largest_file))
    try:
        with place.open(clock) as book:
            pipe.send("started")
            OPERATIONS[operation](book, inputs)
            pipe.send("done")
    except StorageError:
        pipe.send("refused")


class Worker:
    """An operation in a process of its own. `heard` says when each of its messages came."""

    def __init__(self, operation: str, place: Place, inputs: Path, largest_file: int | None = None) -> None:
        self._pipe, theirs = _PROCESSES.Pipe(duplex=False)
        self.process = _PROCESSES.Process(
            target=_perform, args=(operation, place, inputs, theirs, largest_file)
        )
        self.process.start()
        theirs.close()
        self.heard: dict[str, float] = {}

    def wait_for(self, message: str | None) -> None:
        """Wait until the worker has sent the message, or has ended."""
        while message not in self.heard:
            if not self._pipe.poll(_TIMEOUT_S):
                self.process.kill()
                raise BrokenPromiseError("a worker hung")
            try:
                said = self._pipe.recv()
            except EOFError:
                return
            self.heard.setdefault(said, time.perf_counter())

    def finish(self) -> None:
        """Wait for the worker to end, hearing all that it has sent."""
        self.wait_for(None)
        self.process.join()
        self._pipe.close()


@dataclass(frozen=True)
class Rehearsal:
    """What an undisturbed operation appended, how long it took in all and under the lock, and the file's size after."""

    events: int
    whole_s: float
    writing_s: float
    bytes_after: int


class Harness:
    """Runs the trials. Every trial starts from the same backup of the harbour depot, restored into a new database."""

    def __init__(
        self, inputs: Path, server: Server | None, seed: int, small_disk: Path | None = None
    ) -> None:
        self._inputs, self._server, self._small_disk = inputs, server, small_disk
        self._random = random.Random(seed)
        self._rehearsals: dict[str, Rehearsal] = {}
        for name in ("a.csv", "b.csv"):
            write_tickets(inputs / name, TICKETS // 2)
        with Place(inputs).named(), Book.create(inputs, read_site(HARBOUR / "site.toml"), AUTHOR) as book:
            import_files(
                book, [path for path in sorted(HARBOUR.glob("*.csv")) if path.stem[:2] != "T-"], AUTHOR
            )
            reconcile(book, DAYS[0], DAYS[0], AUTHOR)
            self._before = make_checkpoint(book)
            backup(book.store.database, inputs / "backup")

    @contextmanager
    def _fresh_book(self) -> Iterator[Place]:
        with empty_place(self._server, self._small_disk) as place:
            with place.named():
                restore(self._inputs / "backup", place.folder)
            yield place

    def _rehearsed(self, operation: str) -> Rehearsal:
        """Return the operation's rehearsal, running it the first time."""
        if operation not in self._rehearsals:
            with self._fresh_book() as place:
                file = place.folder / LEDGER_FILE
                worker = Worker(operation, place, self._inputs)
                worker.finish()
                with place.open() as book:
                    events = book.store.head() - self._before.size
                require(
                    "done" in worker.heard and events, f"{operation} failed, or recorded nothing, undisturbed"
                )
                spans = (worker.heard["done"] - worker.heard[start] for start in ("started", "writing"))
                after = 0 if place.url else file.stat().st_size
                self._rehearsals[operation] = Rehearsal(events, *spans, after)
        return self._rehearsals[operation]

    def trials(self, fault: str, operation: str, count: int) -> Counter[str]:
        """Disturb an operation `count` times by a "kill", a "drop" or a full "disk", and return the outcomes.

        They say how many left "all" and "nothing", and how many were "cut short" after taking the write lock.
        """
        rehearsal, tally = self._rehearsed(operation), Counter[str]()
        for trial in range(count):
            with self._fresh_book() as place:
                if fault == "disk":
                    worker = self._without_room(operation, place, rehearsal)
                else:
                    worker = self._interrupted(
                        fault, operation, place, rehearsal, aim_at_write=trial % 2 == 0
                    )
                require(worker.process.exitcode in (0, -9 if fault == "kill" else 0), "a worker crashed")
                tally[self._what_is_left(operation, place, "done" in worker.heard)] += 1
                tally["cut short"] += "writing" in worker.heard and "done" not in worker.heard
        return tally

    def _interrupted(
        self, fault: str, operation: str, place: Place, rehearsal: Rehearsal, aim_at_write: bool
    ) -> Worker:
        """Return a worker that was killed or cut off at a random moment.

        The write can be a small part of an operation, so half of the faults are timed from its start.
        """
        worker = Worker(operation, place, self._inputs)
        worker.wait_for("writing" if aim_at_write else "started")
        time.sleep(
            self._random.uniform(0, 1.1) * (rehearsal.writing_s if aim_at_write else rehearsal.whole_s)
        )
        if fault == "kill":
            worker.process.kill()
        else:
            self._server.drop_connections(place.url)
        worker.finish()
        return worker

    def _without_room(self, operation: str, place: Place, rehearsal: Rehearsal) -> Worker:
        """Return a worker that ran with a random amount of room.

        On a small disk, a filler leaves little room. Elsewhere the kernel refuses to let files grow.
        """
        share, filler = self._random.uniform(0, 1.2), place.folder / "filler"
        if self._small_disk:
            # A journal holds at most the whole of the old file.
            room = int(share * rehearsal.bytes_after)
            filler.write_bytes(bytes(max(0, shutil.disk_usage(place.folder).free - room)))
        worker = Worker(
            operation, place, self._inputs, None if self._small_disk else int(share * rehearsal.bytes_after)
        )
        worker.finish()
        filler.unlink(missing_ok=True)
        return worker

    def _what_is_left(self, operation: str, place: Place, acknowledged: bool) -> str:
        """Return whether "all" or "nothing" was left, requiring that the ledger verifies and a repeat completes the
        work.
        """
        whole = self._rehearsals[operation].events
        with place.open() as book:
            left = book.store.head() - self._before.size
            require(left in (0, whole), f"{left} of the {whole} events of {operation} were left")
            require(left or not acknowledged, f"an acknowledged {operation} was lost")
            verdict = verify(book, [self._before])
            require(verdict.ok, f"the ledger does not verify: {verdict.faults}")
            OPERATIONS[operation](book, self._inputs)
            require(
                book.store.head() == self._before.size + whole, f"repeating {operation} did not complete it"
            )
        return "all" if left else "nothing"

    def race(self, writers: int, imports: int, rows: int = 50) -> Counter[str]:
        """Race writers against each other, and return the counts of imports, tickets, reads and states seen.

        Each writer imports files of its own, and one that they all have. This process reads meanwhile.
        """
        shared = write_tickets(self._inputs / "shared.csv", rows)
        lists = [
            [write_tickets(self._inputs / f"w{w}f{n}.csv", rows) for n in range(imports)]
            for w in range(writers)
        ]
        with self._fresh_book() as place, place.open() as book:
            start, receipts = _PROCESSES.Barrier(writers), _PROCESSES.SimpleQueue()
            processes = [
                _PROCESSES.Process(target=_import_each, args=(place, [shared, *files], start, receipts))
                for files in lists
            ]
            for process in processes:
                process.start()
            seen: Counter[int] = Counter()
            while any(process.is_alive() for process in processes):
                [(head, count)] = book.store.rows(text("SELECT max(position), count(*) FROM events"))
                require(head == count, "a reader saw a gap")
                require((head - self._before.size) % (rows + 1) == 0, "a reader saw part of an import")
                seen[head] += 1
                time.sleep(0.01)
            require(all(process.exitcode == 0 for process in processes), "a writer failed")
            files = [shared, *(file for own in lists for file in own)]
            keys = book.store.rows(text(f"SELECT key FROM events WHERE position > {self._before.size:d}"))
            held = sorted(key.split("|")[2] for (key,) in keys if key.startswith("weighing|"))
            require(
                held == sorted(f"{f.stem}-{n}" for f in files for n in range(rows)), "tickets lost or doubled"
            )
            require(
                sum(receipts.get() for _ in processes) == len(held), "the receipts differ from the ledger"
            )
            receipts.close()
            require(verify(book, [self._before]).ok, "the ledger does not verify")
        return Counter(
            imports=writers * (imports + 1), tickets=len(held), reads=seen.total(), states=len(seen)
        )


def _import_each(place: Place, files: list[Path], start, receipts) -> None:
    with place.open() as book:
        start.wait(_TIMEOUT_S)
        receipts.put(sum(import_files(book, [file], AUTHOR).receipt.recorded for file in files))


def main() -> None:
    """Run every trial that the options ask for, and print a line of outcomes for each."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--database", choices=("sqlite", "postgresql"), help="only this one")
    parser.add_argument("--kills", type=int, default=60, help="of each operation, on each database")
    parser.add_argument(
        "--failures", type=int, default=20, help="full disks or dropped connections, likewise"
    )
    parser.add_argument("--imports", type=int, default=10, help="by each of the eight racing writers")
    parser.add_argument(
        "--small-disk", type=Path, help="a folder on a file system of a few megabytes, to fill"
    )
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    if options.small_disk and shutil.disk_usage(options.small_disk).total > _LARGEST_SMALL_DISK:
        parser.error("--small-disk is filled to the brim, so it must be of 256 MiB or less")
    for database in [options.database] if options.database else ["sqlite", "postgresql"]:
        with ExitStack() as stack:
            server = stack.enter_context(postgres_server()) if database == "postgresql" else None
            inputs = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            harness = Harness(inputs, server, options.seed, options.small_disk)
            for fault, count in (("kill", options.kills), ("drop" if server else "disk", options.failures)):
                for operation in OPERATIONS if count else ():
                    print(
                        database, fault, operation, dict(harness.trials(fault, operation, count)), flush=True
                    )
            if options.imports:
                print(database, "eight writers", dict(harness.race(8, options.imports)), flush=True)


if __name__ == "__main__":
    try:
        main()
    except BrokenPromiseError as error:
        sys.exit(f"FAILED: {error}")
