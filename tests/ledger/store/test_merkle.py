import json
from functools import cache

import pytest

from ledger.store import merkle
from tests.ledger.rfc9162 import reference_path, reference_root, reference_subproof
from tests.outside import outside_file

ENTRIES = [bytes([n]) for n in range(21)]


def subtrees(entries):
    return cache(lambda level, number: reference_root(entries[number << level : (number + 1) << level]))


def damaged(path):
    yield [*path, bytes(32)]
    for n, node in enumerate(path):
        yield path[:n] + path[n + 1 :]
        yield [*path[:n], bytes([node[0] ^ 1]) + node[1:], *path[n + 1 :]]


@pytest.mark.parametrize("size", [1, 2, 3, 6, 7, 8, 13, 16, 21])
def test_proofs_are_those_of_the_standard_and_no_others_pass(size):
    entries, subtree, root = ENTRIES[:size], subtrees(ENTRIES), reference_root(ENTRIES[:size])
    for index in range(size):
        path, leaf = merkle.inclusion_proof(index, size, subtree), reference_root([entries[index]])
        assert path == reference_path(index, entries)
        assert [at for at in range(-1, size + 1) if merkle.is_included(leaf, at, size, path, root)] == [index]
        assert not any(merkle.is_included(leaf, index, size, wrong, root) for wrong in damaged(path))
        old, old_root = index + 1, reference_root(entries[: index + 1])
        path = merkle.consistency_proof(old, size, subtree)
        assert path == reference_subproof(old, entries)
        assert merkle.is_consistent(old, old_root, size, root, path)
        assert not merkle.is_consistent(old, bytes(32), size, root, path)
        assert not any(merkle.is_consistent(old, old_root, size, root, wrong) for wrong in damaged(path))


@pytest.mark.parametrize("step", [1, 2, 3, 5])
def test_a_growing_tree_has_the_standard_root_whatever_the_steps(step):
    tree = merkle.GrowingTree()
    for start in range(0, len(ENTRIES), step):
        tree.extend([merkle.leaf_hash(entry) for entry in ENTRIES[start : start + step]], 0)
        assert tree.root == reference_root(ENTRIES[: start + step])


def test_the_vectors_of_transparency_dev():
    vectors, raw = json.loads(outside_file("reference/merkle.json").read_text()), bytes.fromhex
    subtree = subtrees(list(map(raw, vectors["leaf_inputs"])))
    assert [merkle.leaf_hash(raw(entry)).hex() for entry in vectors["leaf_inputs"]] == vectors["leaf_hashes"]
    for case in vectors["roots"]:
        assert merkle.range_hash(0, case["tree_size"], subtree).hex() == case["root"]
    rejected = 0
    for prefix in ("", "invalid_"):
        for case in vectors[f"{prefix}inclusion_proofs"]:
            place, path = (case["leaf_index"], case["tree_size"]), list(map(raw, case["proof"]))
            assert merkle.is_included(raw(case["leaf_hash"]), *place, path, raw(case["root"])) == (
                not prefix
            ), case
            assert prefix or merkle.inclusion_proof(*place, subtree) == path
            rejected += bool(prefix)
        for case in vectors[f"{prefix}consistency_proofs"]:
            old, new, path = case["old_size"], case["new_size"], list(map(raw, case["proof"]))
            holds = merkle.is_consistent(old, raw(case["old_root"]), new, raw(case["new_root"]), path)
            assert holds == (not prefix), case
            assert prefix or merkle.consistency_proof(old, new, subtree) == path
            rejected += bool(prefix)
    assert rejected == 37
