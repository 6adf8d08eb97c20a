"""What the detector carries from one day to the next, and the JSON in which a run stores it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from reconcile.statistics.sequential.monitor import MOST_PAGES

# The detector resumes from the states of at most this many days.
STATES_TO_RESUME = MOST_PAGES


@dataclass(frozen=True)
class DetectorState:
    """The detector's state after one day."""

    stored: dict[str, Any]

    def to_json(self) -> dict[str, Any]:
        """Return the members that a run's event stores."""
        return self.stored

    @staticmethod
    def from_json(stored: Mapping[str, Any]) -> "DetectorState":
        """Return the state in a stored event. The event's other members are ignored."""
        return DetectorState({name: stored[name] for name in ("pages", "state")})
