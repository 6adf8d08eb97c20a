"""Faults of the data themselves: doubtful readings, silent meters, tanks that nobody dips."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import polars as pl

from ledger.frames import floats
from ledger.projections.caveats import remarks
from ledger.projections.conversion.other_bases import density_at_base
from ledger.projections.readings.totalizers import GAP, NOT_YET_READ, UNMETERED
from ledger.site.site import Site
from ledger.site.types import duration_us
from reconcile.balance.balances import Balances
from reconcile.balance.unchecked import NO_USABLE_DIP
from reconcile.detection.findings.types import CheckResult
from reconcile.detection.inputs.dip_intervals import Horizons
from reconcile.detection.inputs.observations import Row

col = pl.col

# Rounding and the edition of the tables stay well inside this.
_STATED_SHARE, _STATED_M3 = 3e-4, 0.0015


def remarked(balances: Balances) -> dict[int, list[CheckResult]]:
    """By period."""
    history, edges_us = balances.quantities.history, balances.periods.boundaries_us
    scopes = {node: f"{kind}:{node}" for kind in ("tank", "unit") for node in history.ever(f"{kind}s")}
    found: dict[int, list[CheckResult]] = defaultdict(list)

    def scope(*places: Any) -> str:
        return next((scopes[place] for place in places if place in scopes), "site")

    for time_us, kind, subject, suspect, text in remarks(balances.quantities):
        refs: tuple[str, ...] = ()
        if kind == "unconvertible":  # an instrument that is out of range stays so for many readings
            subject, refs = "|".join(subject.split("|")[:2]), (subject.split("|", 2)[-1],)
        sign = CheckResult(kind, subject, scope(suspect), (suspect,) if suspect else (), text, refs=refs)
        found[int(np.searchsorted(edges_us, time_us)) - 1].append(sign)
    for row, text in _misstated(balances):
        meter = row["instrument"]
        sign = CheckResult(
            "stated_figure", meter, scope(row["to"], row["from"]), (meter,), text, refs=(row["ref"],)
        )
        found[int(np.searchsorted(edges_us, row["time"])) - 1].append(sign)
    gaps = balances.quantities.flows.filter(
        (col("kind") == GAP) & col("booked") & col("problem").is_not_null()
    )
    unchecked = set(balances.rows.filter((col("scope") == "site") & col("unchecked").is_not_null())["period"])
    # Before its first reading a meter has not fallen silent, and an unmetered line never does.
    for gap in (
        gaps.filter(~col("problem").str.contains_any([NOT_YET_READ, UNMETERED]))
        .sort("ref", "start")
        .to_dicts()
    ):
        text = (
            f"Meter {gap['ref']} {gap['problem']}, so the balances that it enters are unchecked. "
            "Import its readings; or, if its register did not count, record an adjustment for that time."
        )
        sign = CheckResult("missing_data", gap["ref"], scope(gap["to"], gap["from"]), (gap["ref"],), text)
        for period in unchecked:
            if gap["start"] < edges_us[period + 1] and gap["time"] > edges_us[period]:
                found[period].append(sign)
    return found


def _misstated(balances: Balances) -> Iterator[tuple[Row, str]]:
    """Tickets whose own standard volume does not follow from their gross volume and temperature."""
    periods = balances.periods
    rows = balances.quantities.flows.drop_nulls(["stated_m3", "volume15_ml"]).filter(
        col("time").is_between(periods.start_us, periods.end_us, closed="right")
    )
    if rows.is_empty():
        return
    density = density_at_base(rows, balances.quantities.history, col("stated_base"))
    to_base = np.where(rows["stated_base"] == "15C", 1.0, floats(rows, "density15_kg_m3") / density)
    stated, gross = floats(rows, "stated_m3"), floats(rows, "amount") * floats(rows, "vcf")
    # A ticket may print its figure before or after the meter factor and the water.
    readings = (
        np.array([floats(rows, "volume15_ml") / 1e6, gross, gross / floats(rows, "factor", 1.0)]) * to_base
    )
    agrees = (np.abs(readings - stated) <= _STATED_SHARE * stated + _STATED_M3).any(axis=0)
    odd = rows.with_columns(computed_m3=readings[0]).filter(~agrees & ~np.isnan(to_base))
    for row in odd.sort("time", "ref").to_dicts():
        stated_m3, computed_m3, base = row["stated_m3"], row["computed_m3"], row["stated_base"]
        yield (
            row,
            f"Ticket {row['ref']} of {row['instrument']} states {stated_m3:,.3f} m³ at {base[:2]} °{base[2]}, but its "
            f"volume and temperature give {computed_m3:,.3f} m³, which is what the books hold: "
            f"{abs(stated_m3 - computed_m3) * 1e3:,.1f} L {'less' if computed_m3 < stated_m3 else 'more'}. "
            "Check the correction factor behind the stated figure, and any invoice that used it.",
        )


def undipped(period: int, rows: Sequence[Row], horizons: Horizons, site: Site) -> Iterator[CheckResult]:
    patience_us = duration_us(site.settings.dip_overdue)
    for row in rows:
        tank = row["node"]
        if row["unchecked"] is None or tank not in site.tanks:
            continue
        if tank in horizons.dips[period]:
            opening, closing = horizons.dips[period][tank]
            overdue = opening == closing and horizons.edges_us[period + 1] - closing.time_us > patience_us
        else:
            overdue = bool(row["in_g"] or row["out_g"]) and row["unchecked"] == NO_USABLE_DIP
        if overdue:
            text = f"Tank {tank} is unchecked, because {row['unchecked']}. A loss cannot show until it is dipped."
            yield CheckResult("missing_data", tank, row["scope"], (tank,), text)
