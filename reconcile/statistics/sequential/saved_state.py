"""The monitor's state as JSON, saved a day at a time. No other module knows the stored keys or their order.

A saved day holds that day's observation, the faults, the wrong tables and the learned scatter. One day in each stride
also holds the window's prior. No observation is stored twice, so resuming reads back through the days of the window.
Each saved day names its predecessor by a digest.

Objects are stored as lists, by position, and ledgers hold them for good. A change to a list needs a new `FORMAT`.
"""

import base64
import hashlib
import json
import zlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypedDict

import numpy as np
from numpy.typing import NDArray

from reconcile.statistics.sequential.capacity_table_check import WrongTable
from reconcile.statistics.sequential.fault_posterior import FaultEstimate, StartUncertainty
from reconcile.statistics.sequential.fault_search import DetectedFault
from reconcile.statistics.sequential.kalman import FaultResponse
from reconcile.statistics.sequential.learned_scatter import ComponentSize, LearnedScatter, NodeScatter
from reconcile.statistics.sequential.observation import (
    CondensedObservation,
    DipPair,
    FaultHypothesis,
    TimeProfile,
    VarianceComponent,
)
from reconcile.statistics.sequential.record_losses import Record
from reconcile.statistics.sequential.window_prior import CompactState, Episode, WindowPrior

FORMAT = 2

# The fields of each dataclass, in their stored order. Named tuples are stored in the order of their own fields.
_HYPOTHESIS_FIELDS = (
    "name",
    "profile",
    "effect",
    "prior_weight",
    "size_sd",
    "negative_odds",
    "later_effect",
    "max_size",
    "mass",
)
_FAULT_FIELDS = (
    "number", "raised_on", "z", "estimates", "episode", "shortlist", "withdrawal_z", "settled", "start_uncertainty",
    "is_alarm", "is_record",
)  # fmt: skip
_ESTIMATE_FIELDS = (
    "hypothesis", "probability", "first_day", "first_day_range", "last_day", "ended_probability", "size", "u_size",
    "total_mass", "u_total_mass", "site_loss", "mode_probability", "indistinguishable",
)  # fmt: skip


class SavedDay(TypedDict):
    """The JSON that is stored for one monitor and one day."""

    format: int
    day: int
    previous: str  # the digest of the day before; empty on the first day
    digest: str  # of `previous` and `night`
    night: str  # the `CondensedObservation`, packed, with no noise added for wrong tables
    anchor: str | None  # the `WindowPrior`, packed, if it is new on this day
    faults: str  # every `DetectedFault`, packed
    scatter: str  # the `LearnedScatter`, packed
    records: dict[str, list[Any]]  # each `Record`, by node
    tables: list[list[Any]]  # every `WrongTable`
    next_number: int


class MonitorState(NamedTuple):
    """All that a monitor needs to carry on."""

    prior: WindowPrior
    observations: list[CondensedObservation]  # of the window's days, oldest first
    faults: list[DetectedFault]
    wrong_tables: list[WrongTable]
    scatter: LearnedScatter
    records: Mapping[str, Record]
    next_number: int  # for the next fault that is raised
    digest: str  # of the latest saved day


def save_day(
    observation: CondensedObservation,
    new_prior: WindowPrior | None,
    faults: list[DetectedFault],
    wrong_tables: list[WrongTable],
    scatter: LearnedScatter,
    records: Mapping[str, Record],
    next_number: int,
    previous_digest: str,
) -> tuple[SavedDay, str]:
    """Return the JSON to store for this day, and the digest that the next day must name."""
    packed = _pack_observation(observation)
    digest = _digest(previous_digest, packed)
    saved = SavedDay(
        format=FORMAT,
        day=observation.day,
        previous=previous_digest,
        digest=digest,
        night=packed,
        anchor=None if new_prior is None else _pack_prior(new_prior),
        faults=_pack([_fault_to_list(fault) for fault in faults], []),
        scatter=_pack([scatter.day, scatter.sizes, scatter.budgets_hold, scatter.nodes], []),
        records={node: list(each) for node, each in sorted(records.items())},
        tables=[list(table) for table in wrong_tables],
        next_number=next_number,
    )
    return saved, digest


def load_state(newest_first: Iterable[SavedDay]) -> MonitorState | None:
    """Return the state after the newest saved day, or None if there is none. Reads no further back than it must.

    Raises ValueError where saved days are missing, damaged or from different runs.
    """
    days: list[SavedDay] = []
    prior = None
    for saved in newest_first:
        if saved["format"] != FORMAT:
            raise ValueError(f"cannot read a monitor's state of format {saved['format']}")
        if saved["digest"] != _digest(saved["previous"], saved["night"]):
            raise ValueError(f"the monitor's state for day {saved['day']} is damaged")
        if days and (saved["digest"], saved["day"] + 1) != (days[-1]["previous"], days[-1]["day"]):
            raise ValueError(f"the monitor's state for day {days[-1]['day']} does not follow the one given")
        days.append(saved)
        if prior is None and saved["anchor"] is not None:
            prior = _unpack_prior(saved["anchor"])
        if prior is not None and saved["day"] == prior.day:
            newest = days[0]
            return MonitorState(
                prior=prior,
                observations=[_unpack_observation(each["day"], each["night"]) for each in reversed(days)],
                faults=[_fault_from_list(each) for each in _unpack(newest["faults"])[0]],
                wrong_tables=[WrongTable(*each) for each in newest["tables"]],
                scatter=_unpack_scatter(newest["scatter"]),
                records={node: Record(*each) for node, each in newest["records"].items()},
                next_number=newest["next_number"],
                digest=newest["digest"],
            )
    if days:
        raise ValueError(f"the monitor's states before day {days[-1]['day']} are missing")
    return None


