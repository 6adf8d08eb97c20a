"""The columns of converted readings."""

from enum import StrEnum

import polars as pl


class BookingRole(StrEnum):
    """Whether a flow may enter the books. Frames hold the value as text, in the column `booking_role`."""

    # May be booked, if its measuring point is the one chosen for the movement.
    CANDIDATE = "candidate"
    # Never booked: kept only to be compared with the booked figure.
    COMPARED = "compared"
    # In the books already, through its meter's totalizer.
    TOTALIZED = "totalized"

    @property
    def literal(self) -> pl.Expr:
        """The role as a Polars literal of type String."""
        return pl.lit(self.value)


# What is booked, as integers: mass in vacuum, liquid at 15 °C, and gas at 15 °C and one atmosphere.
AMOUNTS = ("mass_g", "volume15_ml", "gas15_l")

UNIT_OF_BASIS = {
    "observed": "m³",
    "15C": "m³ at 15 °C",
    "20C": "m³ at 20 °C",
    "60F": "m³ at 60 °F",
    "air": "kg in air",
    "vacuum": "kg",
}

# `error_row` is the reading's row in the matrix of errors. It covers the time (start, time].
READING = {
    **dict.fromkeys(("error_row", "position", "start", "time", *AMOUNTS, "mass_air_g"), pl.Int64),
    **dict.fromkeys(("kind", "ref", "instrument", "from", "to", "product", "movement", "point"), pl.String),
    **dict.fromkeys(
        ("owner", "duty_status", "basis", "standard", "certificate", "problem", "notice"), pl.String
    ),
    # The steps from `amount`, which is in kg or m³ on its `basis`, to the mass.
    **dict.fromkeys(
        ("amount", "factor", "density15_kg_m3", "vcf", "kg_per_unit", "added_kg", "water_pct"), pl.Float64
    ),
    **dict.fromkeys(("gross_mj_kg", "temperature_c"), pl.Float64),
    # Rows of `Quantities.samples`.
    **dict.fromkeys(("density_sample", "water_sample", "composition_sample"), pl.UInt32),
    **dict.fromkeys(("default_density", "built_in_budget"), pl.Boolean),
}
DIP = READING | {
    "stage": pl.String,
    "calibration": pl.Int64,
    "restated": pl.Boolean,
    **dict.fromkeys(("gauge_mm", "total_m3", "water_m3", "roof_m3", "vapour_kg"), pl.Float64),
}
FLOW = READING | {
    **dict.fromkeys(("method", "booking_role", "reason_code"), pl.String),
    "read_at": pl.Int64,
    # Of pooled tickets: how many.
    "loads": pl.UInt32,
    # What a ticket itself says that its volume comes to, and at which temperature.
    "stated_m3": pl.Float64,
    "stated_base": pl.String,
    # Of an interval: whether its reading was passed over, and the first figure of its rate's wander.
    "suspect": pl.Boolean,
    "rate_variation": pl.Int64,
    # Of a movement that a tank gauges.
    "sign": pl.Int32,
    **dict.fromkeys(("began", "ended", "began_position", "ended_position"), pl.Int64),
    "overlaps_another": pl.Boolean,
    # Of a ship's parcel.
    **dict.fromkeys(("volume_m3", "energy_mj"), pl.Float64),
}
