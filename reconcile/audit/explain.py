"""From a balance down to its measurements, and from each of those to its file, its factors and its errors."""

from collections.abc import Callable
from datetime import date
from typing import Any, NotRequired, TypedDict

import numpy as np
import polars as pl

from ledger.book import Snapshot
from ledger.errors import NotFoundError
from ledger.events.encoding import decode
from ledger.events.envelope import ENVELOPE_MEMBERS, LINEAGE_MEMBERS, StoredEvent
from ledger.events.measurements import (
    CALIBRATION,
    DECLARED_STOCK,
    KINDS,
    METER_RATE,
    METER_TOTAL,
    SAMPLE,
    SHIP_GAUGE,
    TANK_DIP,
)
from ledger.projections.chunks import is_long
from ledger.projections.project import Quantities, project_days_of
from ledger.projections.schemas import UNIT_OF_BASIS
from ledger.store.spool import Spool
from ledger.uncertainty.contributions import Errors
from reconcile.audit.lines import every_measurement
from reconcile.audit.lines import line_measurements as line_measurements
from reconcile.audit.mixtures import mixture_behind
from reconcile.audit.parts import parts_of
from reconcile.balance.accounts import EQUATION, list_balances
from reconcile.balance.balances import Balances, balance, summary_balance
from reconcile.balance.periods import Periods
from reconcile.balance.scopes import SITE, scope_row
from reconcile.runs.findings import finding
from reconcile.runs.recorded_runs import last_run_day

col = pl.col

# Members of an event that say how it was recorded, not what was read.
_NOT_READINGS = (*ENVELOPE_MEMBERS, *LINEAGE_MEMBERS)


class BalanceExplanation(TypedDict):
    """The JSON that explains a scope's balance, with the finding that led to it if there was one."""

    finding: NotRequired[dict[str, Any]]
    # A row of `list_balances`.
    balance: dict[str, Any]
    # From `ranked_budget`.
    budget: list[dict[str, Any]]
    # From `line_measurements`. They can be millions.
    measurements: Spool


class InForce(TypedDict):
    """A table, certificate, sample, budget or dip that a reading rests on, with its position if it is a measurement."""

    what: str
    which: str
    position: int | None


class Step(TypedDict):
    """A figure or a factor on the way from a reading to its mass."""

    step: str
    value: float
    unit: str


def ranked_budget(errors: Errors, error_row: int) -> list[dict[str, Any]]:
    """Return the error sources of one row of `errors`, largest first.

    Each has its standard uncertainty `u_kg` and its `share` of the variance. The shares add up to one.
    """
    budget = errors.budget(error_row)
    variance = sum(u_kg**2 for _, u_kg in budget)
    return [{**source._asdict(), "u_kg": u_kg, "share": u_kg**2 / variance} for source, u_kg in budget]


def explain_balance(
    snapshot: Snapshot,
    balances: Balances,
    scope: str,
    lines: tuple[str, ...] = EQUATION,
    itemised: bool = True,
) -> BalanceExplanation:
    """Return a scope's one-period balance, its error sources, and the measurements on those lines.

    Unless `itemised`, the tickets of a summary balance are only counted, which takes less time.
    """
    number = scope_row(balances.rows, scope)
    return {
        "balance": list_balances(balances.rows).drop("period").row(number, named=True),
        "budget": ranked_budget(balances.errors, number),
        "measurements": every_measurement(snapshot, balances, scope, lines)
        if itemised
        else Spool([line_measurements(balances, scope, lines)]),
    }


def explain_scope(
    snapshot: Snapshot, periods: Periods, scope: str, lines: tuple[str, ...], itemised: bool
) -> BalanceExplanation:
    """Work out the period's balances, and return the explanation of one scope's."""
    return explain_balance(snapshot, _balances(snapshot, periods), scope, lines, itemised)


def _balances(snapshot: Snapshot, periods: Periods) -> Balances:
    """Return the period's balances, as a summary if it has too many tickets to hold."""
    summarised = is_long(snapshot, periods.start_us, periods.end_us)
    return (summary_balance if summarised else balance)(snapshot, periods)


def explain_finding(
    snapshot: Snapshot, finding_id: str, lines: tuple[str, ...] = EQUATION
) -> BalanceExplanation:
    """Return the finding with the balance of its scope over its days, or the site's if the scope has none."""
    found = finding(snapshot, finding_id)
    periods = Periods.spanning(
        snapshot.site_history.calendar, *found.days(last_run_day(snapshot) or date.min)
    )
    balances = _balances(snapshot, periods)
    scope = found.scope if found.scope in balances.rows["scope"] else str(SITE)
    return {"finding": found.as_document(), **explain_balance(snapshot, balances, scope, lines)}


