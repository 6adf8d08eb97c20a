"""Decide which column gives which field of a kind of measurement."""

from dataclasses import dataclass, field, replace
from itertools import pairwise, product

from ingest.cells.numbers import DECIMAL_MARKS
from ingest.cells.units import converted, stem_and_unit
from ingest.mapping.time_columns import TimeColumns, find_time_columns, is_time
from ingest.sheets.sheet import Column, Sheet
from ledger.events.fields import FIELDS
from ledger.events.measurements import METERED, TRANSFER, Kind

# Meanings that give a field when no column bears its name, best first. One with `?` serves only for want of any other.
_FALLBACK_MEANINGS = {
    "ticket": "document reference",
    "document": "ticket reference",
    "sample": "ticket reference",
    "transfer": "ticket reference",
    "adjustment": "reference",
    "certificate": "document reference",
    "scale": "instrument",
    "meter": "instrument",
    "instrument": "meter scale",
    "place": "tank",
    "of": "movement tank meter instrument ship product",
    "from": "supplier",
    "to": "customer",
    "gross_kg": "gross first_kg",
    "tare_kg": "second_kg",
    "net_kg": "net mass_air mass? quantity?",
    "volume_m3": "gross total_amount? quantity?",
    "standard_volume": "net_volume net",
    "mass_kg": "mass? net_kg? quantity?",
    "total": "total_amount",
    "rate_m3_h": "rate?",
    "opening": "start",
    "closing": "end",
    "water_mm": "water",
    "water_m3": "water_volume water",
    "water_pct": "water",
    "factor": "meter_factor",
    "density_temperature_c": "temperature_c?",
    "quantity": (
        "mass_kg mass_air net_kg net mass volume15_m3 volume20_m3 volume60f_m3 standard_volume "
        "net_volume volume_m3"
    ),
}
# The reference temperature of each field of standard volume.
VOLUME_BASES = {"volume15_m3": "15C", "volume20_m3": "20C", "volume60f_m3": "60F"}
_IMPLIED_BASES = VOLUME_BASES | {"mass_kg": "vacuum", "mass_air": "air"}
# Heads the reasons in a file of rejected rows. It is passed over when that file is imported.
REASON_COLUMN = "why_left_out"


@dataclass
class ColumnMapping:
    """The columns that give the fields of a kind.

    `fields` has the column of each field but the times, which are in `times`. It may also have "standard_volume", a
    volume whose reference temperature is decided later. `rivals` has the columns that would give one field equally
    well.
    """

    kind: Kind
    fields: dict[str, Column] = field(default_factory=dict)
    times: dict[str, list[TimeColumns]] = field(default_factory=dict)
    # The inches and the fraction of a gauge that is written in several columns.
    inch_columns: dict[str, list[Column]] = field(default_factory=dict)
    rivals: dict[str, list[Column]] = field(default_factory=dict)

    @property
    def given(self) -> set[str]:
        """Return the names of the fields that a column gives or implies."""
        given = self.fields.keys() | self.times.keys()
        implied = (
            {"unit", "basis"}
            if "quantity" in given
            else {"volume15_m3"}
            if "standard_volume" in given
            else set()
        )
        return given | implied

    @property
    def missing(self) -> list[tuple[str, ...]]:
        """Return what the kind needs and no column gives, as groups of fields of which any one would do."""
        groups = [*((name,) for name in self.kind.required), *self.kind.alternatives]
        return [group for group in groups if not self.given & set(group)]

    @property
    def used(self) -> dict[Column, str]:
        """Return the field that each column in use gives."""
        used = {part: name for name, times in self.times.items() for moment in times for part in moment.parts}
        used |= {column: name for name, columns in self.inch_columns.items() for column in columns}
        return used | {column: name for name, column in reversed(self.fields.items())}


def implied_basis(column: Column) -> str | None:
    """Return the basis that the heading of a quantity implies, such as "air" or "15C", or None."""
    return _IMPLIED_BASES.get(column.heading.meaning or "")


