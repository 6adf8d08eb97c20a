"""The day's imbalances as the checks explain them one after another, so that each is named only once."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from reconcile.detection.checks.set_aside import SetAside
from reconcile.detection.inputs.booked_flows import Imbalance
from reconcile.detection.inputs.day import Day

# An imbalance is gross beyond this z. Budgets that are half of the truth, with heavy tails, still seldom reach it,
# and the checks ask for a matching cause as well, so they spend none of the false alarms.
GROSS_Z = 8.0
# A cause fits if it leaves less than this z, and this share of its own mass for what tables and densities differ by.
FIT_Z, FIT_SHARE = 3.5, 0.01
# Those limits allow for scatter that exceeds the budgets by so many times them. Where history shows more, they rise.
_ALLOWED_EXCESS = 1.0
# Two days' imbalances undo each other if no more than this share is left.
_UNDONE_SHARE = 0.25


class History(NamedTuple):
    """What the network's test knows of the days before, by node."""

    yesterdays_loss_kg: Mapping[str, float]
    ratios: Mapping[str, float]  # of a day's real scatter to its stated uncertainty, where that is more


class Unexplained:
    """What is still to be explained of one day's imbalances.

    Attributes:
        explained: the nodes whose imbalance a check has accounted for.
    """

    def __init__(
        self, day: Day, set_aside: SetAside, leaked_kg: Mapping[str, float], history: History
    ) -> None:
        """`leaked_kg` is what the leaks that are being followed add to each node's loss."""
        self._set_aside, self._history = set_aside, history
        self._imbalances = [
            Imbalance(
                nodes,
                loss_kg - sum(leaked_kg.get(node, 0.0) for node in nodes),
                u_kg * max(1, *(history.ratios.get(node, 1.0) - _ALLOWED_EXCESS for node in nodes)),
            )
            for nodes, loss_kg, u_kg in day.booked.imbalances
        ]
        self._by_node = {node: each for each in self._imbalances for node in each.nodes}
        self.explained: set[str] = set()

    def at(self, node: str | None) -> Imbalance | None:
        """Return the imbalance that holds the node, unless it is explained or cannot be checked."""
        return None if node in self.explained else self._by_node.get(node or "")

    def beyond(self, z: float) -> list[Imbalance]:
        """Return the imbalances that are larger than so many standard uncertainties."""
        return [
            each
            for each in self._imbalances
            if abs(each.loss_kg) > z * each.u_kg and self.explained.isdisjoint(each.nodes)
        ]

    def undoes_yesterday(self, imbalance: Imbalance) -> bool:
        """Return whether the imbalance gives back most of yesterday's, as the dip after a wrong one does."""
        before_kg = sum(self._history.yesterdays_loss_kg.get(node, 0.0) for node in imbalance.nodes)
        return bool(abs(imbalance.loss_kg + before_kg) < _UNDONE_SHARE * abs(imbalance.loss_kg))

    def allow_for(self, node: str, loss_kg: float) -> None:
        """Take a known part off a node's imbalance, and keep that much out of the network's test.

        Unlike `explain`, this leaves the node to the later checks, which may find a movement there as well.
        """
        self._set_aside.today([node], loss_kg)
        if old := self._by_node.get(node):
            new = self._imbalances[self._imbalances.index(old)] = old._replace(loss_kg=old.loss_kg - loss_kg)
            self._by_node |= dict.fromkeys(new.nodes, new)

    def explain(self, nodes: Iterable[str], size_kg: float) -> None:
        """Take these nodes, with their envelopes, out of the later checks and out of the network's test."""
        imbalances = self._by_node
        members = {
            each for node in nodes for each in (imbalances[node].nodes if node in imbalances else [node])
        }
        self.explained |= members
        self._set_aside.today(members, size_kg)


def fits(imbalance: Imbalance, loss_kg: float) -> bool:
    """Return whether a loss of this size would account for the imbalance."""
    return abs(imbalance.loss_kg - loss_kg) < FIT_Z * imbalance.u_kg + FIT_SHARE * abs(loss_kg)
