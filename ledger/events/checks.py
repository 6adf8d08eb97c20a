"""Whether rows are well formed, and name only what the site has. Every way in passes through here."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import polars as pl

from ledger.errors import Problem, one_of
from ledger.events.fields import FIELDS, LONGEST_TEXT
from ledger.events.measurements import (
    ADJUSTMENT,
    CALIBRATION,
    METER_RATE,
    METER_TICKET,
    METER_TOTAL,
    METERED,
    SHIP_GAUGE,
    TANK_DIP,
    TRANSFER,
    Kind,
    Rule,
    needs,
)
from ledger.frames import among
from ledger.site.equipment import Meter
from ledger.site.history import SiteHistory
from ledger.site.site import Site

col = pl.col

# A file that breaks one rule more often than this is wrong as a whole, and a longer list helps nobody.
MOST_LISTED = 1000


@dataclass(frozen=True)
class Batch:
    """Typed rows of one kind from one source. They carry every column of the kind, and `row`."""

    kind: Kind
    rows: pl.DataFrame
    file: str | None = None
    # What the ledger keeps about the source, such as the file's hash.
    provenance: Mapping[str, Any] = field(default_factory=dict)
    # The source file itself, to be kept.
    content: bytes | None = field(default=None, repr=False)


def problems_in(batch: Batch, history: SiteHistory, most: int = MOST_LISTED) -> list[Problem]:
    """Return the problems in a batch, each row judged by the site as it stood at the row's time.

    `most` is how many rows to list for any one rule.
    """
    problems = list(rule_violations(batch.rows, row_rules(batch.kind), batch.file, most))
    placed_at = batch.kind.placed_at
    dated = batch.rows.filter(placed_at.is_not_null())
    epochs = pl.Series("epoch", history.epoch_of(dated.select(placed_at).to_series().to_numpy()))
    parts = list(dated.with_columns(epochs).partition_by("epoch", as_dict=True).items())
    if dated.height < batch.rows.height:
        parts.append(((-1,), batch.rows.filter(placed_at.is_null())))
    for (epoch,), rows in parts:
        site = history.epoch(epoch)
        problems += _unknown_names(rows, batch, site, dated=len(history.epoch_days) > 1, most=most)
        problems += rule_violations(rows, _site_rules(batch.kind, site, rows), batch.file, most)
    return problems


def rule_violations(
    rows: pl.DataFrame, rules: Iterable[Rule], file: str | None, most: int = MOST_LISTED
) -> Iterator[Problem]:
    """Yield a problem for each row that breaks a rule: at most `most` for any one rule, then a count of the rest."""
    rules = list(rules)
    masks = rows.select(rule.broken.fill_null(False).alias(str(n)) for n, rule in enumerate(rules))
    for rule, mask in zip(rules, masks, strict=True):
        if not mask.any():
            continue
        found = rows.select("row", value=col(rule.column)).filter(mask)
        for row, value in found.head(most).iter_rows():
            shown = f"{value:.15g}" if isinstance(value, float) else value
            yield Problem(
                f"expected {rule.expected}", file, row, rule.column, shown and str(shown), rule.remedies
            )
        if found.height > most:
            more = f"{found.height - most:,} more rows where {rule.expected} was expected"
            yield Problem(more, file, None, rule.column, remedies=rule.remedies)


def any_of(columns: Sequence[str]) -> str:
    """Return columns as alternatives for a message, such as "level_mm or ullage_mm". A long list is cut short."""
    return " or ".join(columns[:6]) + (" or the like" if len(columns) > 6 else "")


def row_rules(kind: Kind) -> Iterator[Rule]:
    """Yield the rules that a row of this kind must keep at any site."""
    for name in kind.required:
        yield Rule(name, col(name).is_null(), f"a value: {FIELDS[name].meaning}")
    for group in kind.alternatives:
        yield Rule(group[0], pl.all_horizontal(col(group).is_null()), f"a value in {any_of(group)}")
    for name in kind.schema:
        rule = FIELDS[name]
        if rule.choices:
            yield Rule(name, ~col(name).is_in(rule.choices), f"one of {', '.join(rule.choices)}")
        elif rule.type == "number":
            expected = f"a number from {rule.low:,g} to {rule.high:,.0f}"
            yield Rule(name, ~col(name).is_between(rule.low, rule.high), expected)
        elif rule.type == "text":
            unfit = (col(name).str.len_chars() > LONGEST_TEXT) | col(name).str.contains(r"\p{Cc}")
            yield Rule(name, unfit, f"one line of text, of at most {LONGEST_TEXT} characters")
    if "from" in kind.schema:
        yield Rule("to", col("from") == col("to"), "a place other than `from`")
    if "density_kg_m3" in kind.schema:
        yield needs("density_kg_m3", "density_temperature_c")._replace(
            expected="the temperature of density_kg_m3; a density at 15 °C goes under density15_kg_m3"
        )
    yield from kind.rules


def names_in(kind: Kind, site: Site) -> dict[str, tuple[str, list[str]]]:
    """Return, for each column that names part of the site, what it names in words and the names allowed."""
    names = {
        "from": ("parties, tanks or units", site.places),
        "to": ("parties, tanks or units", site.places),
        "product": ("products", list(site.products)),
    }
    if kind.instrument:
        column, *sections = kind.instrument
        names[column] = (
            " or ".join(sections),
            [name for section in sections for name in site.section(section)],
        )
    return {column: entry for column, entry in names.items() if column in kind.schema}


def _unknown_names(rows: pl.DataFrame, batch: Batch, site: Site, dated: bool, most: int) -> Iterator[Problem]:
    """Yield a problem for each name that the site lacks. `dated` says that the site has changed over time."""
    when = " on that day" if dated else ""
    for column, (section, known) in names_in(batch.kind, site).items():
        if set(rows[column].unique()) <= {*known, None}:
            continue
        unknown = rows.filter(~among(column, known))
        names = unknown[column].unique(maintain_order=True)
        expected = f"one of the site's {section}{when}"
        rules = [
            Rule(column, col(column) == name, f"{expected}; {one_of(name, known)}") for name in names[:100]
        ]
        rules.append(Rule(column, col(column).is_in(names[100:].implode()), expected))
        yield from rule_violations(unknown, rules, batch.file, most)


def _site_rules(kind: Kind, site: Site, rows: pl.DataFrame) -> Iterator[Rule]:
    """Yield the rules that depend on the site, such as that a ticket's figure suits its meter."""
    if kind in (METER_TICKET, METER_TOTAL, METER_RATE):
        routes = {meter: site.route(meter) for meter in site.meters}
        ends = []
        for n, column in enumerate(("from", "to", "product")):
            usual = {meter: route[n] for meter, route in routes.items() if route[n]}
            ends.append(
                col(column).fill_null(
                    col("meter").replace_strict(usual, default=None, return_dtype=pl.String)
                )
            )
            # The movement log may route a meter, and may come later. But one blank among filled cells is a slip.
            if rows[column].null_count() not in (0, rows.height):
                lacking = (
                    among("meter", routes) & ends[n].is_null() & col(column).is_not_null().any().over("meter")
                )
                yield Rule(
                    column,
                    lacking,
                    "a value as in this meter's other rows, since the site file gives it none",
                )
        one_given = col("from").is_null() | col("to").is_null()
        yield Rule("to", one_given & (ends[0] == ends[1]), "a place other than the meter's `from`")
    if kind is METER_TICKET:
        yield from _ticket_rules(site)
    elif kind is METER_RATE:
        of_mass = among("meter", (name for name, meter in site.meters.items() if meter.measures == "mass"))
        in_m3, in_kg = col("rate_m3_h").is_not_null(), col("rate_kg_h").is_not_null()
        yield Rule("rate_m3_h", of_mass & in_m3 & ~in_kg, "rate_kg_h, since this meter measures mass")
        of_volume = among("meter", site.meters) & ~of_mass
        yield Rule("rate_kg_h", of_volume & in_kg & ~in_m3, "rate_m3_h, since this meter measures volume")
    elif kind is TANK_DIP:
        elsewhere = (col("tank") != col("from")) & (col("tank") != col("to"))
        yield Rule("tank", col("movement").is_not_null() & elsewhere, "the movement's `from` or its `to`")
    elif kind is SHIP_GAUGE:
        for name, ship in site.ships.items():
            unknown = (col("ship") == name) & ~among("tank", ship.tanks)
            yield Rule("tank", unknown, f"one of the tanks of {name}: {', '.join(ship.tanks)}")
    elif kind is TRANSFER:
        no_tank = ~among("from", site.tanks) & ~among("to", site.tanks)
        yield Rule("from", no_tank & col("meter").is_null(), "a tank at one end, or a meter, to size it")
        for name, meter in site.meters.items():
            if meter.checks:
                yield Rule("meter", col("meter") == name, f"{meter.checks}, since {name} only checks it")
    elif kind is ADJUSTMENT:
        for end, other in (("from", "to"), ("to", "from")):
            outside = among(end, site.parties) & col(other).is_null()
            yield Rule(end, outside, "a tank or unit, since the other end is blank")
    elif kind is CALIBRATION:
        of_scale = among("instrument", site.scales)
        yield Rule("flow_per_hour", of_scale & col("flow_per_hour").is_not_null(), "load_kg, for a scale")
        yield Rule("load_kg", ~of_scale & col("load_kg").is_not_null(), "flow_per_hour, for a meter")


def _ticket_rules(site: Site) -> Iterator[Rule]:
    """Yield the rules that a ticket's figure must keep to suit what its meter measures."""

    def meters(test: Callable[[Meter], bool]) -> pl.Expr:
        return among("meter", (name for name, meter in site.meters.items() if test(meter)))

    compensated = meters(lambda meter: meter.measures not in ("volume", "mass"))
    only_observed = col("volume_m3").is_not_null() & pl.all_horizontal(col(METERED[1:]).is_null())
    yield Rule(
        "volume_m3",
        compensated & only_observed,
        "volume15_m3: this meter already corrects for temperature, and must not be corrected twice",
    )
    only_register = col("closing").is_not_null() & pl.all_horizontal(col(METERED[:-1]).is_null())
    observed = (only_observed & ~compensated) | (
        only_register & meters(lambda meter: meter.measures == "volume")
    )
    yield Rule("temperature_c", observed & col("temperature_c").is_null(), "a value, to go with the volume")
    fell = (col("closing") < col("opening")) & meters(lambda meter: not meter.rollover)
    yield Rule("closing", fell, "at least `opening`, unless the site gives the meter a rollover")