def explain_measurement(
    snapshot: Snapshot, position: int, project: Callable[[Snapshot, int, int], Quantities] = project_days_of
) -> dict[str, Any]:
    """Return the JSON that traces one version of a measurement: its source, its versions and its conversion.

    A version that has been replaced is explained as it stood until then. A caller that keeps the quantities of days
    can supply them through `project`.
    """
    event = snapshot.log.event(position) if position <= snapshot.position else {}
    if event.get("kind") not in KINDS:
        raise NotFoundError(f"There is no measurement at position {position}.")
    kind = KINDS[event["kind"]]
    versions = snapshot.log.events_between(event["key"], event["key"], snapshot.position)
    replaced_at = next((each["position"] for each in versions if each["position"] > position), None)
    while_in_force = snapshot.earlier(replaced_at - 1) if replaced_at else snapshot
    stored = decode(
        kind, snapshot.log.filed_under(pl.Series([event["key"]])).filter(position=position)["body"]
    )
    source = snapshot.log.event(event["source"])
    explained = {
        "kind": kind.name,
        "ref": stored.select(kind.ref).item(),
        "position": position,
        "replaced_at": replaced_at,
        "voided": any(each["position"] == replaced_at and each["kind"] not in KINDS for each in versions),
        "as_read": as_read(event),
        "source": {
            "file": source.get("file"),
            "sha256": source.get("sha256"),
            "row": event.get("row"),
            "position": source["position"],
        },
        "versions": [
            {name: each.get(name) for name in _NOT_READINGS if name not in ("key", "salt")}
            | {"as_read": as_read(each)}
            for each in versions
        ],
    }
    not_converted: dict[str, Any] = {"quantity": None, "in_force": [], "steps": [], "budget": [], "parts": []}
    if kind in (SAMPLE, CALIBRATION):
        return explained | not_converted
    time_us = stored.select(kind.placed_at).item()
    if kind is METER_RATE:
        # A rate is explained by the interval into which it was summed.
        time_us += while_in_force.site_history.at(time_us).meters[event["meter"]].rates == "mean-until"
    last_us = time_us
    if stored["time"].item() is None:
        # An entry of the movement log that is still open has run from its start to the latest reading.
        time_us += 1
        last_us = max(
            time_us, *while_in_force.records.span_us(TANK_DIP, METER_TOTAL, METER_RATE) or (time_us,)
        )
    quantities = project(while_in_force, time_us, last_us)
    frames = {TANK_DIP: quantities.dips, DECLARED_STOCK: quantities.dips, SHIP_GAUGE: quantities.ship_gauges}
    rows = frames.get(kind, quantities.flows).filter(kind=kind.name)
    if kind is METER_RATE:
        rows = rows.filter(col("start") < time_us, col("time") >= time_us, instrument=event["meter"])
    else:
        rows = rows.filter(position=position)
    if "restated" in rows:
        rows = rows.filter(~col("restated"))
    if "chosen" in rows:
        rows = rows.sort("chosen", descending=True)
    if rows.is_empty():
        return explained | not_converted
    row = rows.row(0, named=True)
    return explained | _conversion(quantities, row, event) | {"parts": parts_of(quantities, row)}


def as_read(event: StoredEvent) -> dict[str, Any]:
    """Return the members of a measurement's event that hold what was read. A void has none."""
    return {name: value for name, value in event.items() if name not in _NOT_READINGS}


def _conversion(quantities: Quantities, row: dict[str, Any], event: StoredEvent) -> dict[str, Any]:
    """Return the `quantity`, `in_force`, `steps` and `budget` of a row of flows, dips or ship gauges."""

    def scaled(name: str, per_unit: float) -> float | None:
        return None if row[name] is None else row[name] / per_unit

    budget = ranked_budget(quantities.errors, row["error_row"]) if row["problem"] is None else []
    quantity = {
        "mass_kg": scaled("mass_g", 1e3),
        "mass_air_kg": scaled("mass_air_g", 1e3),
        "volume15_m3": scaled("volume15_ml", 1e6) or None,
        "gas_volume15_m3": scaled("gas15_l", 1e3) or None,
        "u_kg": None if row["problem"] else float(np.sqrt(sum(line["u_kg"] ** 2 for line in budget))),
        **{name: row.get(name) for name in ("booked", "standard", "problem", "notice")},
    }
    return {
        "quantity": quantity,
        "in_force": _in_force(quantities, row, event),
        "steps": _steps(row),
        "budget": budget,
    }


