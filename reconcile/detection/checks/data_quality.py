"""Faults of the data themselves: doubtful readings, silent meters, tanks that nobody dips.

A result's kind and subject are stored in its finding's key, so the way in which each is put together must not change.
"""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import polars as pl

from ledger.events.measurements import KINDS, METER_RATE, TANK_DIP, TRANSFER
from ledger.frames import among, floats
from ledger.projections.caveats import doubled_estimates
from ledger.projections.conversion.other_bases import density_at_base
from ledger.projections.schemas import BookingRole, NoticeCode, ProblemCode
from ledger.site.types import duration_us
from reconcile.balance.balances import Balances
from reconcile.balance.scopes import SITE, Scope
from reconcile.balance.unchecked import UncheckedCode
from reconcile.detection.checks import line_ups, sample_age
from reconcile.detection.checks.period_readings import PeriodReadings, TimedResult
from reconcile.detection.findings.formatting import join_names
from reconcile.detection.findings.types import CheckResult
from reconcile.detection.inputs.dip_intervals import DipIntervals

col = pl.col

# How far a ticket's stated volume may be from the computed one, as a share of it plus a fixed amount.
# Rounding and the edition of the tables stay well inside this.
_STATED_SHARE, _STATED_M3 = 3e-4, 0.0015
# Two instruments may fail on one day by chance, and three hardly do.
_MIN_UNREAD_FOR_A_FILE = 3
# The notices that are a kind of finding. All others are of the kind "method_limit".
_NOTICES_OF_THEIR_OWN = (NoticeCode.CALIBRATION_OVERDUE, NoticeCode.TANK_FIGURE_PASSED_OVER)


def check_data_quality(balances: Balances, intervals: DipIntervals) -> dict[int, list[CheckResult]]:
    """Return, by period, the results of the checks here, in `line_ups` and in `sample_age`; [] where none."""
    readings = PeriodReadings(balances.quantities)
    checks = (
        _unconvertible_readings,
        _notices,
        _passing_falls,
        sample_age.old_samples,
        sample_age.samples_before_receipts,
        line_ups.unnamed_line_ups,
        line_ups.unrouted_flows,
        _unsettled_meters,
        _unsettled_rates,
        _doubled_estimates,
        _returns,
        _wrong_products,
        _mixed_movements,
    )
    timed = sorted((found for check in checks for found in check(readings)), key=_reporting_order)
    results: dict[int, list[CheckResult]] = defaultdict(list)
    for time_us, result in (*timed, *_misstated_tickets(readings)):
        results[int(np.searchsorted(balances.periods.boundaries_us, time_us)) - 1].append(result)
    for found, what in (
        (_silent_meters(balances, readings), "meters"),
        (_undipped_tanks(balances, intervals), "tanks"),
    ):
        by_period: dict[int, list[CheckResult]] = defaultdict(list)
        for period, result in found:
            by_period[period].append(result)
        for period, unread in by_period.items():
            results[period] += _as_one_if_many(unread, what)
    return results


def _as_one_if_many(unread: list[CheckResult], what: str) -> list[CheckResult]:
    """Return a day's results for unread meters or tanks; or one for them all, where a whole file must be missing."""
    names = tuple(dict.fromkeys(each.subject for each in unread))
    if len(names) < _MIN_UNREAD_FOR_A_FILE:
        return unread
    text = (
        f"{len(names)} {what} have no recent readings: {join_names(names)}. The balances that they enter are "
        "unchecked. So many at once are most likely one file that was not sent: find it, and import it."
    )
    return [CheckResult("missing_data", f"all {what}", SITE, names, text)]


def _reporting_order(timed: TimedResult) -> tuple[int, str, str]:
    time_us, result = timed
    return time_us, result.kind, "|".join((result.subject, *result.refs))


def _unconvertible_readings(readings: PeriodReadings) -> Iterator[TimedResult]:
    """Yield a result for each reading that gives no mass."""
    # A log entry is sized day by day, at either end, so only what the books took needs a figure.
    failed = readings.rows.filter(col("problem").is_not_null(), col("kind") != TRANSFER.name)
    unsized = readings.parts.filter(
        col("problem").is_not_null(), (col("kind") == TRANSFER.name) | col("is_open")
    )
    # The end that a whole entry is shown at can depend on its other days.
    unsized = unsized.with_columns(
        instrument=pl.when(among("from", readings.quantities.history.ever("tanks")))
        .then("from")
        .otherwise("to")
    )
    failed = pl.concat([failed, readings.first_each_day(unsized, "ref")], how="diagonal")
    for time_us, kind, ref, instrument, problem in failed.select(
        "time", "kind", "ref", "instrument", "problem"
    ).rows():
        effect = (
            "It counts as not taken." if kind == TANK_DIP.name else "It books nothing until that is mended."
        )
        text = f"The {kind.replace('_', ' ')} {ref} has no figure: {problem}. {effect}"
        # An instrument that is out of range stays so for many readings, so the subject is the instrument.
        subject = f"{kind}|{instrument or ''}"
        yield time_us, readings.result("unconvertible", subject, instrument, text, refs=(ref,))


