"""The withdrawal of an import, in words."""

from typing import TYPE_CHECKING

from api.text.numbers import counted

if TYPE_CHECKING:
    from ledger.imports import Import
    from ledger.withdrawing import Withdrawn


def withdrawal_text(imported: "Import", counts: "Withdrawn", dry_run: bool) -> str:
    """Return what withdrawing an import did, or would do."""
    verb = "Would void" if dry_run else "Voided"
    sentences = [f"{verb} import {imported.id}, of {imported.file}: {counted(counts.voided, 'measurement')}."]
    if counts.restored:
        sentences.append(f"Back to the version that it had corrected: {counts.restored:,}.")
    if counts.changed_since:
        sentences.append(f"Corrected or voided since, and left so: {counts.changed_since:,}.")
    sentences.append(
        "Nothing was written."
        if dry_run
        else "The file can now be imported again, and so can any later file that repeated some of its rows."
    )
    return " ".join(sentences)