def _in_force(quantities: Quantities, row: dict[str, Any], event: StoredEvent) -> list[InForce]:
    """Return the table, calibration, samples, budget and dips behind a reading."""
    history = quantities.history
    found: list[tuple[str, str, int | None]] = []
    site, day = history.at(row["time"]), history.calendar.day_of(row["time"])
    tank = site.tanks.get(event.get("tank", "")) if row["kind"] == TANK_DIP.name else None
    if row["kind"] == SHIP_GAUGE.name and (hold := site.ships[row["instrument"]].tanks.get(event["tank"])):
        found += [("table", lookup.name, None) for _, lookup in hold if hasattr(lookup, "name")]
    if tank and tank.table:
        dated = [
            fact.holds_from
            for fact in history.facts
            if fact.path == ("tanks", event["tank"], "table") and fact.holds_from <= day
        ]
        since = f", since {dated[-1]}" if dated[-1].year > 1 else ""
        found.append(("table", f"{tank.table.name} (version {tank.table.version}{since})", None))
    if row["kind"] == METER_RATE.name:
        span = " to ".join(history.calendar.wall_clock(row[end]) for end in ("start", "time"))
        found.append(("interval", f"the meter's rates from {span}, summed", None))
    if row["compensation"] is not None and (orifice := site.meters[row["instrument"]].orifice):
        design = orifice.model_dump(exclude_none=True, exclude={"compensated", "full_scale_per_hour"})
        found.append(("orifice design", ", ".join(f"{key} {value:g}" for key, value in design.items()), None))
        found.append(("already compensated", ", ".join(orifice.compensated) or "nothing", None))
    if row["certificate"]:
        found.append(("calibration", f"certificate {row['certificate']}", None))
    for name in ("density", "water", "composition"):
        if (number := row[f"{name}_sample"]) is not None:
            sample = quantities.samples.row(number, named=True)
            taken = history.calendar.wall_clock(sample["time"])
            found.append(
                (name, f"sample {sample['sample']} of {sample['of']}, taken {taken}", sample["position"])
            )
    found += mixture_behind(quantities, row)
    if row["default_density"]:
        found.append(("density", f"the default of {row['product']}", None))
    if row["built_in_budget"]:
        found.append(("budget", "built in", None))
    found += [
        (f"dip {when}", row["instrument"], row[f"{end}_position"])
        for when, end in (("before", "began"), ("after", "ended"))
        if row.get(f"{end}_position")
    ]
    return [InForce(what=what, which=which, position=position) for what, which, position in found]


def _basis_ratio(row: dict[str, Any]) -> float | None:
    """Return the part of an orifice's compensation that is not F; None for a reading of mass, which has none."""
    if row["compensation"] is None or row["basis"] == "vacuum":
        return None
    return float(row["compensation"] / row["orifice_factor"])


def _steps(row: dict[str, Any]) -> list[Step]:
    """Return the figures and factors that lead from a reading to its mass, in order."""
    basis, is_dip = row["basis"], row["kind"] == TANK_DIP.name
    factor = row["factor"] if row["factor"] != 1 else None
    factor_label = {"weighing": "Scale's calibration", "tank_dip": "Shell correction (CTSh)"}.get(
        row["kind"], "Meter factor"
    )
    unit = UNIT_OF_BASIS.get(basis, "")
    corrections = (factor or 1) * (row["compensation"] or 1)
    shows_read = row["amount"] is not None and not is_dip and (factor or row["compensation"])
    steps = [
        ("Total volume, from the table", row.get("total_m3"), "m³"),
        ("As read", row["amount"] / corrections if shows_read else None, unit),
        (factor_label, factor, ""),
        ("Orifice: root of flowing over assumed density (F)", row["orifice_factor"], ""),
        ("Orifice: assumed over actual mass in each m³", _basis_ratio(row), ""),
        ("Product, without free water" if is_dip else "Amount", row["amount"], unit),
        ("Volume correction factor", row["vcf"], ""),
        ("Density at 15 °C", row["density15_kg_m3"], "kg/m³"),
        ("Air correction", row["kg_per_unit"], "")
        if basis == "air"
        else ("Mass in each m³", row["kg_per_unit"] if basis != "vacuum" else None, "kg"),
        ("Vapour, or less the floating roof", row["added_kg"] or None, "kg"),
        ("Less sediment and water", row["water_pct"] or None, "%"),
        ("Mass in vacuum", None if row["mass_g"] is None else row["mass_g"] / 1e3, "kg"),
        ("Weight in air", row["mass_air_g"] and row["mass_air_g"] / 1e3, "kg"),
        ("Volume at 15 °C", row["volume15_ml"] / 1e6 if row["volume15_ml"] else None, "m³"),
    ]
    return [
        {"step": label, "value": value, "unit": unit} for label, value, unit in steps if value is not None
    ]