def with_times_identified(sheet: Sheet) -> Sheet:
    """Return the sheet with headings such as Start or Out taken as times where the cells hold times.

    Such words can also head a meter's readings.
    """
    as_time = {"start": "started", "end": "ended", "opening": "started", "closing": "ended"}
    starts_are_times = any(map(is_time, sheet.columns_meaning("start", "started")))

    def holds_times(column: Column) -> bool:
        # While every movement is still running, no end shows what the column is for.
        no_ends_yet = starts_are_times and column.heading.meaning == "end"
        return is_time(column) or (no_ends_yet and not column.numbers.values(".").count())

    columns = [
        replace(column, heading=replace(column.heading, meaning=as_time[meaning]))
        if (meaning := column.heading.meaning or "") in as_time and holds_times(column)
        else column
        for column in sheet.columns
    ]
    return replace(sheet, columns=columns)


def map_columns(sheet: Sheet, kind: Kind) -> ColumnMapping:
    """Return the columns that would give each field, were the sheet of this kind. Nothing is refused here.

    Columns that bear a field's name are taken first, then those with a fallback meaning, and last those that serve
    only for want of any other.
    """
    mapping = ColumnMapping(kind)
    mapping.times, mapping.rivals = find_time_columns(sheet, kind)
    names = [name for name in kind.schema if FIELDS[name].type != "time"]
    if "volume15_m3" in names:
        names.append("standard_volume")
    of_density = _density_temperature(sheet, kind)
    for name in names:
        _assign_best(
            mapping, name, [column for column in sheet.columns_meaning(name) if column not in of_density]
        )
    _assign_best(mapping, "density_temperature_c", of_density)
    for last_resort in (False, True):
        for name in names:
            sources = [
                meaning
                for meaning in _FALLBACK_MEANINGS.get(name, "").split()
                if meaning.endswith("?") == last_resort
            ]
            for meaning in sources if not last_resort or _is_still_needed(mapping, name) else ():
                assigned = name in mapping.fields and mapping.fields[name].assigned
                free = [
                    column
                    for column in sheet.columns_meaning(meaning.rstrip("?"))
                    if _may_give(mapping, name, column)
                ]
                if not assigned and (name not in mapping.fields or any(column.assigned for column in free)):
                    _assign_best(mapping, name, free)
    _adjust_for_combinations(mapping, sheet)
    return mapping


def _density_temperature(sheet: Sheet, kind: Kind) -> list[Column]:
    """Return the "observed" temperature, where it stands beside an observed density and another temperature."""
    temperatures = sheet.columns_meaning("temperature_c")
    observed = [
        column for column in temperatures if "observed" in column.heading.concepts and not column.assigned
    ]
    needs_one = any(column.heading.at_c is None for column in sheet.columns_meaning("density_kg_m3"))
    is_given = sheet.columns_meaning("density_temperature_c")
    return observed if needs_one and not is_given and len(observed) == 1 < len(temperatures) else []


def _is_still_needed(mapping: ColumnMapping, name: str) -> bool:
    """Return whether the field should take a column of last resort."""
    if name == "density_temperature_c":
        # Only a sample has no temperature of its own.
        return "density_kg_m3" in mapping.fields and "temperature_c" not in mapping.kind.schema
    if name == "net_kg" and mapping.given & {"gross_kg", "tare_kg"}:
        return False
    is_either = (
        name == "mass_kg"
        and (volume := mapping.fields.get("volume_m3"))
        and volume.heading.meaning == "quantity"
    )
    return bool(is_either) or any(name in group for group in mapping.missing)


def _may_give(mapping: ColumnMapping, name: str, column: Column) -> bool:
    """Return whether the column is still free for the field, and in a unit of the right dimension."""
    unit, own = column.heading.unit, stem_and_unit("volume_m3" if name == "standard_volume" else name)[1]
    if unit and own and unit.dimension != own.dimension:
        return False
    if name == "of":
        return column.heading.meaning != "movement" or not column.cells.has_nulls()
    return column not in mapping.used or (name == "mass_kg" and column.heading.meaning == "quantity")


def _assign_best(mapping: ColumnMapping, name: str, columns: list[Column]) -> None:
    """Give the field the best of the columns, and note any equally good one that differs as a rival.

    Best is one that a layout assigned, then one that is filled, then the one whose heading is closest.
    """
    if not columns:
        return

    def rank(column: Column) -> tuple[bool, bool, int, bool]:
        return (
            not column.assigned,
            not column.sample,
            column.heading.rank,
            "corrected" in column.heading.concepts,
        )

    best = [column for column in columns if rank(column) == min(map(rank, columns))]
    mapping.fields[name] = best[0]
    if all(column.cells.equals(best[0].cells) for column in best):
        return
    if _are_parts_of_a_gauge(best):
        mapping.inch_columns[name] = best[1:]
    elif not all(_agree(best[0], column) for column in best[1:]):
        mapping.rivals[name] = best


