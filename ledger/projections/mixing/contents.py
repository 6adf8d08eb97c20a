"""What a tank holds, as shares by volume of the parcels that went into it. One property at a time: density, or water.

Keeping the shares, and not only their mean, lets every reading carry the errors of the very samples that it rests on.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from math import exp, fsum, isnan, nan
from typing import NamedTuple

from ledger.events.times import MIN_TIME_US

# A parcel is forgotten once it makes up less than this. That bounds how far back a figure depends on history, and moves
# a density by about 0.001 kg/m³ at most.
FORGOTTEN_SHARE = 1e-5


class Assay(NamedTuple):
    """A value of the property, with the device whose budget gives its error, and that error's event."""

    value: float
    device: str = ""
    epoch: int = 0
    event: int = 0
    # The row of the samples that gave it, or -1.
    sample: int = -1
    # If it stands in for a tank that has never been sampled: the product whose sample or default it is.
    of_product: str = ""
    # When it was measured, where an error that drifts needs that.
    at_us: int = 0


# Settled water leaves the oil as a negative share of this. The share is scaled, to be of a size with those of wet oil.
SETTLED_WATER, SETTLED_SCALE = Assay(100.0, "settled"), 100.0


class Parcel(NamedTuple):
    """Product of one assay that entered the site's tanks on one day.

    With `unsampled`, a tank and a source, the assay is only that tank's last sample, for want of the inflow's own.
    """

    assay: Assay
    day: int
    unsampled: tuple[str, str] | None = None


class Contents(NamedTuple):
    """A tank's contents at one time: the share of each parcel, by its number in `Parcels`."""

    shares: Mapping[int, float]
    # The share whose history has not been read yet, and the latest time at which some of that entered a tank.
    unread: float = 0.0
    unread_until_us: int = MIN_TIME_US


class Mixture(NamedTuple):
    """Contents worked out. `shares` are by assay, and add up to one; `unsampled` ones lie within them."""

    value: float
    # Whether the tank's own assay alone is not the value.
    is_mixed: bool
    own: Assay
    shares: Mapping[Assay, float]
    unsampled: Mapping[Parcel, float]


class Parcels:
    """Numbers the parcels, since numbers are quicker to look up."""

    def __init__(self) -> None:
        self._numbers: dict[Parcel, int] = {}
        self._parcels: list[Parcel] = []

    def pure(self, parcel: Parcel) -> Contents:
        """Return contents that are all one parcel."""
        return Contents({self._number(parcel): 1.0})

    def _number(self, parcel: Parcel) -> int:
        if parcel not in self._numbers:
            self._numbers[parcel] = len(self._parcels)
            self._parcels.append(parcel)
        return self._numbers[parcel]

    def leaving(self, contents: Contents, own: Assay) -> Contents:
        """Return a tank's contents with `own`, its product's present value, fixed for the share that only has that."""
        shares: dict[int, float] = defaultdict(float)
        fixed = own._replace(of_product="")
        for number, share in contents.shares.items():
            parcel = self._parcels[number]
            shares[self._number(parcel._replace(assay=fixed)) if parcel.assay.of_product else number] += share
        return contents._replace(shares=shares)

    def mixture(self, contents: Contents, own: Assay) -> Mixture:
        """Return the mean by volume. What no remembered parcel accounts for has the tank's `own` assay."""
        by_assay, unsampled = defaultdict(list), {}
        for number, share in contents.shares.items():
            parcel = self._parcels[number]
            assay = parcel.assay
            if parcel.unsampled:
                unsampled[parcel] = share
            if not (assay.of_product or assay[:5] == own[:5] or isnan(assay.value)):
                by_assay[assay].append(share / SETTLED_SCALE if assay is SETTLED_WATER else share)
        shares = {assay: fsum(each) for assay, each in by_assay.items()}
        if not (own.value > 0 or any(assay.value > 0 for assay in shares if assay is not SETTLED_WATER)):
            # Free water that comes and goes under dry oil was never suspended in it.
            shares.pop(SETTLED_WATER, None)
        is_mixed, known = bool(shares), fsum(shares.values())
        if not isnan(own.value):
            shares[own] = 1 - known
        elif known > 0:
            shares = {assay: share / known for assay, share in shares.items()}
        else:
            return Mixture(nan, False, own, {}, {})
        value = max(fsum(share * assay.value for assay, share in shares.items()), 0.0)
        return Mixture(value, is_mixed, own, shares, unsampled)


def blend(parts: Iterable[tuple[Contents, float]]) -> Contents:
    """Return the sum of these contents, each times its share."""
    shares: dict[int, float] = {}
    unread, until_us = 0.0, MIN_TIME_US
    for contents, weight in parts:
        for number, share in contents.shares.items():
            shares[number] = shares.get(number, 0.0) + weight * share
        if contents.unread and weight:
            unread, until_us = unread + abs(weight) * contents.unread, max(until_us, contents.unread_until_us)
    return Contents(
        {number: share for number, share in shares.items() if abs(share) >= FORGOTTEN_SHARE}, unread, until_us
    )


def old_shares(held_m3: float, in_m3: float, out_m3: float) -> tuple[float, float]:
    """Return the share of what a tank first held in what it holds at the end, and in what left it meanwhile.

    The tank is well stirred, and both flows are steady. If nothing left, the second is the share halfway through.
    """
    left_m3 = held_m3 + in_m3 - out_m3
    if held_m3 <= 0:
        return 0.0, 0.0
    if out_m3 <= 0:
        return held_m3 / (held_m3 + in_m3), held_m3 / (held_m3 + in_m3 / 2)
    if left_m3 <= 0:
        kept = 0.0
    elif abs(in_m3 - out_m3) < 1e-6 * held_m3:
        kept = exp(-in_m3 / held_m3)
    else:
        kept = (left_m3 / held_m3) ** (in_m3 / (out_m3 - in_m3))
    return kept, min(max((held_m3 - kept * max(left_m3, 0.0)) / out_m3, 0.0), 1.0)
