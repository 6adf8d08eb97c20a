"""The definitions of RFC 9162, section 2.1, as they are written: slow, and independent of the ledger's."""

from hashlib import sha256


def _split(entries):
    k = 1
    while 2 * k < len(entries):
        k *= 2
    return k


def reference_root(entries):
    if len(entries) == 1:
        return sha256(b"\x00" + entries[0]).digest()
    k = _split(entries)
    return sha256(b"\x01" + reference_root(entries[:k]) + reference_root(entries[k:])).digest()


def reference_path(m, entries):
    if len(entries) == 1:
        return []
    k = _split(entries)
    if m < k:
        return [*reference_path(m, entries[:k]), reference_root(entries[k:])]
    return [*reference_path(m - k, entries[k:]), reference_root(entries[:k])]


def reference_subproof(m, entries, known=True):
    if m == len(entries):
        return [] if known else [reference_root(entries)]
    k = _split(entries)
    if m <= k:
        return [*reference_subproof(m, entries[:k], known), reference_root(entries[k:])]
    return [*reference_subproof(m - k, entries[k:], False), reference_root(entries[:k])]