def _digest(previous_digest: str, packed_observation: str) -> str:
    return hashlib.sha256((previous_digest + packed_observation).encode()).hexdigest()[:16]


def _by_name(fields: Sequence[str], values: Sequence[Any]) -> dict[str, Any]:
    return dict(zip(fields, values, strict=True))


def _pack_observation(observation: CondensedObservation) -> str:
    hypotheses = [[getattr(each, name) for name in _HYPOTHESIS_FIELDS] for each in observation.hypotheses]
    header = [observation.nodes, observation.entering, observation.leaving, hypotheses, observation.dip_pairs]
    return _pack(
        [*header, observation.components, observation.opening_paths],
        [observation.losses, observation.noise_covariance, observation.loadings],
    )


def _unpack_observation(day: int, packed: str) -> CondensedObservation:
    header, (losses, noise_covariance, loadings) = _unpack(packed)
    nodes, entering, leaving, stored_hypotheses, dip_pairs, components, opening_paths = header
    return CondensedObservation(
        day=day,
        nodes=tuple(nodes),
        losses=losses,
        noise_covariance=noise_covariance,
        entering=tuple(entering),
        leaving=tuple(leaving),
        loadings=loadings,
        hypotheses=tuple(map(_hypothesis_from_list, stored_hypotheses)),
        dip_pairs={tank: DipPair(*each) for tank, each in dip_pairs.items()},
        components=tuple(VarianceComponent(*each) for each in components),
        opening_paths=opening_paths,
    )


def _unpack_scatter(packed: str) -> LearnedScatter:
    (day, sizes, budgets_hold, nodes), _ = _unpack(packed)
    return LearnedScatter(
        day=day,
        sizes={name: ComponentSize(*each) for name, each in sizes.items()},
        budgets_hold=budgets_hold,
        nodes={node: NodeScatter(*each) for node, each in nodes.items()},
    )


def _hypothesis_from_list(stored: Sequence[Any]) -> FaultHypothesis:
    fields = _by_name(_HYPOTHESIS_FIELDS, stored)
    fields["profile"] = TimeProfile(fields["profile"])
    return FaultHypothesis(**fields)


def _estimate_from_list(stored: Sequence[Any]) -> FaultEstimate:
    fields = _by_name(_ESTIMATE_FIELDS, stored)
    fields["first_day_range"] = tuple(fields["first_day_range"])
    return FaultEstimate(**fields)


def _fault_to_list(fault: DetectedFault) -> list[Any]:
    estimates = [[getattr(each, name) for name in _ESTIMATE_FIELDS] for each in fault.estimates]
    return [estimates if name == "estimates" else getattr(fault, name) for name in _FAULT_FIELDS]


def _fault_from_list(stored: Sequence[Any]) -> DetectedFault:
    fields = _by_name(_FAULT_FIELDS, stored)
    fields["estimates"] = tuple(map(_estimate_from_list, fields["estimates"]))
    fields["episode"] = Episode(*fields["episode"])
    fields["shortlist"] = tuple(fields["shortlist"])
    fields["start_uncertainty"] = StartUncertainty(*fields["start_uncertainty"])
    return DetectedFault(**fields)


def _pack_prior(prior: WindowPrior) -> str:
    state = prior.state
    header = [prior.origin, prior.day, state.sources, state.nodes, prior.episodes]
    return _pack(
        header, [state.mean, state.pivots, state.factor, *prior.response, prior.regression, prior.masses]
    )


def _unpack_prior(packed: str) -> WindowPrior:
    (origin, day, sources, nodes, episodes), arrays = _unpack(packed)
    mean, pivots, factor, state_shift, pending, regression, masses = arrays
    return WindowPrior(
        origin=origin,
        day=day,
        state=CompactState(tuple(sources), tuple(nodes), mean, pivots, factor),
        episodes=tuple(Episode(*each) for each in episodes),
        response=FaultResponse(state_shift, pending),
        regression=regression,
        masses=masses,
    )


def _pack(header: object, arrays: list[NDArray[Any]]) -> str:
    """Return the header and the arrays as text: compressed with zlib, then in base 64.

    Inside is a line of JSON with the header and each array's type and shape. Then, for each array, come a bitmap
    of its non-zero entries and their little-endian values.
    """
    layout = [(array.dtype.newbyteorder("<").str, array.shape) for array in arrays]
    parts = [json.dumps([header, layout], separators=(",", ":")).encode(), b"\n"]
    for array, (dtype, _) in zip(arrays, layout, strict=True):
        parts += [np.packbits(array != 0).tobytes(), array[array != 0].astype(dtype).tobytes()]
    return base64.b64encode(zlib.compress(b"".join(parts))).decode()


def _unpack(packed: str) -> tuple[Any, list[NDArray[Any]]]:
    """Return the header and the arrays that `_pack` was given. Tuples come back as lists."""
    line, _, data = zlib.decompress(base64.b64decode(packed)).partition(b"\n")
    header, layout = json.loads(line)
    arrays, offset = [], 0
    for dtype, shape in layout:
        array = np.zeros(shape, dtype=dtype)
        bitmap = np.frombuffer(data, np.uint8, (array.size + 7) // 8, offset)
        is_nonzero = np.unpackbits(bitmap, count=array.size).astype(bool).reshape(shape)
        values = np.frombuffer(data, dtype, int(is_nonzero.sum()), offset + bitmap.nbytes)
        array[is_nonzero] = values
        arrays.append(array)
        offset += bitmap.nbytes + values.nbytes
    return header, arrays
