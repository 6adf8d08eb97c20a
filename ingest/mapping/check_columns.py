"""Refuse a sheet whose columns are missing, doubled, or too important to pass over."""

from collections.abc import Iterator
from dataclasses import replace
from difflib import get_close_matches

from ingest.mapping.fields import ColumnMapping, is_net_volume
from ingest.mapping.time_columns import is_time
from ingest.sheets.sheet import Sheet
from ledger.errors import Problem, RefusedError
from ledger.events.checks import any_of
from ledger.events.fields import FIELDS
from ledger.events.measurements import DENSITIES, METERED
from ledger.remedies import Action, Remedy

# A column that speaks of one of these, and is not understood, is not passed over unless one of the fields is given.
_FIELDS_BY_CONCEPT = {
    "density": DENSITIES,
    "relative": DENSITIES,
    "pressure": ("pressure_kpag", "pressure_kpaa", "vapour_pressure_kpaa"),
    "water": ("water_mm", "water_m3", "water_pct"),
    "sediment": ("water_pct",),
    "trim": ("trim_m",),
    "fraction": ("fraction",),
}


def check_columns(sheet: Sheet, mapping: ColumnMapping) -> None:
    """Raise RefusedError with every problem of the sheet's columns, before any cell is read."""
    problems = [
        *_missing_columns(sheet, mapping),
        *_rival_columns(sheet, mapping),
        *_unused_columns(sheet, mapping),
    ]
    if problems:
        raise RefusedError(f"{sheet.file} has the wrong columns.", problems)


def _missing_columns(sheet: Sheet, mapping: ColumnMapping) -> Iterator[Problem]:
    kind = mapping.kind
    found = ", ".join(column.text for column in sheet.columns[:40] if not column.origin)
    for group in mapping.missing:
        message = f"expected this column in a {kind.name} file; found {found}"
        remedies = [
            Remedy(Action.COLUMNS, "to name it", "HEADING", (group[0],)),
            Remedy(Action.IDENTITY, "or, to say what identifies a row", values=("HEADING",))
            if group[0] == kind.number
            else Remedy(Action.SET, "or, for one value in every row", group[0], ("VALUE",)),
        ]
        if group == ("time",) and sheet.remarks:
            remedies.append(Remedy(Action.FROM_TITLE, "or, if it stands in a title", "time", ("LABEL",)))
        if (
            {"volume_m3", "quantity"} & set(group)
            and "water_pct" in mapping.fields
            and any(map(is_net_volume, sheet.columns))
        ):
            message += ". A net volume would have its water deducted twice"
            water = mapping.fields["water_pct"].text
            remedies.insert(0, Remedy(Action.COLUMNS, "to leave the water out", water, ("ignore",)))
            remedies[1] = replace(remedies[1], purpose="to name another column")
        elif "volume_m3" in group and sheet.columns_meaning("standard_volume", "net_volume", *METERED[1:4]):
            message += ". A volume that is already corrected for temperature would be corrected twice"
            remedies[0] = replace(remedies[0], purpose="to name another column")
        yield Problem(message, sheet.file, None, any_of(group), remedies=tuple(remedies))


def _rival_columns(sheet: Sheet, mapping: ColumnMapping) -> Iterator[Problem]:
    """Yield a problem for each field that several columns give, and for half a pair of weighings."""
    for name, columns in mapping.rivals.items():
        listed = " and ".join(repr(column.text) for column in columns)
        choose = Remedy(Action.COLUMNS, "to choose", "HEADING", (name,))
        yield Problem(
            f"expected one column for this, but found {listed}", sheet.file, None, name, remedies=(choose,)
        )
    weighed = {column.heading.meaning for column in mapping.used} & {"first_kg", "second_kg"}
    if len(weighed) == 1:
        yield Problem(
            "expected both a first and a second weighing, or gross and tare", sheet.file, None, "gross_kg"
        )


def _unused_columns(sheet: Sheet, mapping: ColumnMapping) -> Iterator[Problem]:
    """Yield a problem for each unused column that looks like a misspelt field, or could change a quantity."""
    kind, used = mapping.kind, mapping.used
    absent = [name for name in kind.schema if name not in mapping.given]
    for column in sheet.columns:
        if column in used or not column.sample or column.heading.meaning == "ignore":
            continue
        meant = (
            [] if column.heading.meaning else get_close_matches(column.text.lower(), absent, n=1, cutoff=0.8)
        )
        for concept in sorted(column.heading.concepts & _FIELDS_BY_CONCEPT.keys()):
            affected = [name for name in _FIELDS_BY_CONCEPT[concept] if name in kind.schema]
            if (
                not mapping.given.intersection(affected)
                and column.numbers.values(".").fill_null(0).abs().sum()
            ):
                meant += affected
        if kind.may_be_open and "time" in absent and not column.heading.meaning and is_time(column):
            # Passed over, it would leave every entry running.
            meant.append("time")
        if (
            column.assigned
            and column.heading.meaning in FIELDS
            and column.heading.meaning not in kind.schema
            and column.origin
        ):
            yield Problem(f"a {kind.name} has no such field", sheet.file, None, column.text)
        elif meant:
            remedies = (
                Remedy(Action.COLUMNS, "if so", column.text, (meant[0],)),
                Remedy(Action.COLUMNS, "to leave it out", column.text, ("ignore",)),
            )
            message = f"not understood as a column of a {kind.name}; did you mean {meant[0]}?"
            yield Problem(message, sheet.file, None, column.text, remedies=remedies)
