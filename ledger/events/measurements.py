"""The kinds of measurement: their columns, what identifies one, and the rules within a row."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import polars as pl

from ledger.errors import RefusedError, one_of
from ledger.events.fields import FIELDS, KG_PER_UNIT, MASS_BASES
from ledger.events.times import as_iso

col = pl.col


class Rule(NamedTuple):
    """Where `broken` is true, the row is refused at `column` for not being what was `expected`."""

    column: str
    broken: pl.Expr
    expected: str


def needs(column: str, companion: str) -> Rule:
    return Rule(
        companion, col(column).is_not_null() & col(companion).is_null(), f"a value, to go with {column}"
    )


_ROUTE = ("from", "to", "product")
_ASSAY = ("density15_kg_m3", "density_kg_m3", "density_temperature_c", "water_pct")
_ON_ANY_ROW = ("movement", "point", "owner", "duty_status", "series", *_ASSAY)


@dataclass(frozen=True, eq=False)
class Kind:
    name: str
    required: tuple[str, ...]
    optional: tuple[str, ...]
    identity: tuple[str, ...]
    # The column that names the instrument, and the section of the site file that declares it.
    instrument: tuple[str, str] | None = None
    # The column with the ticket's number. Without one, a row is known as INSTRUMENT@TIME.
    number: str | None = None
    # Of each group, a row gives at least one.
    alternatives: tuple[tuple[str, ...], ...] = ()
    rules: tuple[Rule, ...] = ()

    @cached_property
    def schema(self) -> dict[str, pl.DataType]:
        chosen = [name for group in self.alternatives for name in group]
        return {name: FIELDS[name].dtype for name in (*self.required, *chosen, *self.optional, *_ON_ANY_ROW)}

    @property
    def key(self) -> pl.Expr:
        """The identity as one text, under which the ledger files every version of a measurement."""
        parts = [
            as_iso(col(name))
            if FIELDS[name].type == "time"
            else col(name).fill_null("").str.replace_many(["\\", "|"], ["\\\\", "\\|"])
            for name in (*self.identity, "series")
        ]
        return pl.concat_str(pl.lit(self.name), *parts, separator="|").alias("key")

    @property
    def instrument_id(self) -> pl.Expr:
        return (col(self.instrument[0]) if self.instrument else pl.lit(None, pl.String)).alias("instrument")

    @property
    def ref(self) -> pl.Expr:
        if self.number:
            return col(self.number).alias("ref")
        return pl.concat_str(self.instrument_id, as_iso(col("time")), separator="@").alias("ref")

    def complete(self, rows: pl.DataFrame) -> pl.DataFrame:
        """The rows with every column of this kind, blank where it was not given."""
        return rows.with_columns(
            pl.lit(None, dtype).alias(name) for name, dtype in self.schema.items() if name not in rows
        )


WEIGHING = Kind(
    "weighing",
    required=("ticket", "time", "scale", *_ROUTE, "gross_kg", "tare_kg"),
    optional=(),
    identity=("scale", "ticket"),
    instrument=("scale", "scales"),
    number="ticket",
    rules=(Rule("gross_kg", col("gross_kg") <= col("tare_kg"), "more than tare_kg"),),
)
METER_TICKET = Kind(
    "meter_ticket",
    required=("ticket", "time", "meter"),
    alternatives=(("volume_m3", "volume15_m3", "mass_kg"),),
    optional=(*_ROUTE, "temperature_c", "pressure_kpag"),
    identity=("meter", "ticket"),
    instrument=("meter", "meters"),
    number="ticket",
)
METER_TOTAL = Kind(
    "meter_total",
    required=("time", "meter", "total"),
    optional=(*_ROUTE, "temperature_c", "pressure_kpag", "reset_to"),
    identity=("meter", "time"),
    instrument=("meter", "meters"),
)
TANK_DIP = Kind(
    "tank_dip",
    required=("time", "tank"),
    alternatives=(("level_mm", "ullage_mm", "volume_m3"), ("temperature_c",)),
    optional=("water_mm", "ambient_c", "stage", *_ROUTE),
    identity=("tank", "time"),
    instrument=("tank", "tanks"),
    rules=(
        Rule("water_mm", col("water_mm") > col("level_mm"), "no more than level_mm"),
        needs("stage", "movement"),
        needs("movement", "stage"),
        needs("movement", "from"),
        needs("movement", "to"),
    ),
)
SAMPLE = Kind(
    "sample",
    required=("sample", "time", "of"),
    alternatives=(("density15_kg_m3", "density_kg_m3", "water_pct"),),
    optional=("lab", "product"),
    identity=("sample",),
    instrument=("lab", "labs"),
    number="sample",
)
DOCUMENT = Kind(
    "document",
    required=("document", "time", *_ROUTE, "quantity", "unit", "basis"),
    optional=(),
    identity=("document",),
    number="document",
    rules=(
        Rule(
            "basis",
            col("unit").is_in(list(KG_PER_UNIT)) != col("basis").is_in(MASS_BASES),
            "vacuum or air for a weight; 15C, 20C or 60F for a volume",
        ),
    ),
)

KINDS = {kind.name: kind for kind in (WEIGHING, METER_TICKET, METER_TOTAL, TANK_DIP, SAMPLE, DOCUMENT)}


def kind_named(name: str) -> Kind:
    if name not in KINDS:
        raise RefusedError(f"{name!r} is not a kind of measurement; {one_of(name, KINDS)}")
    return KINDS[name]
