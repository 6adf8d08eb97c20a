"""What a verification found."""

from dataclasses import dataclass, field
from typing import Literal

# After this many, the ledger is wrong as a whole, and a longer list helps nobody.
MOST_FAULTS = 20


@dataclass(frozen=True)
class IntegrityFault:
    """Something stored that does not agree with the events or a checkpoint.

    `position` is the first that cannot be trusted. Faults of the cache or the triggers have none.
    """

    part: Literal["events", "commits", "tree_nodes", "files", "checkpoint", "triggers", "database", "cache"]
    message: str
    position: int | None = None


@dataclass
class Verification:
    """The outcome of verifying a ledger.

    The counts are of what was checked and found right. `root` is in hexadecimal, and None unless the ledger is
    right.
    """

    events: int = 0
    root: str | None = None
    files: int = 0
    checkpoints: int = 0
    # The public keys that signed the recorded checkpoints, and how many each.
    signers: dict[str, int] = field(default_factory=dict)
    # The size of the largest outside checkpoint that the ledger was shown to have grown from.
    grew_from: int | None = None
    cache_segments: int = 0
    # The positions of the events which say that those before them were stamped by a clock that was ahead.
    clock_corrections: list[int] = field(default_factory=list)
    faults: list[IntegrityFault] = field(default_factory=list)

    def add(self, fault: IntegrityFault) -> None:
        """Note a fault, unless MOST_FAULTS have been noted."""
        if len(self.faults) < MOST_FAULTS:
            self.faults.append(fault)

    @property
    def ok(self) -> bool:
        """Whether no fault was found."""
        return not self.faults

    @property
    def first_bad_position(self) -> int | None:
        """The earliest position that cannot be trusted, if any fault has one."""
        return min((fault.position for fault in self.faults if fault.position is not None), default=None)
