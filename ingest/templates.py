"""Files to start from: a blank one for each kind of measurement, and a commented site file."""

from collections.abc import Mapping
from importlib.resources import files
from pathlib import Path

from ledger.errors import RefusedError
from ledger.events.fields import FIELDS
from ledger.events.measurements import kind_named

_CAPACITY_TABLE_COLUMNS = {
    "level_mm": "the level, or ullage_mm in its place",
    "volume_m3": "the volume up to it",
}
# The optional columns that most sites fill in.
_USUAL_COLUMNS = {
    "weighing": ("movement", "density15_kg_m3"),
    "meter_ticket": ("temperature_c", "pressure_kpag", "from", "to", "product", "density15_kg_m3"),
    "meter_total": ("temperature_c", "pressure_kpag"),
    "meter_rate": ("rate_kg_h", "temperature_c", "pressure_kpag"),
    "tank_dip": ("water_mm", "density15_kg_m3"),
    "ship_gauge": ("trim_m", "list_deg", "density15_kg_m3"),
    "sample": ("lab", "water_pct"),
    "document": ("movement", "density15_kg_m3"),
    "transfer": ("meter",),
    "adjustment": ("to", "note"),
    "calibration": ("until", "uncertainty_pct"),
}


def template_columns(name: str, every: bool) -> dict[str, str]:
    """Return the columns of a blank file for a kind, or for "table", each with what goes in it.

    `every` includes all the optional columns, and not just the usual ones.
    """
    if name == "table":
        return _CAPACITY_TABLE_COLUMNS
    kind = kind_named(name)
    needed = [*kind.required, *(group[0] for group in kind.alternatives)]
    usual = kind.schema if every else _USUAL_COLUMNS.get(name, ())
    if kind.may_be_open:
        needed.insert(needed.index("started") + 1, "time")
    return {
        column: ", ".join(filter(None, [FIELDS[column].meaning, " or ".join(FIELDS[column].choices)]))
        + ("" if column in needed and column not in kind.optional else " (optional)")
        for column in (*needed, *usual)
    }


def write_new(texts: Mapping[Path, str]) -> list[Path]:
    """Write the files, and return their paths.

    A file that exists with other content is refused: it may be filled in already.
    """
    try:
        for path, text in texts.items():
            if path.exists() and path.read_bytes() != text.encode():
                raise RefusedError(f"{path} exists already; choose another name.")
        for path, text in texts.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(text.encode())
    except OSError as error:
        raise RefusedError(f"Cannot write {error.filename}: {error.strerror}.") from error
    return list(texts)


def write_site_template(path: Path) -> list[Path]:
    """Write an example site file, and the table that it names, so that it starts a book as it stands."""
    site = files("ingest").joinpath("site_template.toml").read_text(encoding="utf-8")
    return write_new({path: site, path.with_name("T-1.csv"): "level_mm,volume_m3\n0,0\n12000,2400\n"})
