"""Which error sources each device has: those of its own budget, or else the built-in one for its kind.

A device is whatever has a budget, named as "KIND:ID": "meter:FM-1", "lab:Main", "product:diesel", "documents:".
"""

from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ledger.errors import NotFoundError, one_of
from ledger.site.equipment import Ship, Survey, Tank
from ledger.site.history import SiteHistory
from ledger.site.site import Site
from ledger.uncertainty.budget_lines import BudgetLine, Input, Size
from ledger.uncertainty.default_budgets import budget_class
from ledger.uncertainty.drift import OVER, Over, parse_over
from ledger.uncertainty.sources import Source

if TYPE_CHECKING:
    from ledger.metrology.survey import TableSurvey

# How the detail of a systematic source says that it has taken the place of an earlier one.
SINCE, CERTIFICATE = "since ", "certificate "
_SECTIONS = {"scale": "scales", "meter": "meters", "tank": "tanks", "lab": "labs", "ship": "ships"}
# A change in this aspect of a device is a recalibration of that input: its systematic error is drawn anew.
_RECALIBRATED: dict[tuple[str, str], Callable[[Any], Hashable]] = {
    ("meter", "reading"): lambda meter: meter.factor,
    ("tank", "table"): lambda tank: tank.calibration,
    ("ship", "table"): lambda ship: ship.calibration,
    ("product", "density"): lambda product: product.density15_kg_m3,
}


class SizedSource(NamedTuple):
    """An error source with its standard uncertainty.

    `stated` is the size as the budget words it, and `instrument` the device's entry in the site, if it has one.
    Only an error that wanders has `over`.
    """

    source: Source
    size: Size
    oiml_class: float | None
    instrument: Any
    stated: str
    over: Over | None = None


def _instrument(site: Site, device: str) -> Any:
    """Return the device's entry in the site; None for a device that has none, such as an unnamed lab."""
    kind, _, name = device.partition(":")
    if kind == "documents":
        return site.documents
    return site.section(_SECTIONS[kind]).get(name) if kind in _SECTIONS else None


def _assessed(survey: Survey) -> "TableSurvey":
    """Return the uncertainty of a capacity table, as assessed from the tapes of its survey."""
    from ledger.metrology import survey as method  # loads much of SciPy, and few sites need it

    tanks = [np.array(tapes).T for tapes in (survey.tapes_m, *survey.other_tanks_tapes_m)]
    scatter = method.pooled_scatter([method.tape_scatter(*tapes) for tapes in tanks])
    return method.assess_survey(tanks[0][0], tanks[0][1], survey.random_pct, survey.systematic_pct, scatter)


def survey_of(site: Site, name: str) -> "TableSurvey":
    """Return the assessed survey of a tank or a ship. Raises NotFoundError if the site gives it none."""
    entries: dict[str, Tank | Ship] = {**site.tanks, **site.ships}
    surveys = {key: entry.survey for key, entry in entries.items() if entry.survey}
    if name not in surveys:
        raise NotFoundError(f"The site gives no survey for {name!r}; {one_of(name, surveys)}")
    return _assessed(surveys[name])


def budget_lines(site: Site, device: str) -> tuple[BudgetLine, ...]:
    """Return the lines of the device's budget. A survey takes the place of any line for the capacity table."""
    instrument = _instrument(site, device)
    named = instrument and (instrument.budget or (getattr(instrument, "orifice", None) and "orifice"))
    lines = site.budgets[named] if named in site.budgets else budget_class(named or device.partition(":")[0])
    if survey := getattr(instrument, "survey", None):
        u_pct = _assessed(survey).u_uncorrected_pct
        lines = (
            *(line for line in lines if line.input != "table"),
            BudgetLine(input="table", systematic=f"{u_pct:.9f} %"),
        )
    return lines


class Budgets:
    """Looks up the error sources of any device in any epoch of the site, and remembers them."""

    def __init__(self, history: SiteHistory) -> None:
        self._history = history
        self._known: dict[tuple[str, int], dict[Input, list[SizedSource]]] = {}

    def is_built_in(self, device: str, epoch: int) -> bool:
        """Return whether the site lists the device and names no budget for it."""
        instrument = _instrument(self._history.epoch(epoch), device)
        return instrument is not None and instrument.budget is None

    def sized_sources(
        self, device: str, epoch: int, input_: Input, certificate: str | None = None
    ) -> list[SizedSource]:
        """Return the device's error sources for one input.

        Under a calibration certificate, the device's own systematic error of reading is a new one.
        """
        if (device, epoch) not in self._known:
            self._known[device, epoch] = self._by_input(device, epoch)
        sized_sources = self._known[device, epoch].get(input_, [])
        if certificate is None or input_ != "reading":
            return sized_sources
        return [
            sized._replace(
                source=sized.source._replace(
                    detail=f"{sized.source.detail} {CERTIFICATE}{certificate}".strip()
                )
            )
            if sized.source[:3] == (device, input_, "systematic")
            else sized
            for sized in sized_sources
        ]

    def _by_input(self, device: str, epoch: int) -> dict[Input, list[SizedSource]]:
        """Return all the device's error sources. A second line for an input has the detail "#2", and so on."""
        site = self._history.epoch(epoch)
        lines = budget_lines(site, device)
        sized_sources: dict[Input, list[SizedSource]] = {}
        for number, line in enumerate(lines):
            earlier = sum(other.input == line.input for other in lines[:number])
            ordinal = f"#{earlier + 1}" if earlier else ""
            for nature, size in line.sizes.items():
                over = parse_over(line.over) if line.over and nature == "drift" else None
                if nature == "random":
                    source = Source(device, line.input, nature, ordinal)
                elif over:
                    own = ("", "") if line.shared else (ordinal, self._since(device, line.input, epoch))
                    detail = ", ".join(filter(None, (own[0], f"{OVER}{line.over}", own[1])))
                    owner = f"shared:{line.shared}" if line.shared else device
                    source = Source(owner, line.input, over.nature, detail)
                elif line.shared:
                    source = Source(f"shared:{line.shared}", line.input, nature)
                else:
                    detail = f"{ordinal} {self._since(device, line.input, epoch)}".strip()
                    source = Source(device, line.input, nature, detail)
                sized_sources.setdefault(line.input, []).append(
                    SizedSource(
                        source, size, line.oiml_class, _instrument(site, device), getattr(line, nature), over
                    )
                )
        return sized_sources

    def _since(self, device: str, input_: Input, epoch: int) -> str:
        """Return the detail "since DAY" if the input was recalibrated by this epoch, and otherwise ""."""
        kind, _, name = device.partition(":")
        aspect = _RECALIBRATED.get((kind, input_))
        changes = self._history.changes(_SECTIONS.get(kind, "products"), name, aspect)[1:] if aspect else []
        days = [self._history.epoch_days[change] for change in changes if change <= epoch]
        return f"{SINCE}{days[-1]}" if days else ""


class NoBudgets(Budgets):
    """Gives no device any error."""

    def _by_input(self, device: str, epoch: int) -> dict[Input, list[SizedSource]]:
        return {}
