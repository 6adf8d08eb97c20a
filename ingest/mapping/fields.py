"""Which column gives which field of a kind of measurement."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from difflib import get_close_matches

from ingest.cells.units import stem_and_unit
from ingest.mapping.time_columns import Moment, is_time, moments_of
from ingest.sheets.sheet import Column, Sheet
from ledger.errors import Problem, RefusedError
from ledger.events.checks import any_of
from ledger.events.fields import FIELDS
from ledger.events.measurements import DENSITIES, METERED, Kind

# Meanings that give a field when no column bears its name, best first. One with `?` serves only for want of any other.
_SOURCES = {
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
    "opening": "start",
    "closing": "end",
    "water_mm": "water",
    "water_pct": "water",
    "density_temperature_c": "temperature_c?",
    "quantity": (
        "mass_kg mass_air net_kg net mass volume15_m3 volume20_m3 volume60f_m3 standard_volume "
        "net_volume volume_m3"
    ),
}
# A column that speaks of one of these, and is not understood, is not passed over unless one of the fields is given.
_MATTERS = {
    "density": DENSITIES,
    "relative": DENSITIES,
    "pressure": ("pressure_kpag", "pressure_kpaa", "vapour_pressure_kpaa"),
    "water": ("water_mm", "water_pct"),
    "sediment": ("water_pct",),
    "trim": ("trim_m",),
    "fraction": ("fraction",),
}
REASON_COLUMN = "why_left_out"


@dataclass
class Mapping:
    kind: Kind
    fields: dict[str, Column] = field(default_factory=dict)
    moments: dict[str, list[Moment]] = field(default_factory=dict)
    # The inches and the fraction of a gauge that is written in several columns.
    remainders: dict[str, list[Column]] = field(default_factory=dict)
    ties: dict[str, list[Column]] = field(default_factory=dict)

    @property
    def given(self) -> set[str]:
        given = self.fields.keys() | self.moments.keys()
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
        groups = [*((name,) for name in self.kind.required), *self.kind.alternatives]
        return [group for group in groups if not self.given & set(group)]

    @property
    def used(self) -> dict[Column, str]:
        used = {
            part: name
            for name, moments in self.moments.items()
            for moment in moments
            for part in moment.parts
        }
        used |= {column: name for name, columns in self.remainders.items() for column in columns}
        return used | {column: name for name, column in reversed(self.fields.items())}


def with_times_told_apart(sheet: Sheet) -> Sheet:
    """Start, Out and the like can head times or readings; the cells say which."""
    as_time = {"start": "started", "end": "ended", "opening": "started", "closing": "ended"}
    columns = [
        replace(column, heading=replace(column.heading, meaning=as_time[meaning]))
        if (meaning := column.heading.meaning or "") in as_time and is_time(column)
        else column
        for column in sheet.columns
    ]
    return replace(sheet, columns=columns)


def map_columns(sheet: Sheet, kind: Kind) -> Mapping:
    mapping = Mapping(kind)
    mapping.moments, mapping.ties = moments_of(sheet, kind)
    names = [name for name in kind.schema if FIELDS[name].type != "time"]
    if "volume15_m3" in names:
        names.append("standard_volume")
    for name in names:
        _take(mapping, name, sheet.meaning(name))
    for weak in (False, True):
        for name in names:
            sources = [meaning for meaning in _SOURCES.get(name, "").split() if meaning.endswith("?") == weak]
            for meaning in sources if not weak or _wanting(mapping, name) else ():
                told = name in mapping.fields and mapping.fields[name].told
                free = [
                    column
                    for column in sheet.meaning(meaning.rstrip("?"))
                    if _may_give(mapping, name, column)
                ]
                if not told and (name not in mapping.fields or any(column.told for column in free)):
                    _take(mapping, name, free)
    _settle(mapping, sheet)
    return mapping


def _wanting(mapping: Mapping, name: str) -> bool:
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


def _may_give(mapping: Mapping, name: str, column: Column) -> bool:
    unit, own = column.heading.unit, stem_and_unit("volume_m3" if name == "standard_volume" else name)[1]
    if unit and own and unit.dimension != own.dimension:
        return False
    if name == "of":
        return column.heading.meaning != "movement" or not column.cells.has_nulls()
    return column not in mapping.used or (name == "mass_kg" and column.heading.meaning == "quantity")


def _take(mapping: Mapping, name: str, columns: list[Column]) -> None:
    if not columns:
        return

    def rank(column: Column) -> tuple[bool, bool, int, bool]:
        return not column.told, not column.sample, column.heading.rank, "corrected" in column.heading.notions

    best = [column for column in columns if rank(column) == min(map(rank, columns))]
    mapping.fields[name] = best[0]
    units = [column.heading.unit and column.heading.unit.name for column in best]
    if units == ["ft", "in"] and not (best[1].figures.values(".") >= 12).any():
        mapping.remainders[name] = best[1:]
    # The same figure in two units is no contradiction.
    elif (len(set(units)) < len(units) or None in units) and not all(
        column.cells.equals(best[0].cells) for column in best
    ):
        mapping.ties[name] = best


def _is_net_volume(column: Column) -> bool:
    """Beside a water content, it has had that deducted already."""
    heading = column.heading
    is_volume = heading.meaning in ("net_volume", "net", *METERED[1:4])
    return is_volume and not column.told and bool(heading.notions & {"net", "nsv"})


def _settle(mapping: Mapping, sheet: Sheet) -> None:
    """What follows from several columns together."""
    fields, schema = mapping.fields, mapping.kind.schema
    if (of := fields.get("of")) and of.heading.meaning != "of":
        fields.pop(of.heading.meaning or "", None)
    if "from" in schema and "tank" not in schema and ("from" in fields) != ("to" in fields):
        _take(mapping, "to" if "from" in fields else "from", sheet.meaning("tank"))
    if fields.keys() >= {"level_mm", "ullage_mm"} and not fields["ullage_mm"].heading.unit:
        # Beside a level, a tank gauge's "ullage" is the room that is left.
        del fields["ullage_mm"]
    for name in ("standard_volume", *METERED[1:4], "quantity") if "water_pct" in fields else ():
        if name in fields and _is_net_volume(net := fields[name]):
            del fields[name]
            mapping.ties.pop(name, None)
            _take(
                mapping, name, [c for c in sheet.meaning(net.heading.meaning or "") if not _is_net_volume(c)]
            )
    if fields.keys() & set(METERED[1:4]):
        fields.pop("standard_volume", None)
    for name in ("level_mm", "ullage_mm"):
        if name in fields and (fractions := sheet.meaning("fraction")):
            mapping.remainders[name] = [*mapping.remainders.get(name, ()), fractions[0]]


def check_columns(sheet: Sheet, mapping: Mapping) -> None:
    if problems := list(_faults(sheet, mapping)):
        raise RefusedError(f"{sheet.file} has the wrong columns.", problems)


def _faults(sheet: Sheet, mapping: Mapping) -> Iterator[Problem]:
    kind, used = mapping.kind, mapping.used
    found = ", ".join(column.text for column in sheet.columns[:40] if not column.origin)
    for group in mapping.missing:
        how = f"--column 'HEADING={group[0]}', or give every row one value with --set {group[0]}=VALUE"
        if group[0] == kind.number:
            how = f"--column 'HEADING={group[0]}', or say what identifies a row with --identity HEADING"
        if (
            {"volume_m3", "quantity"} & set(group)
            and "water_pct" in mapping.fields
            and any(map(_is_net_volume, sheet.columns))
        ):
            water = mapping.fields["water_pct"].text
            how += f". A net volume would have its water deducted twice; leave that out with --column '{water}=ignore'"
        elif "volume_m3" in group and sheet.meaning("standard_volume", "net_volume", *METERED[1:4]):
            how += ". A volume that is already corrected for temperature would be corrected twice"
        yield Problem(
            f"expected this column in a {kind.name} file; found {found}. Name it with {how}",
            sheet.file,
            None,
            any_of(group),
        )
    for name, columns in mapping.ties.items():
        listed = " and ".join(repr(column.text) for column in columns)
        yield Problem(
            f"expected one column for this, but found {listed}; choose with --column 'HEADING={name}'",
            sheet.file,
            None,
            name,
        )
    weighed = {column.heading.meaning for column in used} & {"first_kg", "second_kg"}
    if len(weighed) == 1:
        yield Problem(
            "expected both a first and a second weighing, or gross and tare", sheet.file, None, "gross_kg"
        )
    absent = [name for name in kind.schema if name not in mapping.given]
    for column in sheet.columns:
        if column in used or not column.sample or column.heading.meaning == "ignore":
            continue
        meant = (
            [] if column.heading.meaning else get_close_matches(column.text.lower(), absent, n=1, cutoff=0.8)
        )
        for notion in sorted(column.heading.notions & _MATTERS.keys()):
            matters = [name for name in _MATTERS[notion] if name in kind.schema]
            if (
                not mapping.given.intersection(matters)
                and column.figures.values(".").fill_null(0).abs().sum()
            ):
                meant += matters
        if (
            column.told
            and column.heading.meaning in FIELDS
            and column.heading.meaning not in kind.schema
            and column.origin
        ):
            yield Problem(f"a {kind.name} has no such field", sheet.file, None, column.text)
        elif meant:
            how = (
                f"Say so with --column '{column.text}={meant[0]}', or leave it out with --column "
                f"'{column.text}=ignore'"
            )
            yield Problem(
                f"not understood as a column of a {kind.name}; did you mean {meant[0]}? {how}",
                sheet.file,
                None,
                column.text,
            )
