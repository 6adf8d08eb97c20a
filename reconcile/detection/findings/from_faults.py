"""The monitor's faults as findings. A fault that drifts, or starts at noon, is several to the monitor and one here."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from reconcile.detection.findings.text import Account, day_text, described
from reconcile.detection.findings.types import ALARM, NOTICE, FindingUpdate, mass, rounded
from reconcile.detection.inputs.day import Day
from reconcile.detection.inputs.fault_hypotheses import LEAK, SHIFT
from reconcile.statistics.sequential.capacity_table_check import WrongTable
from reconcile.statistics.sequential.fault_search import Fault
from reconcile.statistics.sequential.monitor import Report

_FADES_AFTER_DAYS = 7
_PLAUSIBLE = 0.02


@dataclass(frozen=True)
class _Held:
    name: str  # its part of the site, and its number there
    fault: Fault
    accounts: list[Account]
    doubtful: bool

    @property
    def leader(self) -> Account:
        return self.accounts[0]

    @property
    def lasts(self) -> bool:
        return self.leader.cause.kind in (LEAK, SHIFT)

    @property
    def rivals(self) -> dict[str, Account]:
        return {
            each.fit.name: each
            for each in self.accounts
            if each.fit.alike or each.fit.probability > _PLAUSIBLE
        }


class Cases:
    """`keys` gives each held fault's finding; `weak` the open notices by scope; `told` what was last reported."""

    def __init__(self, state: Mapping[str, Any]) -> None:
        self._keys: dict[str, str] = dict(state.get("keys", {}))
        self._weak: dict[str, tuple[str, int, list[str]]] = dict(state.get("weak", {}))
        self._told: dict[str, str] = dict(state.get("told", {}))

    @property
    def state(self) -> dict[str, Any]:
        return {"keys": dict(self._keys), "weak": dict(self._weak), "told": dict(self._told)}

    def review(self, day: Day, reports: list[Report]) -> list[FindingUpdate]:
        """What has changed tonight."""
        held = sorted(_held(day, reports), key=lambda each: each.fault.raised_on)
        earlier, self._keys = self._keys, {}
        sightings = list(self._tables(day, reports, earlier))
        present = {each.name for each in held}
        for case in _gathered(held):
            known = [earlier[each.name] for each in case if each.name in earlier]
            free = sorted(set(known) - set(self._keys.values()))
            key = free[0] if free else f"fault|{day.day}|{case[0].leader.node}|{case[0].name}"
            self._keys |= {each.name: key for each in case}
            sightings.append(_finding(case) | {"key": key})
            sightings += [{"key": other, "merged": key} for other in free[1:]]
        # A fault that has left the monitor because it is long over keeps its last figures.
        carried = {name: key for name, key in earlier.items() if name not in present}
        gone = {sighting["key"] for sighting in sightings}
        for part, report in enumerate(reports):
            for number in report.withdrawn:
                if (lapsed := carried.get(f"{part}.{number}")) and lapsed not in gone:
                    sightings.append({"key": lapsed, "cleared": "later readings no longer support it"})
        # Once a step of a case has left, the rest no longer add up to it; its total stands as it was.
        partial = {key for name, key in carried.items() if not _dropped(name, reports)} & set(
            self._keys.values()
        )
        self._keys |= {name: key for name, key in carried.items() if key in partial}
        sightings = [each for each in sightings if each["key"] not in partial or "text" not in each]
        sightings += self._weak_signs(day, reports, held)
        told, self._told = self._told, {each["key"]: _gist(each) for each in sightings if "text" in each}
        return [each for each in sightings if "text" not in each or told.get(each["key"]) != _gist(each)]

    def _tables(self, day: Day, reports: list[Report], earlier: dict[str, str]) -> Iterator[FindingUpdate]:
        """A wrong table takes over the findings that it explains."""
        for part, report in enumerate(reports):
            for table in (each for each in report.tables if each.raised_on == report.day):
                names = [f"{part}.{number}" for number, cause in report.explained.items() if cause == table]
                names += [
                    f"{part}.{number}"
                    for number in report.withdrawn
                    if table.node in earlier.get(f"{part}.{number}", "").split("|")
                ]
                keys = sorted({earlier.pop(name) for name in names if name in earlier})
                key = keys[0] if keys else f"table|{day.day}|{table.node}"
                yield _wrong_table(day, table) | {"key": key}
                yield from ({"key": other, "merged": key} for other in keys[1:])

    def _weak_signs(self, day: Day, reports: list[Report], held: list[_Held]) -> Iterator[FindingUpdate]:
        """A sign short of an alarm is a notice until it becomes one, or fades."""
        today = day.day.toordinal()
        for scope, (key, seen, nodes) in list(self._weak.items()):
            heirs = [
                self._keys[each.name]
                for each in held
                if each.fault.raised_on == today and each.leader.effect.keys() & nodes
            ]
            if heirs or today - seen >= _FADES_AFTER_DAYS:
                del self._weak[scope]
                yield {"key": key} | ({"merged": heirs[0]} if heirs else {"cleared": "the sign has faded"})
        # Beside a fault that is still being sized, a weak sign is most likely its misfit.
        busy = {
            node
            for each in held
            if each.fault.leader.last_day is None or each.fault.raised_on == today
            for node in each.leader.effect
        }
        for report in reports:
            accounts = _accounts(day, report, report.notice) if report.notice else []
            if report.notice and accounts and busy.isdisjoint(accounts[0].effect):
                found, nodes = described(accounts, report.notice.z), list(accounts[0].effect)
                scope = next(
                    (name for name, each in self._weak.items() if set(each[2]) & set(nodes)), found["scope"]
                )
                key = self._weak[scope][0] if scope in self._weak else f"weak|{day.day}|{scope}"
                self._weak[scope] = key, today, nodes
                yield found | {
                    "key": key,
                    "severity": NOTICE,
                    "text": f"A weak sign, which may be chance: {found['text']}",
                }


