"""A typed, frozen model for each kind of event that is not a measurement, and the registry of those kinds.

Write one with `Writer.record`, and read them with `Log.read` and its neighbours. To add a kind, subclass
`AdministrativeEvent` and list it in `_MODELS` below.
"""

from collections.abc import Mapping
from typing import Any

from ledger.events.administrative.access import AccessGranted, AccessRevoked
from ledger.events.administrative.base import AdministrativeEvent, JsonObject
from ledger.events.administrative.inputs import (
    ClockCorrected,
    ImportWithdrawn,
    LayoutSaved,
    MeasurementsImported,
    MeasurementVoided,
    Provenance,
    Rename,
    RowsLeftOut,
    SiteChanged,
    SiteFact,
)
from ledger.events.administrative.runs import (
    DayReconciled,
    DetectorStateSaved,
    FindingAnswered,
    FindingsReported,
    RunEvent,
)
from ledger.events.administrative.signatures import (
    AdjustmentApproved,
    BackDatingApproved,
    CheckpointSigned,
    CloseApproved,
    PeriodClosed,
    PeriodEvent,
    PeriodReopened,
    ReopeningRequested,
)

__all__ = [
    "ADMINISTRATIVE_KINDS",
    "AccessGranted",
    "AccessRevoked",
    "AdjustmentApproved",
    "AdministrativeEvent",
    "BackDatingApproved",
    "CheckpointSigned",
    "ClockCorrected",
    "CloseApproved",
    "DayReconciled",
    "DetectorStateSaved",
    "FindingAnswered",
    "FindingsReported",
    "ImportWithdrawn",
    "JsonObject",
    "LayoutSaved",
    "MeasurementVoided",
    "MeasurementsImported",
    "PeriodClosed",
    "PeriodEvent",
    "PeriodReopened",
    "Provenance",
    "Rename",
    "ReopeningRequested",
    "RowsLeftOut",
    "RunEvent",
    "SiteChanged",
    "SiteFact",
    "read_administrative",
]

_MODELS: tuple[type[AdministrativeEvent], ...] = (
    SiteChanged,
    MeasurementsImported,
    ImportWithdrawn,
    ClockCorrected,
    RowsLeftOut,
    LayoutSaved,
    MeasurementVoided,
    DayReconciled,
    FindingsReported,
    DetectorStateSaved,
    FindingAnswered,
    PeriodClosed,
    CloseApproved,
    PeriodReopened,
    ReopeningRequested,
    AdjustmentApproved,
    BackDatingApproved,
    CheckpointSigned,
    AccessGranted,
    AccessRevoked,
)
# By stored kind. The kinds of measurement are in `ledger.events.measurements.KINDS`.
ADMINISTRATIVE_KINDS = {model.kind: model for model in _MODELS}


def read_administrative(stored: Mapping[str, Any]) -> AdministrativeEvent | None:
    """Return the model of a stored event, or None for a measurement or a kind that this version does not know."""
    model = ADMINISTRATIVE_KINDS.get(stored["kind"])
    return model.from_stored(stored) if model else None
