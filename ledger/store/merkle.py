"""The Merkle tree of RFC 9162, section 2.1."""

from collections.abc import Callable, Sequence
from hashlib import sha256

# The hash of the complete subtree of 2**level leaves that is number `index` on its level.
Subtree = Callable[[int, int], bytes]


def leaf_hash(entry: bytes) -> bytes:
    return sha256(b"\x00" + entry).digest()


def node_hash(left: bytes, right: bytes) -> bytes:
    return sha256(b"\x01" + left + right).digest()


def level_above(hashes: Sequence[bytes]) -> list[bytes]:
    """The parents of each complete pair."""
    return [sha256(b"\x01" + pair).digest() for pair in map(bytes.__add__, hashes[::2], hashes[1::2])]


def range_hash(start: int, end: int, subtree: Subtree) -> bytes:
    """The hash over leaves start..end-1, which must be a node of the tree of `end` leaves or more."""
    size = end - start
    if size == 0:
        return sha256(b"").digest()
    level = size.bit_length() - 1
    left = subtree(level, start >> level)
    return left if size == 1 << level else node_hash(left, range_hash(start + (1 << level), end, subtree))
