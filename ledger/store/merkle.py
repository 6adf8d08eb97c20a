"""The Merkle tree of RFC 9162, section 2.1."""

from collections.abc import Callable, Iterable, Sequence
from hashlib import sha256
from typing import Self

HASH_BYTES = 32

# The hash of the complete subtree of 2**level leaves that is number `index` on its level.
Subtree = Callable[[int, int], bytes]


def leaf_hash(entry: bytes) -> bytes:
    """Return the SHA-256 of an entry, prefixed by 0 so that it cannot pass for an inner node."""
    return leaf_hashes([entry])[0]


def leaf_hashes(entries: Iterable[bytes]) -> list[bytes]:
    """Return each entry's `leaf_hash`."""
    return [sha256(b"\x00" + entry).digest() for entry in entries]


def node_hash(left: bytes, right: bytes) -> bytes:
    """Return the hash of an inner node from those of its children."""
    return sha256(b"\x01" + left + right).digest()


def level_above(hashes: Sequence[bytes]) -> list[bytes]:
    """Return the parent of each complete pair of hashes."""
    return [sha256(b"\x01" + pair).digest() for pair in map(bytes.__add__, hashes[::2], hashes[1::2])]


def range_hash(start: int, end: int, subtree: Subtree) -> bytes:
    """Return the hash over leaves start..end-1, which must be a node of the tree of `end` leaves or more."""
    size = end - start
    if size == 0:
        return sha256(b"").digest()
    level = size.bit_length() - 1
    left = subtree(level, start >> level)
    return left if size == 1 << level else node_hash(left, range_hash(start + (1 << level), end, subtree))


def _split(start: int, end: int) -> int:
    """Return where the left child ends: after the largest power of two that is less than the size."""
    return start + (1 << (end - start - 1).bit_length() - 1)


def inclusion_proof(index: int, size: int, subtree: Subtree) -> list[bytes]:
    """Return the hashes of the siblings from leaf `index`, counted from 0, up to the root (section 2.1.3.1)."""
    if not 0 <= index < size:
        raise ValueError(f"a tree of {size} leaves has no leaf {index}")
    start, end, path = 0, size, []
    while end - start > 1:
        middle = _split(start, end)
        path.append(
            range_hash(middle, end, subtree) if index < middle else range_hash(start, middle, subtree)
        )
        start, end = (start, middle) if index < middle else (middle, end)
    return path[::-1]


def consistency_proof(old_size: int, size: int, subtree: Subtree) -> list[bytes]:
    """Return the hashes that show the tree of `old_size` leaves to be the start of this one (section 2.1.4.1)."""
    if not 0 < old_size <= size:
        raise ValueError(f"a tree of {size} leaves did not grow from one of {old_size}")
    start, end, path = 0, size, []
    while end != old_size:
        middle = _split(start, end)
        left = old_size <= middle
        path.append(range_hash(middle, end, subtree) if left else range_hash(start, middle, subtree))
        start, end = (start, middle) if left else (middle, end)
    if start:  # otherwise this node is the old root, which the checker has
        path.append(range_hash(start, end, subtree))
    return path[::-1]


def _climb(node: int, last: int, seed: bytes, path: Sequence[bytes]) -> tuple[bytes, bytes] | None:
    """Return the root of the tree that ends with a node, and the root of the whole; None if the path does not fit.

    `node` has the hash `seed`, on a level whose last node is `last`. The path must end exactly at the root.
    """
    left_only = whole = seed
    for sibling in path:
        if last == 0 or len(sibling) != HASH_BYTES:
            return None
        if node % 2 or node == last:
            left_only, whole = node_hash(sibling, left_only), node_hash(sibling, whole)
            while node and node % 2 == 0:
                node, last = node >> 1, last >> 1
        else:
            whole = node_hash(whole, sibling)
        node, last = node >> 1, last >> 1
    return (left_only, whole) if last == 0 and len(seed) == HASH_BYTES else None


def is_included(leaf: bytes, index: int, size: int, path: Sequence[bytes], root: bytes) -> bool:
    """Return whether the path proves that `leaf` is at `index` in the tree with this root (section 2.1.3.2)."""
    roots = _climb(index, size - 1, leaf, path) if 0 <= index < size else None
    return roots is not None and roots[1] == root


def is_consistent(old_size: int, old_root: bytes, size: int, root: bytes, path: Sequence[bytes]) -> bool:
    """Return whether the path proves that the old tree is the start of the new one (section 2.1.4.2).

    Every tree grew from the empty one, so that proves nothing and is not accepted.
    """
    if not 0 < old_size <= size:
        return False
    if old_size == size:
        return not path and old_root == root
    if old_size.bit_count() == 1:
        path = [old_root, *path]
    node, last = old_size - 1, size - 1
    while node % 2:
        node, last = node >> 1, last >> 1
    return bool(path) and _climb(node, last, path[0], path[1:]) == (old_root, root)


class GrowingTree:
    """Hashes leaves as they stream past, holding one hash for each level."""

    def __init__(self) -> None:
        self.size = 0
        self._last_of_level: dict[int, bytes] = {}

    @classmethod
    def resumed(cls, size: int, subtree: Subtree) -> Self:
        """Return a tree that goes on from a stored one of `size` leaves."""
        tree = cls()
        tree.size = size
        for level in range(size.bit_length()):
            if size >> level & 1:
                tree._last_of_level[level] = subtree(level, (size >> level) - 1)
        return tree

    def extend(self, leaves: list[bytes], lowest_level: int) -> dict[tuple[int, int], bytes]:
        """Add leaves, and return the subtrees that they complete, by level and number, from `lowest_level` up."""
        first, hashes, level, completed = self.size, leaves, 0, {}
        while hashes:
            if level >= lowest_level:
                completed.update({(level, first + n): node for n, node in enumerate(hashes)})
            sibling = [self._last_of_level[level]] if first % 2 else []
            self._last_of_level[level] = hashes[-1]
            first, hashes, level = first // 2, level_above(sibling + hashes), level + 1
        self.size += len(leaves)
        return completed

    @property
    def root(self) -> bytes:
        """The hash over all leaves so far."""
        return range_hash(0, self.size, lambda level, _: self._last_of_level[level])
