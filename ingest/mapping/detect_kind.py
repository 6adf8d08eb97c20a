"""Detect which kind of measurement a sheet holds."""

from ingest.cells.headings import TIME_MEANINGS
from ingest.files.grid import unreadable
from ingest.mapping.fields import ColumnMapping, implied_basis, map_columns
from ingest.sheets.sheet import Sheet
from ledger.events.fields import FIELDS
from ledger.events.measurements import KINDS, RATES
from ledger.remedies import Action, Remedy

_LOAD_MEANINGS = ("ticket", "document", "customer", "supplier")
_ID_MEANINGS = ("movement", "reference", "from", "to", "meter", "note")
# A ticket has all that a sample or a document needs. So these kinds need a column that marks them.
_MARKER_MEANINGS = {
    "weighing": (
        "scale",
        "ticket",
        "gross",
        "gross_kg",
        "tare_kg",
        "first_kg",
        "started",
        "ended",
        "reference",
    ),
    "meter_ticket": ("meter", "instrument", "opening", "reference", "ticket", "customer", "supplier"),
    "ship_gauge": ("ship", "trim_m", "list_deg"),
    "sample": ("sample", "of", "lab"),
    "document": ("document", "basis"),
    "transfer": ("transfer",),
    "adjustment": ("adjustment", "reason_code"),
    "declared_stock": ("place",),
    "calibration": ("certificate",),
}
# What an unlikely kind loses from its score, in which each column used counts one.
_UNLIKELY_PENALTY = 3


def has_numbers(mapping: ColumnMapping) -> bool:
    """Return whether a column gives any numeric field."""
    return any(name not in FIELDS or FIELDS[name].type == "number" for name in mapping.fields)


def _has_figures(sheet: Sheet) -> bool:
    """Return whether the sheet has a column of numbers that is not an id or a time. A plain movement log has none."""
    return any(
        column.numbers.with_point.count()
        for column in sheet.columns
        if column.heading.meaning not in (*TIME_MEANINGS, *_ID_MEANINGS)
    )


def _is_unlikely(sheet: Sheet, mapping: ColumnMapping) -> bool:
    """Return whether the sheet lacks every mark of the mapping's kind, or bears the marks of another."""
    name = mapping.kind.name
    if name == "tank_dip" and sheet.columns_meaning("trim_m", "list_deg"):
        return True
    if name == "tank_dip" and not mapping.fields.keys() & {"level_mm", "ullage_mm"}:
        # A volume beside a tank may as well be a load that left it.
        return bool(sheet.columns_meaning(*_LOAD_MEANINGS, "meter")) or bool(
            mapping.fields.keys() & {"from", "to"} and "stage" not in mapping.fields
        )
    if name == "meter_total":
        return bool(sheet.columns_meaning(*_LOAD_MEANINGS))
    if name == "meter_rate":
        # A rate beside a register or a load only describes that.
        others = sheet.columns_meaning(*_LOAD_MEANINGS, "total", "total_amount")
        return bool(others) or not mapping.fields.keys() & set(RATES)
    if name == "transfer" and "started" in mapping.times and not _has_figures(sheet):
        return False
    return name in _MARKER_MEANINGS and not sheet.columns_meaning(*_MARKER_MEANINGS[name])


def choose_kind(sheet: Sheet) -> ColumnMapping:
    """Return the mapping of the kind that uses most columns and lacks fewest fields.

    It may still lack some, so that a refusal can name them. If it lacks none, but is tied with another or is
    unlikely, the sheet is refused.
    """

    def score(mapping: ColumnMapping) -> float:
        instrument = (mapping.kind.instrument or ("",))[0]
        lacking = sum(1.5 if FIELDS[group[0]].type == "number" else 0.5 for group in mapping.missing)
        quantity = mapping.fields.get("quantity")
        lacking += bool(quantity and "basis" not in mapping.fields and not implied_basis(quantity))
        named = sum(
            column.heading.meaning == name and name in (instrument, mapping.kind.number)
            for name, column in mapping.fields.items()
        )
        return (
            len(mapping.used)
            + named / 2
            + has_numbers(mapping)
            - lacking
            - _UNLIKELY_PENALTY * _is_unlikely(sheet, mapping)
        )

    first, second, *_ = sorted((map_columns(sheet, kind) for kind in KINDS.values()), key=score, reverse=True)
    if not first.missing and (score(second) == score(first) or _is_unlikely(sheet, first)):
        kinds = (first.kind.name, second.kind.name)
        say_which = Remedy(Action.KIND, "to say which", values=kinds)
        raise unreadable(sheet.file, f"these columns could be a {' or a '.join(kinds)}", remedies=[say_which])
    return first


def has_known_headings(sheet: Sheet) -> bool:
    """Return whether the sheet has a column of times, or at least two columns whose headings are known."""
    known = [column for column in sheet.columns if column.heading.meaning and not column.origin]
    return len(known) > 1 or bool(sheet.columns_meaning(*TIME_MEANINGS))


def resembles_a_kind(sheet: Sheet) -> bool:
    """Return whether the sheet has rows, and nearly the columns of some kind.

    A summary or a list of names has not.
    """
    if sheet.columns_meaning("opening_level", "closing_level") and len(sheet.rows):
        return True
    mappings = (map_columns(sheet, kind) for kind in KINDS.values())
    return bool(len(sheet.rows)) and any(
        not mapping.missing
        or (mapping.times and has_numbers(mapping) and len(mapping.used) > 2)
        or (len(mapping.missing) == 1 and len(mapping.used) > 2)
        for mapping in mappings
    )