def _notices(readings: PeriodReadings) -> Iterator[TimedResult]:
    """Yield, once a day for each instrument, each notice that came with a mass."""
    noted = readings.rows.filter(
        col("notice_code") != NoticeCode.TAKEN_AS_LINE_UP, col("problem").is_null(), col("mass_g") != 0
    )
    for row in readings.first_each_day(noted, "instrument", "notice").iter_rows(named=True):
        text = f"The {row['kind'].replace('_', ' ')} {row['ref']} has a figure, but {row['notice']}."
        kind = row["notice_code"] if row["notice_code"] in _NOTICES_OF_THEIR_OWN else "method_limit"
        yield (
            row["time"],
            readings.result(kind, f"{row['instrument']}|{row['notice']}", row["instrument"], text),
        )


def _passing_falls(readings: PeriodReadings) -> Iterator[TimedResult]:
    """Yield a result for each totalizer reading that was passed over."""
    for time_us, ref, meter in readings.flows.filter("suspect").select("time", "ref", "instrument").rows():
        text = (
            f"The totalizer reading {ref} does not fit those on either side, so it was passed over. "
            "Void it, or record a reset."
        )
        yield time_us, readings.result("suspect_reading", ref, meter, text)


def _unsettled_meters(readings: PeriodReadings) -> Iterator[TimedResult]:
    """Yield a daily result for each meter whose tickets give way to its totalizer only by default."""
    totalized = readings.flows.filter(
        col("booking_role") == BookingRole.TOTALIZED, col("kind") != TRANSFER.name
    )
    for time_us, meter in (
        readings.first_each_day(totalized, "instrument").select("time", "instrument").rows()
    ):
        if readings.quantities.history.at(time_us).meters[meter].books is None:
            text = (
                f"{meter} has both tickets and a totalizer, and the site file does not say which to book. "
                'The totalizer is booked; set books = "totals" or "tickets".'
            )
            yield time_us, readings.result("meter_books_unset", meter, meter, text)


def _unsettled_rates(readings: PeriodReadings) -> Iterator[TimedResult]:
    """Yield a daily result for each meter whose rates give way to its totals or tickets only by default."""
    compared = readings.flows.filter(col("booking_role") == BookingRole.COMPARED, kind=METER_RATE.name)
    for time_us, name in readings.first_each_day(compared, "instrument").select("time", "instrument").rows():
        meter = readings.quantities.history.at(time_us).meters[name]
        if meter.books is None and not meter.checks:
            text = (
                f"{name} has rates as well as totals or tickets, and the site file does not say which to book. "
                'The rates are only compared; set books = "totals", "tickets" or "rates".'
            )
            yield time_us, readings.result("meter_books_unset", f"{name}|rates", name, text)


def _doubled_estimates(readings: PeriodReadings) -> Iterator[TimedResult]:
    """Yield a result for each adjustment that books what a totalizer books too."""
    for each in doubled_estimates(readings.quantities):
        yield each.time_us, readings.result("doubled_estimate", each.ref, each.meter, each.text)


def _measured_flows(readings: PeriodReadings) -> pl.DataFrame:
    """Return the flows of some positive mass that were recorded as events, not derived from gaugings."""
    flows = readings.flows.filter(among("kind", KINDS) & (col("mass_g") > 0))
    return flows.select("time", "ref", "instrument", "from", "to", "product", "movement", "booked")


def _returns(readings: PeriodReadings) -> Iterator[TimedResult]:
    """Yield a daily result for each route that runs back from a taker of product, or to a supplier."""
    parties = readings.quantities.history.at(readings.quantities.end_us).parties
    suppliers = [name for name, party in parties.items() if party.role == "supplier"]
    takers = [name for name, party in parties.items() if party.role in ("customer", "own_use", "flare")]
    returns = _measured_flows(readings).filter("booked", among("from", takers) | among("to", suppliers))
    for row in readings.first_each_day(returns, "from", "to").iter_rows(named=True):
        text = f"{row['ref']} runs from {row['from']} to {row['to']}, and is booked as a return. Are its ends swapped?"
        yield row["time"], readings.result("return", f"{row['from']}|{row['to']}", row["instrument"], text)


def _wrong_products(readings: PeriodReadings) -> Iterator[TimedResult]:
    """Yield a daily result for each tank that delivered another product than it held."""
    quantities, booked = readings.quantities, _measured_flows(readings).filter("booked")
    parties = quantities.history.at(quantities.end_us).parties
    booked = booked.with_columns(held=quantities.tank_products.of(booked, "from"))
    misnamed = booked.filter((col("held") != col("product")) & among("to", parties))
    for row in readings.first_each_day(misnamed, "from", "product").iter_rows(named=True):
        text = f"{row['ref']} took {row['product']} from {row['from']}, which held {row['held']}: a regrade?"
        yield (
            row["time"],
            readings.result("wrong_product", f"{row['from']}|{row['product']}", row["from"], text),
        )