def _are_parts_of_a_gauge(columns: list[Column]) -> bool:
    """Return whether each is a length of less than one of the whole units before it, as inches after feet are."""
    for whole, part in pairwise(columns):
        larger, smaller = whole.heading.unit, part.heading.unit
        if not (larger and smaller and larger.dimension == smaller.dimension == "length"):
            return False
        too_large = part.numbers.values(".") * smaller.factor >= larger.factor - 1e-9
        if larger.factor <= smaller.factor or too_large.any() or (whole.numbers.values(".") % 1 != 0).any():
            return False
    return True


def _agree(one: Column, other: Column) -> bool:
    """Return whether two columns hold the same figures in different units, to within rounding."""
    unit, own = one.heading.unit, other.heading.unit
    if not (unit and own) or unit == own:
        return False
    if unit.dimension != own.dimension or unit.could_be or own.could_be or unit.basis != own.basis:
        return True
    for marks in product(DECIMAL_MARKS, repeat=2):
        first, second = one.numbers.values(marks[0]), converted(other.numbers.values(marks[1]), own, unit)
        slack = 0.02 * first.abs() + max(1, own.factor / unit.factor)
        if ((first - second).abs() <= slack).all():
            return True
    return False


def is_net_volume(column: Column) -> bool:
    """Return whether the heading names a volume from which the water has been deducted already."""
    heading = column.heading
    is_volume = heading.meaning in ("net_volume", "net", *METERED[1:4])
    return is_volume and not column.assigned and bool(heading.concepts & {"net", "nsv"})


def _adjust_for_combinations(mapping: ColumnMapping, sheet: Sheet) -> None:
    """Change the mapping by what follows from several columns together."""
    fields, schema = mapping.fields, mapping.kind.schema
    if (of := fields.get("of")) and of.heading.meaning != "of":
        fields.pop(of.heading.meaning or "", None)
    if mapping.kind is TRANSFER and "transfer" not in fields and "movement" in fields:
        fields["transfer"] = fields.pop("movement")
    if "from" in schema and "tank" not in schema and ("from" in fields) != ("to" in fields):
        _assign_best(mapping, "to" if "from" in fields else "from", sheet.columns_meaning("tank"))
    if fields.keys() >= {"level_mm", "ullage_mm"} and not fields["ullage_mm"].heading.unit:
        # Beside a level, a tank gauge's "ullage" is the room that is left.
        del fields["ullage_mm"]
    for name in ("standard_volume", *METERED[1:4], "quantity") if "water_pct" in fields else ():
        if name in fields and is_net_volume(net := fields[name]):
            del fields[name]
            if "stated_net_m3" in schema:
                fields.setdefault("stated_net_m3", net)
            mapping.rivals.pop(name, None)
            _assign_best(
                mapping,
                name,
                [c for c in sheet.columns_meaning(net.heading.meaning or "") if not is_net_volume(c)],
            )
    if fields.keys() & set(METERED[1:4]):
        fields.pop("standard_volume", None)
    if "stated_net_m3" in schema and "stated_net_m3" not in fields and mapping.given & set(METERED):
        unused = [column for column in sheet.columns if column not in mapping.used]
        _assign_best(
            mapping, "stated_net_m3", [c for c in unused if is_net_volume(c) and c.heading.meaning != "net"]
        )
    if (
        not fields.keys() & {"closing", "volume_m3"}
        and (factor := fields.get("meter_factor"))
        and not factor.assigned
    ):
        del fields["meter_factor"]
    if "water_mm" in fields and (volume := fields.get("water_m3")) and volume.heading.rank:
        del fields["water_m3"]
    for name in ("level_mm", "ullage_mm"):
        if name in fields and (fractions := sheet.columns_meaning("fraction")):
            mapping.inch_columns[name] = [*mapping.inch_columns.get(name, ()), fractions[0]]
