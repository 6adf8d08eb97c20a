"""Which error sources each device has: those of its own budget, or else the built-in one for its kind."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

from ledger.events.budget_classes import budget_class
from ledger.events.budgets import Input, Size
from ledger.events.site import Site
from ledger.events.site_history import SiteHistory
from ledger.projections.sources import Source

_SECTIONS = {"scale": "scales", "meter": "meters", "tank": "tanks", "lab": "labs"}
# A change in this aspect of a device is a recalibration of that input: its systematic error is drawn anew.
_RECALIBRATED: dict[tuple[str, str], Callable[[Any], Hashable]] = {
    ("meter", "reading"): lambda meter: meter.factor,
    ("tank", "table"): lambda tank: tank.calibration,
}


class Term(NamedTuple):
    source: Source
    size: Size


def _named_budget(site: Site, device: str) -> str | None:
    kind, _, name = device.partition(":")
    if kind == "documents":
        return site.documents.budget
    instrument = site.section(_SECTIONS[kind]).get(name) if kind in _SECTIONS else None
    return instrument.budget if instrument else None


class Budgets:
    def __init__(self, history: SiteHistory) -> None:
        self._history = history
        self._terms: dict[tuple[str, int], dict[Input, list[Term]]] = {}

    def is_built_in(self, device: str, epoch: int) -> bool:
        return _named_budget(self._history.epoch(epoch), device) is None

    def terms(self, device: str, epoch: int, input_: Input) -> list[Term]:
        if (device, epoch) not in self._terms:
            self._terms[device, epoch] = self._all_terms(device, epoch)
        return self._terms[device, epoch].get(input_, [])

    def _all_terms(self, device: str, epoch: int) -> dict[Input, list[Term]]:
        site = self._history.epoch(epoch)
        named = _named_budget(site, device)
        lines = (
            site.budgets[named] if named in site.budgets else budget_class(named or device.partition(":")[0])
        )
        terms: dict[Input, list[Term]] = {}
        for number, line in enumerate(lines):
            earlier = sum(other.input == line.input for other in lines[:number])
            ordinal = f"#{earlier + 1}" if earlier else ""
            for nature, size in line.sizes.items():
                if nature == "random":
                    source = Source(device, line.input, nature, ordinal)
                elif line.shared:
                    source = Source(f"shared:{line.shared}", line.input, nature)
                else:
                    detail = f"{ordinal} {self._since(device, line.input, epoch)}".strip()
                    source = Source(device, line.input, nature, detail)
                terms.setdefault(line.input, []).append(Term(source, size))
        return terms

    def _since(self, device: str, input_: Input, epoch: int) -> str:
        kind, _, name = device.partition(":")
        aspect = _RECALIBRATED.get((kind, input_))
        changes = self._history.changes(_SECTIONS[kind], name, aspect)[1:] if aspect else []
        days = [self._history.epoch_days[change] for change in changes if change <= epoch]
        return f"since {days[-1]}" if days else ""