def _mixed_movements(readings: PeriodReadings) -> Iterator[TimedResult]:
    """Yield a daily result for each product that was measured for a movement, but is not in its booked figure."""
    carried = readings.quantities.flows.filter("chosen").select("movement", "product").drop_nulls()
    unbooked = (
        _measured_flows(readings).drop_nulls("movement").join(carried, on=["movement", "product"], how="anti")
    )
    unbooked = unbooked.join(carried, on="movement", how="semi")
    for row in readings.first_each_day(unbooked, "movement", "product").iter_rows(named=True):
        text = (
            f"{row['ref']} gives {row['product']} for movement {row['movement']}, whose booked figure holds none. "
            "If that is a separate parcel, give it a movement of its own."
        )
        subject = f"{row['movement']}|{row['product']}"
        yield row["time"], readings.result("mixed_movement", subject, row["instrument"], text)


def _misstated_tickets(readings: PeriodReadings) -> Iterator[TimedResult]:
    """Yield a result for each ticket whose standard volume does not follow from its gross volume and temperature."""
    rows = readings.flows.drop_nulls(["stated_m3", "volume15_ml"])
    if rows.is_empty():
        return
    density_kg_m3 = density_at_base(rows, readings.quantities.history, col("stated_base"))
    to_base = np.where(rows["stated_base"] == "15C", 1.0, floats(rows, "density15_kg_m3") / density_kg_m3)
    stated, gross = floats(rows, "stated_m3"), floats(rows, "amount") * floats(rows, "vcf")
    # A ticket may print its figure before or after the meter factor and the water.
    possible_m3 = (
        np.array([floats(rows, "volume15_ml") / 1e6, gross, gross / floats(rows, "factor", 1.0)]) * to_base
    )
    agrees = (np.abs(possible_m3 - stated) <= _STATED_SHARE * stated + _STATED_M3).any(axis=0)
    odd = rows.with_columns(computed_m3=possible_m3[0]).filter(~agrees & ~np.isnan(to_base))
    for row in odd.sort("time", "ref").to_dicts():
        stated_m3, computed_m3, base = row["stated_m3"], row["computed_m3"], row["stated_base"]
        text = (
            f"Ticket {row['ref']} of {row['instrument']} states {stated_m3:,.3f} m³ at {base[:2]} °{base[2]}, but its "
            f"volume and temperature give {computed_m3:,.3f} m³, which is what the books hold: "
            f"{abs(stated_m3 - computed_m3) * 1e3:,.1f} L {'less' if computed_m3 < stated_m3 else 'more'}. "
            "Check the correction factor behind the stated figure, and any invoice that used it."
        )
        meter, ends = row["instrument"], (row["to"], row["from"])
        yield row["time"], readings.result("stated_figure", meter, meter, text, (row["ref"],), ends)


def _silent_meters(balances: Balances, readings: PeriodReadings) -> Iterator[tuple[int, CheckResult]]:
    """Yield a period and a result for each meter that is no longer read, while a balance lacks a flow."""
    boundaries_us = balances.periods.boundaries_us
    unchecked = balances.rows.filter(unchecked_code=UncheckedCode.UNMEASURED_FLOW)["period"].unique().sort()
    # Before its first reading a meter has not fallen silent, and an unmetered line never does.
    codes = ProblemCode.NO_LONGER_READ, ProblemCode.FELL_SILENT, ProblemCode.NEVER_READ
    silent = among("problem_code", (code.value for code in codes))
    for gap in balances.quantities.flows.filter("booked", silent).sort("ref", "start").to_dicts():
        text = (
            f"Meter {gap['ref']} {gap['problem']}, so the balances that it enters are unchecked. "
            "Import its readings; or, if its register did not count, record an adjustment for that time."
        )
        result = readings.result(
            "missing_data", gap["ref"], gap["ref"], text, places=(gap["to"], gap["from"])
        )
        for period in unchecked:
            if gap["start"] < boundaries_us[period + 1] and gap["time"] > boundaries_us[period]:
                yield period, result


def _undipped_tanks(balances: Balances, intervals: DipIntervals) -> Iterator[tuple[int, CheckResult]]:
    """Yield a period and a result for each unchecked tank whose dip is overdue, or that is in use with no dip."""
    columns = ("period", "node", "unchecked", "unchecked_code", "in_g", "out_g")
    for row in balances.rows.select(columns).drop_nulls(["node", "unchecked"]).iter_rows(named=True):
        period, tank = row["period"], row["node"]
        end_us = balances.periods.boundaries_us[period + 1]
        site = balances.quantities.history.at(end_us)
        if tank not in site.tanks:
            continue
        if tank in intervals.dips[period]:
            opening, closing = intervals.dips[period][tank]
            overdue = opening == closing and end_us - closing.time_us > duration_us(site.settings.dip_overdue)
        else:
            overdue = (
                bool(row["in_g"] or row["out_g"]) and row["unchecked_code"] == UncheckedCode.NO_USABLE_DIP
            )
        if overdue:
            text = f"Tank {tank} is unchecked, because {row['unchecked']}. A loss cannot show until it is dipped."
            yield period, CheckResult("missing_data", tank, Scope.tank(tank), (tank,), text)