def _dropped(name: str, reports: list[Report]) -> bool:
    part, number = map(int, name.split("."))
    return number in reports[part].withdrawn


def _gist(sighting: FindingUpdate) -> str:
    """A finding is recorded again when this changes."""
    figures = (rounded(sighting["loss_kg"], 3), rounded(sighting["u_kg"], 2))
    return repr(
        (
            *figures,
            sighting["suspects"],
            *(sighting[key] for key in ("kind", "severity", "first_day", "last_day")),
        )
    )


def _accounts(day: Day, report: Report, fault: Fault) -> list[Account]:
    """Empty if the leader has been idle for so long that its effects have left the monitor."""
    accounts = [Account(day, each, report.effects[each.name]) for each in fault.explanations]
    return [each for each in accounts if each.effect] if accounts[0].effect else []


def _held(day: Day, reports: list[Report]) -> Iterator[_Held]:
    for part, report in enumerate(reports):
        for fault in report.faults:
            if accounts := _accounts(day, report, fault):
                yield _Held(f"{part}.{fault.number}", fault, accounts, fault.number in report.doubtful)


def _gathered(held: list[_Held]) -> list[list[_Held]]:
    """Each case has its main fault first."""
    cases: list[list[_Held]] = []
    for fault in sorted(held, key=lambda each: (not each.lasts, each.fault.raised_on)):
        for case in cases:
            if twin := _seen_twice(case[0], fault):
                case[:1] = twin
                break
            if any(_continues(member, fault) for member in case):
                case.append(fault)
                break
        else:
            cases.append([fault])
    return cases


def _seen_twice(one: _Held, other: _Held) -> list[_Held] | None:
    """A meter between two parts of a large site shows in both, and that tells it from a leak in either."""
    if one.name.split(".")[0] == other.name.split(".")[0]:
        return None
    for name, account in one.rivals.items():
        fit, twin = account.fit, other.rivals.get(name)
        if (
            twin
            and abs(fit.size - twin.fit.size) < 4 * (fit.u_size + twin.fit.u_size)
            and abs(fit.first_day - twin.fit.first_day) <= 7
        ):
            sure = replace(account, fit=replace(fit, probability=1.0))
            return [
                replace(one, accounts=[sure]),
                replace(
                    other, accounts=[replace(sure, fit=replace(fit, total=0.0, u_total=0.0, site_loss=0.0))]
                ),
            ]
    return None


def _continues(main: _Held, other: _Held) -> bool:
    """Whether the other is a change in a lasting fault's rate, or the odd day at either end of it."""
    if not main.lasts or main.leader.effect.keys() != other.leader.effect.keys():
        return False
    (_, first, last), fit = main.fault.episode, other.leader.fit
    last = main.leader.day.day.toordinal() if last is None else last
    if other.lasts:
        return (
            fit.first_day <= last + 2
            and first <= (fit.last_day or first) + 2
            and main.leader.fit.name in other.rivals
        )
    at_an_end = (
        min(abs(fit.first_day - first), abs(fit.first_day - last) if main.fault.episode.last else 9) <= 1
    )
    return at_an_end and abs(fit.total) < 1.2 * abs(main.leader.fit.total) / (last - first + 1)


def _finding(case: list[_Held]) -> FindingUpdate:
    main = case[0]
    found = described(
        main.accounts, main.fault.z, [each.leader for each in case[1:] if each.leader.fit.total]
    )
    if any(each.lasts and each.leader.fit.last_day is None for each in case):
        found["last_day"] = None
    if all(each.doubtful for each in case):
        found["text"] += (
            " The readings here scatter more than their budgets allow, and that alone could explain it."
        )
        return found | {"severity": NOTICE}
    return found | {"severity": ALARM}


def _wrong_table(day: Day, table: WrongTable) -> FindingUpdate:
    tank = table.node
    text = (
        f"The capacity table of {tank} is wrong: its imbalance follows the level, and comes back when the level "
        f"does. Across the levels seen, the error varies by {mass(table.span)}, and by up to {table.slope:.1%} of a "
        "movement. That is not missing product, but it can hide a real loss. Have the tank calibrated, and apply "
        "the new table from the first day that it was wrong."
    )
    return {
        "kind": "wrong_table",
        "severity": ALARM,
        "scope": day.scope(tank),
        "suspects": [tank],
        "first_day": day_text(table.first_day),
        **dict.fromkeys(("last_day", "loss_kg", "u_kg", "value")),
        "text": text,
        "explanations": [],
        "evidence": {"error_span_kg": rounded(table.span, 3), "nodes": [tank]},
    }
