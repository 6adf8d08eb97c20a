"""What a tank's hours at rest say about a leak."""

from typing import NamedTuple


class RestRate(NamedTuple):
    """A tank's loss while it stood still, from some day until today, beyond its expected evaporation."""

    hours: float  # at rest in that time
    kg_per_day: float  # positive is missing product
    u_kg_per_day: float  # standard uncertainty
