"""Which corrections of the method can account for each difference in an old run or statement."""

from collections.abc import Mapping, Sequence
from datetime import date

from ledger.book import Snapshot
from ledger.closed_periods import closes
from ledger.events.administrative import JsonObject
from reconcile.audit.comparison import FINDING, Mismatch
from reconcile.balance.scopes import SITE, Scope, ScopeKind, Verdict
from reconcile.detection.detector import ALARM_LIMIT_MEMBERS
from reconcile.runs.methods.corrections import ENVELOPES, Correction, FigureKind, Reach

Days = tuple[date, date]

_VERDICT_MEMBERS = ("verdict", "unchecked", "checked", "envelope", "detectable", "inconclusive", "upgrade")
# No correction changes these.
_FIXED_MEMBERS = ("scope", "coverage")


def _kind_of_figure(member: str) -> FigureKind:
    if member in ALARM_LIMIT_MEMBERS:
        return FigureKind.FINDING
    if member.startswith(_VERDICT_MEMBERS):
        return FigureKind.VERDICT
    if member == "u_kg":
        return FigureKind.UNCERTAINTY
    return FigureKind.VOLUME if member.endswith("_m3") else FigureKind.MASS


class OldFigures:
    """The rows that an older method version recorded for some days, by scope.

    `closed` are the closed periods before a statement's, on which its prior-period lines rest.
    """

    def __init__(
        self, rows: Mapping[str, JsonObject], reach: Reach, days: Days, closed: Sequence[Days] = ()
    ) -> None:
        self._rows, self._reach, self._days, self._closed = rows, reach, days, closed

    @classmethod
    def of_statement(
        cls, rows: Mapping[str, JsonObject], snapshot: Snapshot, version: int, days: Days
    ) -> "OldFigures":
        """Return the figures of a statement that was made from the snapshot."""
        closed = [
            (each.first, each.last) for each in closes(snapshot.log, snapshot.position) if each.last < days[0]
        ]
        return cls(rows, Reach(snapshot, version, min([days, *closed])[0], days[1]), days, closed)

    def corrections_for(self, mismatch: Mismatch) -> list[Correction]:
        """Return the corrections that can have changed the figure. With none, its difference is a fault."""
        path = (str(SITE), "verdict") if mismatch.path == ("verdict",) else mismatch.path
        if path[0] == FINDING:
            return self._reach.of(*self._days, str(SITE), FigureKind.FINDING)
        if len(path) != 2 or path[1] in _FIXED_MEMBERS:
            return []
        (scope, member), figures = path, _kind_of_figure(path[1])
        if (scope, member) == (str(SITE), "loss_kg") and not self._site_adds_up():
            return []
        spans = self._closed if member.startswith("prior_") else [self._days]
        found = [each for days in spans for each in self._reach.of(*days, scope, figures)]
        if (
            figures is FigureKind.VERDICT
            and self._reach.includes(ENVELOPES)
            and self._was_judged_in_part(scope)
        ):
            found.append(ENVELOPES)
        return list(dict.fromkeys(found))

    def _site_adds_up(self) -> bool:
        """Return whether the site's loss is the sum of its tanks' and units', as under every method it is."""
        grams: dict[str, int] = {scope: round(1e3 * row["loss_kg"]) for scope, row in self._rows.items()}
        return grams[str(SITE)] == sum(g for scope, g in grams.items() if Scope.parse(scope).is_node)

    def _was_judged_in_part(self, scope: str) -> bool:
        """Return whether the scope is a sum, and a tank or unit that may be in it was recorded as unchecked."""
        kind = Scope.parse(scope).kind
        parts = {ScopeKind.SITE: (ScopeKind.TANK, ScopeKind.UNIT), ScopeKind.PRODUCT: (ScopeKind.TANK,)}
        return any(
            row["verdict"] == Verdict.UNCHECKED and Scope.parse(name).kind in parts.get(kind, ())
            for name, row in self._rows.items()
        )
