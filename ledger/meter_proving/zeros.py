"""Verdicts on a Coriolis meter's zero."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ledger.errors import RefusedError
from ledger.metrology.meter_proving import zero_adjustment, zero_verification

_ADVICE = {
    ("verification", "ok"): "The zero holds. Do not adjust it.",
    (
        "verification",
        "adjust",
    ): "The zero is steady, but off by the limit or more. Adjust it, then verify again.",
    ("verification", "unstable"): "The offsets spread by the limit or more. Let the meter settle and verify "
    "again; do not adjust it.",
    ("adjustment", "ok"): "The stored zeros agree. Verify the zero once more.",
    ("adjustment", "repeat"): "The stored zeros spread by more than the limit. Repeat the adjustment.",
}


@dataclass(frozen=True)
class ZeroCheck:
    """The verdict on a zero, and what to do next.

    The readings, their spread and the limit are all in the transmitter's own unit.
    """

    check: str
    readings: list[float]
    limit: float
    spread: float
    verdict: str
    advice: str


def check_zero(readings: Sequence[float], limit: float, adjusted: bool = False) -> ZeroCheck:
    """Return the verdict on offsets read at no flow or, if `adjusted`, on the zeros that successive adjustments
    stored.
    """
    check, values = "adjustment" if adjusted else "verification", np.array(readings, dtype=float)
    try:
        verdict = zero_adjustment(values, limit) if adjusted else zero_verification(values, limit)
    except ValueError as error:
        raise RefusedError(str(error)) from error
    spread = round(float(np.ptp(values)), 12)
    return ZeroCheck(check, list(readings), limit, spread, verdict, _ADVICE[check, verdict])
