"""Proofs as JSON documents, for someone who has no book: that one event is in a ledger, or that it only grew."""

import json
from collections.abc import Collection
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ledger.errors import RefusedError
from ledger.events.envelope import StoredEvent
from ledger.integrity.signed_notes import Checkpoint, NotProvenError, open_note
from ledger.remedies import Action, Remedy
from ledger.store import merkle

if TYPE_CHECKING:
    from ledger.store.log import Log

INCLUSION, CONSISTENCY = "gaugebook-inclusion-1", "gaugebook-consistency-1"
# The members of each kind of proof that hold text, besides `proof` itself.
_TEXTS = {INCLUSION: ("checkpoint", "event"), CONSISTENCY: ("checkpoint", "earlier_checkpoint")}


@dataclass(frozen=True)
class Proven:
    """What a proof showed under `checkpoint`: either the event, or the earlier checkpoint that the ledger grew from."""

    checkpoint: Checkpoint
    event: StoredEvent | None = None
    earlier: Checkpoint | None = None


def inclusion_document(log: "Log", position: int, checkpoint: Checkpoint) -> dict[str, Any]:
    """Return the proof that the event at `position` is in the ledger that the checkpoint signs.

    Raises NotProvenError if the ledger does not bear the checkpoint out.
    """
    if position > checkpoint.size:
        raise RefusedError(
            f"That event is at position {position}, and the checkpoint ends at {checkpoint.size}."
        )
    _require_size(log, checkpoint)
    path = merkle.inclusion_proof(position - 1, checkpoint.size, log.subtree)
    return _checked({"proof": INCLUSION, "event": log.body(position)}, path, checkpoint)


def consistency_document(log: "Log", earlier: Checkpoint, checkpoint: Checkpoint) -> dict[str, Any]:
    """Return the proof that the ledger only grew from `earlier` to `checkpoint`.

    Raises NotProvenError if it did not.
    """
    _require_size(log, earlier)
    if earlier.size > checkpoint.size:
        raise RefusedError(
            f"The checkpoint ends at {earlier.size}, which is after position {checkpoint.size}."
        )
    path = merkle.consistency_proof(earlier.size, checkpoint.size, log.subtree)
    return _checked({"proof": CONSISTENCY, "earlier_checkpoint": earlier.note}, path, checkpoint)


def _require_size(log: "Log", checkpoint: Checkpoint) -> None:
    if checkpoint.size > (head := log.head()):
        raise NotProvenError(f"the checkpoint is of {checkpoint.size} events, and this ledger has {head}")


def _checked(claim: dict[str, Any], path: list[bytes], checkpoint: Checkpoint) -> dict[str, Any]:
    """Return the claim as a whole proof, having checked it as its reader will."""
    document = claim | {"path": [node.hex() for node in path], "checkpoint": checkpoint.note}
    check_document(document)
    return document


def check_document(document: Any, keys: Collection[str] = ()) -> Proven:
    """Return what a proof proves.

    With `keys`, one of them must have signed its checkpoint. Raises NotProvenError for a proof that fails, and
    RefusedError for what is no proof at all.
    """
    if not isinstance(document, dict) or str(document.get("proof")) not in _TEXTS:
        raise RefusedError(
            "That is not a proof that this Gaugebook can read.",
            remedies=[Remedy(Action.RUN, "to print one", "proof")],
        )
    texts = _TEXTS[document["proof"]]
    # Any further member would pass for proven with whoever reads the file.
    if document.keys() != {"proof", "path", *texts} or not all(
        isinstance(document[name], str) for name in texts
    ):
        raise NotProvenError(f"a proof has exactly a path and the texts proof, {' and '.join(texts)}")
    try:
        path = [bytes.fromhex(node) for node in document["path"]]
    except (ValueError, TypeError):
        raise NotProvenError("the path is not a list of hashes") from None
    checkpoint = open_note(document["checkpoint"])
    if keys and checkpoint.key not in keys:
        raise NotProvenError(f"the checkpoint is signed by another key, {checkpoint.key}")
    if document["proof"] == INCLUSION:
        return Proven(checkpoint, event=_included(document["event"], path, checkpoint))
    earlier = open_note(document["earlier_checkpoint"])
    if earlier.origin != checkpoint.origin or not merkle.is_consistent(
        earlier.size, earlier.root, checkpoint.size, checkpoint.root, path
    ):
        raise NotProvenError("the ledger did not grow from the earlier checkpoint")
    return Proven(checkpoint, earlier=earlier)


def _included(body: str, path: list[bytes], checkpoint: Checkpoint) -> StoredEvent:
    """Return the event in `body`, or raise NotProvenError unless the path leads from it to the checkpoint's root."""
    try:
        event = dict(json.loads(body))
        index, leaf = int(event["position"]) - 1, merkle.leaf_hash(body.encode())
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError):
        raise NotProvenError("the text to be proven is not an event") from None
    if not merkle.is_included(leaf, index, checkpoint.size, path, checkpoint.root):
        raise NotProvenError("the event is not in the ledger that the checkpoint signs")
    return event
