"""Compares the tables commits and tree_nodes with what the events say that they must hold."""

from collections import Counter

from sqlalchemy import select
from sqlmodel import col

from ledger.integrity.results import MOST_FAULTS, IntegrityFault, Verification
from ledger.store.log import Log
from ledger.store.schema import Commit, TreeNode


class StoredHashes:
    """Takes the roots and nodes that rehashing computes, and notes a fault where the stored ones differ."""

    def __init__(self, log: Log, verification: Verification) -> None:
        self._log, self._verification = log, verification
        # What the tables must hold for the page of events in hand.
        self.commits: dict[int, tuple[int, bytes]] = {}
        self.nodes: dict[tuple[int, int], bytes] = {}
        self.rows_seen: Counter[str] = Counter()
        # The largest size at which a stored root agreed; and each hash that did not, with the position after
        # which its events begin to be in doubt.
        self._agreed = 0
        self._disagreements: list[tuple[IntegrityFault, int]] = []

    def compare_commits(self, first: int, last: int) -> None:
        """Compare the commits computed so far with those stored from `first` to `last` included, then forget them."""
        query = select(col(Commit.position), col(Commit.recorded_at_us), col(Commit.root_hash))
        rows = self._log.rows(query.where(col(Commit.position).between(max(first, 1), last)))
        stored = {position: (at_us, root) for position, at_us, root in rows}
        self.rows_seen["commits"] += len(stored)
        for position in sorted(stored.keys() | {at for at in self.commits if at <= last}):
            if position not in stored:
                self._verification.add(
                    IntegrityFault("commits", "a transaction ends here, and has no row in commits", position)
                )
            elif position not in self.commits:
                self._verification.add(
                    IntegrityFault("commits", "commits has a row here, where no transaction ends", position)
                )
            else:
                if stored[position][0] != self.commits[position][0]:
                    self._verification.add(
                        IntegrityFault("commits", "the time in commits is not that of the events", position)
                    )
                if stored[position][1] == self.commits[position][1]:
                    self._agreed = position
                elif len(self._disagreements) < MOST_FAULTS:
                    self._disagreements.append(
                        (IntegrityFault("commits", "the root in commits", position), self._agreed)
                    )
        self.commits = {}

    def compare_nodes(self) -> None:
        """Compare the tree nodes computed so far with the stored ones, then forget them."""
        for level in sorted({level for level, _ in self.nodes}):
            numbers = [number for at, number in self.nodes if at == level]
            query = select(col(TreeNode.number), col(TreeNode.hash)).where(
                col(TreeNode.level) == level, col(TreeNode.number).between(min(numbers), max(numbers))
            )
            stored = dict(map(tuple, self._log.rows(query)))
            self.rows_seen["tree_nodes"] += len(stored)
            for number in numbers:
                name, start, end = (
                    f"tree node {number} of level {level}",
                    number << level,
                    (number + 1) << level,
                )
                if number not in stored:
                    self._verification.add(IntegrityFault("tree_nodes", f"{name} is missing", end))
                elif stored[number] != self.nodes[level, number] and len(self._disagreements) < MOST_FAULTS:
                    self._disagreements.append((IntegrityFault("tree_nodes", name, end), start))
        self.nodes = {}

    def place_disagreements(self) -> None:
        """Turn each hash that differed into a fault, once all pages are compared.

        A later root that agrees clears the events, and leaves the stored hash to blame.
        """
        unexplained = []
        for fault, start in self._disagreements:
            if (end := fault.position or 0) <= self._agreed:
                self._verification.add(IntegrityFault(fault.part, f"{fault.message} was altered", end))
            else:
                unexplained.append((end, max(start, self._agreed) + 1, fault))
        if unexplained:
            end, first, fault = min(unexplained, key=lambda found: (found[0], -found[1]))
            message = (
                f"either an event from {first} to {end} was rewritten with its hash, or {fault.message} was"
            )
            self._verification.add(IntegrityFault(fault.part, message, first))
