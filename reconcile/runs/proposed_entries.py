"""The entry for the movement log that a finding proposes."""

from collections.abc import Mapping

from ledger.errors import ConflictError, RefusedError
from ledger.events.measurements import TRANSFER
from reconcile.runs.findings import Finding

_ENDS = {"from": "came from", "to": "went"}


def proposed_entry(found: Finding, corrections: Mapping[str, str | None]) -> dict[str, str | None]:
    """Return the entry, numbered by the finding's id, with any of its columns as a person has corrected them.

    Raises `RefusedError` if the finding proposes none, is cleared, or leaves an end unknown.
    """
    proposed = found.evidence.get("entry")
    if proposed is None:
        raise RefusedError(f"Finding {found.id} is of the kind {found.kind}, and proposes no movement.")
    if found.is_cleared:
        raise ConflictError(f"Finding {found.id} needs no entry: {found.cleared_because}.")
    entry = {"kind": TRANSFER.name, "transfer": found.id, "meter": proposed["meter"]}
    entry |= {
        "from": proposed["from"],
        "to": proposed["to"],
        "started": proposed["started"],
        "time": proposed["time"],
    }
    entry |= {name: given for name, given in corrections.items() if given}
    for end, words in _ENDS.items():
        if entry[end] is None:
            raise RefusedError(
                f"Finding {found.id} does not know where the product {words}. Name that place."
            )
    return entry
