"""The kinds of measurement: their columns, what identifies one, and the rules within a row."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import polars as pl

from ledger.errors import RefusedError, one_of
from ledger.events.fields import FIELDS, KG_PER_UNIT, MASS_BASES, MOL_PCT
from ledger.events.times import as_iso
from ledger.remedies import Remedy

col = pl.col


class Rule(NamedTuple):
    """A condition on rows.

    Where `broken` is true, the row is refused at `column` for not being what was `expected`.
    """

    column: str
    broken: pl.Expr
    expected: str
    remedies: tuple[Remedy, ...] = ()


def needs(column: str, companion: str) -> Rule:
    """Return the rule that a row with a value in `column` has one in `companion` too."""
    return Rule(
        companion, col(column).is_not_null() & col(companion).is_null(), f"a value, to go with {column}"
    )


_ROUTE = ("from", "to", "product")
DENSITIES = ("density15_kg_m3", "density_kg_m3", "density20_kg_m3", "api_gravity")
SPOT_TEMPERATURES = ("temperature_upper_c", "temperature_middle_c", "temperature_lower_c")
METERED = ("volume_m3", "volume15_m3", "volume20_m3", "volume60f_m3", "mass_kg", "closing")
STATED_NET = ("stated_net_m3", "stated_net_basis")
RATES = ("rate_m3_h", "rate_kg_h")
_ASSAY = (*DENSITIES, "density_temperature_c", "density_method", "water_pct")
_ON_ANY_ROW = ("movement", "point", "owner", "duty_status", "series", *_ASSAY)
_LINE = (
    "temperature_c",
    "pressure_kpag",
    "pressure_kpaa",
    "equilibrium_kpag",
    "molar_mass_kg_kmol",
    "z",
)
_GAUGE = ("level_mm", "ullage_mm", "volume_m3")
_TEMPERATURE = ("temperature_c", *SPOT_TEMPERATURES)
_VAPOUR = ("vapour_temperature_c", "vapour_pressure_kpaa", "vapour_density_kg_m3")
_FIGURE = ("quantity", "unit", "basis")
_UNCERTAINTY = ("uncertainty_pct", "uncertainty_kg")

_BASIS_SUITS_UNIT = Rule(
    "basis",
    col("unit").is_in(list(KG_PER_UNIT)) != col("basis").is_in(MASS_BASES),
    "vacuum or air for a weight; 15C, 20C or 60F for a volume",
)
_ENDS_AFTER_START = Rule("started", col("started") > col("time"), "a start no later than the end")
_WATER_BELOW_LEVEL = Rule("water_mm", col("water_mm") > col("level_mm"), "no more than level_mm")


@dataclass(frozen=True, eq=False)
class Kind:
    """A kind of measurement. Rows that agree in `identity` and `series` are versions of one measurement."""

    name: str
    required: tuple[str, ...]
    optional: tuple[str, ...]
    identity: tuple[str, ...]
    # The column that names the instrument, then the sections of the site file that may declare it.
    instrument: tuple[str, ...] | None = None
    # The column with the ticket's number. Without one, a row is known as INSTRUMENT@TIME.
    number: str | None = None
    # Of each group, a row gives at least one.
    alternatives: tuple[tuple[str, ...], ...] = ()
    rules: tuple[Rule, ...] = ()
    # Which instant of its day a bare date means. None refuses it, unless the import says.
    bare_day: Literal["opens", "middle", "closes"] | None = "middle"

    @cached_property
    def schema(self) -> dict[str, pl.DataType]:
        """Every column that a row of this kind can have, with its type, in the order in which they are stored."""
        chosen = [name for group in self.alternatives for name in group]
        return {name: FIELDS[name].dtype for name in (*self.required, *chosen, *self.optional, *_ON_ANY_ROW)}

    def bare_day_of(self, column: str) -> Literal["opens", "middle", "closes"] | None:
        """Return which instant of its day a date without a time means in this column; None if it is refused."""
        return "closes" if column == "until" else "opens" if column == "started" else self.bare_day

    @property
    def may_be_open(self) -> bool:
        """Whether a row may lack its `time`, which says that the movement is still running."""
        return "time" in self.optional

    @property
    def placed_at(self) -> pl.Expr:
        """The instant by which a row falls in a day or a period: its `time`, or the start of an open entry."""
        return pl.coalesce("time", "started") if self.may_be_open else col("time")

    @property
    def placed_at_sql(self) -> str:
        """`placed_at` as SQL."""
        return "coalesce(time, started)" if self.may_be_open else "time"

    @property
    def key(self) -> pl.Expr:
        """The identity as one text, under which the ledger files every version of a measurement."""
        parts = [
            as_iso(col(name))
            if FIELDS[name].type == "time"
            else col(name).cast(pl.String).fill_null("").str.replace_many(["\\", "|"], ["\\\\", "\\|"])
            for name in (*self.identity, "series")
        ]
        return pl.concat_str(pl.lit(self.name), *parts, separator="|").alias("key")

    @property
    def instrument_id(self) -> pl.Expr:
        """The id of the row's instrument, as the column `instrument`; null for a kind that has none."""
        return (col(self.instrument[0]) if self.instrument else pl.lit(None, pl.String)).alias("instrument")

    @property
    def ref(self) -> pl.Expr:
        """What people know the row by, as the column `ref`: its number, or INSTRUMENT@TIME."""
        if self.number:
            return col(self.number).alias("ref")
        return pl.concat_str(self.instrument_id, as_iso(col("time")), separator="@").alias("ref")

    def complete(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Return the rows with every column of this kind, blank where it was not given."""
        return rows.with_columns(
            pl.lit(None, dtype).alias(name) for name, dtype in self.schema.items() if name not in rows
        )


WEIGHING = Kind(
    "weighing",
    required=("ticket", "time", "scale", *_ROUTE),
    alternatives=(("gross_kg", "net_kg"), ("tare_kg", "net_kg")),
    optional=(),
    identity=("scale", "ticket"),
    instrument=("scale", "scales"),
    number="ticket",
    rules=(
        Rule("gross_kg", col("gross_kg") <= col("tare_kg"), "more than tare_kg"),
        Rule("net_kg", (col("gross_kg") - col("tare_kg") - col("net_kg")).abs() > 1, "gross_kg less tare_kg"),
        Rule(
            "net_kg",
            (col("net_kg") == 0) | (col("net_kg") > col("gross_kg")),
            "more than 0, and no more than gross_kg",
        ),
    ),
)
METER_TICKET = Kind(
    "meter_ticket",
    required=("ticket", "time", "meter"),
    alternatives=(METERED,),
    optional=(*_ROUTE, *_LINE, "flow_per_hour", "opening", "started", "meter_factor", *STATED_NET),
    identity=("meter", "ticket"),
    instrument=("meter", "meters"),
    number="ticket",
    rules=(
        needs("closing", "opening"),
        needs(*STATED_NET),
        _ENDS_AFTER_START,
        Rule(
            "meter_factor",
            col("meter_factor").is_not_null() & col("closing").is_null() & col("volume_m3").is_null(),
            "a blank, unless the ticket gives its register or its observed volume: a corrected figure has it already",
        ),
    ),
)
METER_TOTAL = Kind(
    "meter_total",
    required=("time", "meter", "total"),
    optional=(*_ROUTE, *_LINE, "flow_per_hour", "reset_to"),
    identity=("meter", "time"),
    instrument=("meter", "meters"),
    bare_day=None,
)
METER_RATE = Kind(
    "meter_rate",
    required=("time", "meter"),
    alternatives=(RATES,),
    optional=(*_ROUTE, *_LINE),
    identity=("meter", "time"),
    instrument=("meter", "meters"),
    rules=(
        Rule("movement", col("movement").is_not_null(), "a blank: the movement log routes a meter's rates"),
    ),
    bare_day=None,
)
TANK_DIP = Kind(
    "tank_dip",
    required=("time", "tank"),
    alternatives=(_GAUGE, _TEMPERATURE),
    optional=("water_mm", "water_m3", "ambient_c", "stage", *_ROUTE, *_VAPOUR),
    identity=("tank", "time"),
    instrument=("tank", "tanks"),
    rules=(
        _WATER_BELOW_LEVEL,
        needs("stage", "movement"),
        needs("movement", "stage"),
        needs("movement", "from"),
        needs("movement", "to"),
    ),
    bare_day=None,
)
SHIP_GAUGE = Kind(
    "ship_gauge",
    required=("movement", "stage", "time", "ship", "tank", *_ROUTE),
    alternatives=(_GAUGE, _TEMPERATURE),
    optional=("water_mm", "trim_m", "list_deg", *_VAPOUR, "engine_gas_kg"),
    identity=("movement", "stage", "tank"),
    instrument=("ship", "ships"),
    rules=(_WATER_BELOW_LEVEL,),
)
SAMPLE = Kind(
    "sample",
    required=("sample", "time", "of"),
    alternatives=((*DENSITIES, "water_pct", "molar_mass_kg_kmol", "z", *MOL_PCT),),
    optional=("lab", "product"),
    identity=("sample",),
    instrument=("lab", "labs"),
    number="sample",
)
DOCUMENT = Kind(
    "document",
    required=("document", "time", *_ROUTE, *_FIGURE),
    optional=(),
    identity=("document",),
    number="document",
    rules=(_BASIS_SUITS_UNIT,),
)
TRANSFER = Kind(
    "transfer",
    required=("transfer", "started", "from", "to"),
    optional=("time", "meter"),
    identity=("transfer",),
    instrument=("meter", "meters"),
    number="transfer",
    rules=(_ENDS_AFTER_START,),
    bare_day="closes",
)
ADJUSTMENT = Kind(
    "adjustment",
    required=("adjustment", "time", "product", *_FIGURE, "reason_code"),
    alternatives=(("from", "to"), _UNCERTAINTY),
    optional=("started", "meter", "note"),
    identity=("adjustment",),
    instrument=("meter", "meters"),
    number="adjustment",
    rules=(_BASIS_SUITS_UNIT, _ENDS_AFTER_START, needs("meter", "started")),
)
DECLARED_STOCK = Kind(
    "declared_stock",
    required=("time", "place", "product", *_FIGURE),
    alternatives=(_UNCERTAINTY,),
    optional=("note",),
    identity=("place", "product", "time"),
    instrument=("place", "units", "tanks"),
    rules=(_BASIS_SUITS_UNIT,),
    bare_day=None,
)
CALIBRATION = Kind(
    "calibration",
    required=("certificate", "time", "instrument"),
    alternatives=(("factor", "error_pct", "error_kg"),),
    optional=("until", "flow_per_hour", "load_kg", "uncertainty_pct"),
    identity=("instrument", "certificate", "flow_per_hour", "load_kg"),
    instrument=("instrument", "meters", "scales"),
    number="certificate",
    rules=(
        needs("error_kg", "load_kg"),
        Rule("until", col("until") <= col("time"), "a time after it takes effect"),
    ),
    bare_day="opens",
)

KINDS = {
    kind.name: kind
    for kind in (
        WEIGHING,
        METER_TICKET,
        METER_TOTAL,
        METER_RATE,
        TANK_DIP,
        SHIP_GAUGE,
        SAMPLE,
        DOCUMENT,
        TRANSFER,
        ADJUSTMENT,
        DECLARED_STOCK,
        CALIBRATION,
    )
}
# The kinds that say what moved or what is in stock. The others only serve to convert those.
READINGS = tuple(kind for kind in KINDS.values() if kind not in (SAMPLE, CALIBRATION))


def kind_named(name: str) -> Kind:
    """Return the kind of measurement of that name. Refuses any other, with the nearest as a hint."""
    if name not in KINDS:
        raise RefusedError(f"{name!r} is not a kind of measurement; {one_of(name, KINDS)}")
    return KINDS[name]
