"""Which samples a reading's density or water is a mixture of."""

from collections.abc import Iterator
from typing import Any

import polars as pl

from ledger.events.measurements import TANK_DIP
from ledger.projections.mixing.contents import SETTLED_WATER, Assay
from ledger.projections.project import Quantities

# Smaller shares are left out, as too many to read.
_LEAST_SHARE = 5e-5


def mixture_behind(quantities: Quantities, row: dict[str, Any]) -> Iterator[tuple[str, str, int | None]]:
    """Yield the property, the words and the ledger position of each value that is mixed into a reading's."""
    for name, mixtures in quantities.mixtures.items():
        if not row[f"mixed_{name}"]:
            continue
        columns = ("instrument", "from", "position", "product", f"own_{name}")
        reading = {column: [row[column]] for column in columns} | {
            "time": [row.get("read_at") or row["time"]]
        }
        for assay, share in mixtures.shares(pl.DataFrame(reading), row["kind"] == TANK_DIP.name):
            if abs(share) >= _LEAST_SHARE:
                yield name, f"{abs(share):.2%} by volume: {_origin(quantities, assay)}", assay.event or None


def _origin(quantities: Quantities, assay: Assay) -> str:
    """Return where an assay came from, in words."""
    if assay is SETTLED_WATER:
        return "water that has settled out, taken off"
    if assay.sample >= 0:
        sample = quantities.samples.row(assay.sample, named=True)
        return f"{assay.value:g}, from sample {sample['sample']} of {sample['of']}"
    kind, _, name = assay.device.partition(":")
    if kind in ("product", ""):
        return f"{assay.value:g}, the default{f' of {name}' if name else ''}"
    return f"{assay.value:g}, as stated by {name or kind}"
