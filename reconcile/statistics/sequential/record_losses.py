"""Finds a day's loss that is far beyond any imbalance that its node has shown in a year.

Where scatter comes from how a plant is run, the learned model is rough, and its limits are set high. This test needs
nothing of that model but a bound on the tails, so a loss that dwarfs all experience is an alarm even so.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ledger.metrology.arrays import Floats
from reconcile.statistics.sequential import tuning
from reconcile.statistics.sequential.fault_search import DetectedFault, affected_nodes
from reconcile.statistics.sequential.window import Window


class Record(NamedTuple):
    """A node's largest imbalance among days that have left the window, and the last of those days."""

    size: float
    day: int


def record_losses(
    window: Window, faults: Sequence[DetectedFault], records: Mapping[str, Record], chance: float
) -> set[str]:
    """Return the nodes whose loss today is further beyond their earlier imbalances than this chance allows.

    With tails like those of Student's t with ν degrees of freedom, the imbalance after n others is a loss of r times
    the largest with a chance of about 1 / (2 n r^ν). The least ν that is tried anywhere is taken.
    """
    today, found = window.observations[-1], set[str]()
    if window.today - window.prior.origin < tuning.MIN_WINDOW_DAYS:
        return found
    for row in np.flatnonzero(today.losses > tuning.SET_ASIDE_Z * today.stated_sds):
        node = today.nodes[row]
        sizes = _usual_sizes(window, faults, node, window.today - 1)
        if len(sizes) >= tuning.LEARNING_DAYS:
            ratio = (len(window.node_index) / (2 * len(sizes) * chance)) ** (1 / min(tuning.TAIL_DEGREES))
            largest = max(sizes.max(), records[node].size if node in records else 0.0)
            found |= {node} if today.losses[row] > ratio * largest else set()
    return found


def with_oldest_stride(
    records: Mapping[str, Record], window: Window, faults: Sequence[DetectedFault], nodes: Iterable[str]
) -> dict[str, Record]:
    """Return the records that have not lapsed, with those of these nodes on the days that are leaving the window."""
    last_day = window.prior.day + tuning.STRIDE_DAYS - 1
    kept = {node: each for node, each in records.items() if window.today - each.day <= tuning.RECORD_DAYS}
    for node in nodes:
        new = Record(float(_usual_sizes(window, faults, node, last_day).max(initial=0).round()), last_day)
        kept[node] = max(new, kept.get(node, new))
    return kept


def _usual_sizes(window: Window, faults: Sequence[DetectedFault], node: str, last_day: int) -> Floats:
    """Return the sizes of a node's imbalances up to a day, but for those that an alarm or a check accounts for."""
    days, losses, sds = window.daily_losses(node)
    # A fault that a check has named has an uncertainty larger than itself, and than any usual day's.
    is_usual = (days <= last_day) & (sds <= tuning.SET_ASIDE_Z * np.median(sds if len(sds) else 0))
    for fault in (each for each in faults if each.is_alarm and node in affected_nodes(window, each)):
        # The days of one that is still going on are what the node is like now.
        if fault.episode.last_day is not None:
            is_usual &= (days < fault.episode.first_day) | (days > fault.episode.last_day)
    return np.abs(losses[is_usual])
