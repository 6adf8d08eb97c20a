"""The columns of the frames that a projection returns, and the codes that some of them hold.

Times are in microseconds since 1970, UTC. A null is "unknown" or "does not apply", never zero. A frame has exactly
its schema's columns, in any order; tests/ledger/projections/test_schemas.py checks that.
"""

from enum import StrEnum

import polars as pl

Schema = dict[str, type[pl.DataType] | pl.DataType]


class Code(StrEnum):
    """A code that frames hold as plain text."""

    @property
    def literal(self) -> pl.Expr:
        """The code as a Polars literal of type String."""
        return pl.lit(self.value)


class BookingRole(Code):
    """Whether a flow may enter the books."""

    # May be booked, if its measuring point is the one chosen for the movement.
    CANDIDATE = "candidate"
    # Never booked: kept only to be compared with the booked figure.
    COMPARED = "compared"
    # In the books already, through its meter's totalizer.
    TOTALIZED = "totalized"


class ProblemCode(Code):
    """Why a row has no mass. The column `problem` says it in words."""

    # Something was read, but no mass follows from it.
    UNCONVERTIBLE = "unconvertible"
    # The rest are gaps in a meter's record: before its first reading, after its last, between two rates, or always.
    NOT_YET_READ = "not_yet_read"
    NO_LONGER_READ = "no_longer_read"
    FELL_SILENT = "fell_silent"
    NEVER_READ = "never_read"
    # The site says that the meter books nothing.
    UNMETERED = "unmetered"


class NoticeCode(Code):
    """What is doubtful about a row that does have a mass. The column `notice` says it in words."""

    # A method or an instrument was used beyond what it is meant for, or an input had to be assumed.
    METHOD_LIMIT = "method_limit"
    CALIBRATION_OVERDUE = "calibration_overdue"
    VAPOUR_NOT_COUNTED = "vapour_not_counted"
    AWAITS_APPROVAL = "awaits_approval"
    # Of a movement.
    STILL_RUNNING = "still_running"
    TAKEN_AS_LINE_UP = "taken_as_line_up"
    TANK_FIGURE_PASSED_OVER = "tank_figure_passed_over"


class Sizing(Code):
    """How a part of a flow got its figure."""

    # A tank's change between two readings, less all else that moved.
    READINGS = "readings"
    # The same, for several parts together, which then share it by their running times.
    READINGS_SHARED_BY_TIME = "readings_shared_by_time"
    # What a unit or junction took in, less all else that it gave out.
    UNIT_BALANCE = "unit_balance"
    # The flow's measured figure, less its other parts.
    REMAINDER = "remainder"
    # A guess: the rate is taken as steady.
    STEADY_RATE = "steady_rate"
    # A guess: nothing ran just outside the logged times.
    LOGGED_TIME = "logged_time"
    UNKNOWN = "unknown"


# What is booked, as integers, so that parts add up exactly. A product has one of the two volumes; the other is 0.
AMOUNT_COLUMNS: Schema = {
    "mass_g": pl.Int64,  # mass in vacuum, net of water
    "volume15_ml": pl.Int64,  # volume of liquid at 15 °C
    "gas15_l": pl.Int64,  # volume of gas at 15 °C and one atmosphere
}
AMOUNTS = tuple(AMOUNT_COLUMNS)

# A basis says what kind of mass or volume an amount is. "observed" is a volume at the reading's own conditions.
UNIT_OF_BASIS = {
    "observed": "m³",
    "0C": "m³ at 0 °C",
    "15C": "m³ at 15 °C",
    "20C": "m³ at 20 °C",
    "60F": "m³ at 60 °F",
    "air": "kg in air",
    "vacuum": "kg",
}

# What every converted measurement has.
READING: Schema = {
    "error_row": pl.Int64,  # the row of its mass in `Quantities.errors`
    "position": pl.Int64,  # the position of its event in the ledger
    "start": pl.Int64,  # it covers the time (start, time]; for an instant, start is time - 1
    "time": pl.Int64,  # when it counts in the books
    **AMOUNT_COLUMNS,
    "mass_air_g": pl.Int64,  # weight in air
    "kind": pl.String,  # the kind of event; or "gap", "gauged_transfer" or "ship_parcel" for a derived flow
    "ref": pl.String,  # what users call it, such as a ticket's number
    "instrument": pl.String,  # the meter, scale, tank or ship that measured it; of a declared stock, its place
    "from": pl.String,  # the tank, unit or party that the product left
    "to": pl.String,  # the one that it reached
    "product": pl.String,  # the product's id in the site
    "movement": pl.String,  # the id that ties together all the measurements of one transfer
    "point": pl.String,  # where along that transfer it was measured, such as "ship" or "receiving"
    "owner": pl.String,  # whose product it is
    "duty_status": pl.String,  # its customs or excise status
    "basis": pl.String,  # a key of UNIT_OF_BASIS
    "standard": pl.String,  # the method that converted it, in words
    "certificate": pl.String,  # the calibration certificate in force
    "problem": pl.String,  # why it has no mass, in words; null if it has one
    "problem_code": pl.String,  # a ProblemCode wherever there is a problem
    "notice": pl.String,  # the first doubt about its mass, in words; a finding may be made of it
    "notice_code": pl.String,  # a NoticeCode wherever there is a notice
    # The steps to the mass, which is (amount × kg_per_unit + added_kg) × (1 - water_pct / 100).
    "amount": pl.Float64,  # kg or m³ on its basis, with `factor` and `compensation` applied
    "factor": pl.Float64,  # the meter's or scale's correction; of a dip, that for the tank's shell
    "compensation": pl.Float64,  # of an orifice: the true amount over that indicated, on the same basis
    "orifice_factor": pl.Float64,  # its F: the root of the flowing density over that which was assumed
    "density15_kg_m3": pl.Float64,  # density in vacuum at 15 °C
    "vcf": pl.Float64,  # volume correction factor, to 15 °C
    "kg_per_unit": pl.Float64,  # the mass in one unit of `amount`, water included
    "added_kg": pl.Float64,  # vapour, less what a floating roof displaces
    "water_pct": pl.Float64,  # water and sediment in the product
    "gross_mj_kg": pl.Float64,  # gross calorific value, of gas and LNG
    "temperature_c": pl.Float64,  # the product's temperature
    "kg_per_density": pl.Float64,  # the change in its mass for 1 kg/m³ more
    "kg_per_water": pl.Float64,  # and for one point more of water
    "own_density": pl.Boolean,  # whether the row, or a sample of its movement or instrument, gave its density
    "own_water": pl.Boolean,
    "mixed_density": pl.Boolean,  # whether its density is that of a mixture in a tank
    "mixed_water": pl.Boolean,
    "density_sample": pl.UInt32,  # the row of `Quantities.samples` that gave its density
    "water_sample": pl.UInt32,  # the row that gave its water content
    "composition_sample": pl.UInt32,  # the row that gave its gas analysis
    "default_density": pl.Boolean,  # whether the product's default stood in for a measured density
    "built_in_budget": pl.Boolean,  # whether the site gives its instrument no error budget
}

# `Quantities.dips`: a stock at an instant, from a tank dip or a declaration.
DIP: Schema = READING | {
    "stage": pl.String,  # "before" or "after", if it was taken for a movement
    "calibration": pl.Int64,  # which capacity table it was read from: the epoch in which that took effect
    "restated": pl.Boolean,  # whether that is another table than the one in force at its time
    "gauge_mm": pl.Float64,  # the level or ullage with which the table was entered
    "total_m3": pl.Float64,  # total observed volume, free water included
    "water_m3": pl.Float64,  # free water
    "roof_m3": pl.Float64,  # the floating roof's correction
    "vapour_kg": pl.Float64,  # product above the liquid
}

# `Quantities.flows`: product moving between two places, as one instrument or document saw it.
FLOW: Schema = READING | {
    "method": pl.String,  # "weighing", "meter", "tank", "ship", "document" or "adjustment"
    "booking_role": pl.String,  # a BookingRole
    "chosen": pl.Boolean,  # whether its measuring point stands for its movement; true if it has no movement
    "booked": pl.Boolean,  # whether balances count it: chosen, and a candidate
    "reason_code": pl.String,  # of an adjustment: the reason recorded for it
    "read_at": pl.Int64,  # the time on its own paperwork, where `time` may have been moved
    "loads": pl.UInt32,  # of a total of tickets: how many
    "stated_m3": pl.Float64,  # the standard volume that a meter ticket prints beside its observed one
    "stated_base": pl.String,  # the basis of that volume
    "suspect": pl.Boolean,  # of a totalizer's reading: whether it was a passing value, and was passed over
    "rate_variation": pl.Int64,  # of a flow that took time: the first error row of its rate's variation
    "water_ml": pl.Int64,  # the volume of the water that is suspended in it
    # Of a meter's flow that the movement log routes. `from` and `to` are those that held for longest.
    "line_up": pl.Int64,  # the ledger position of that entry
    "usual_from": pl.String,  # the route that the row or the site gives it otherwise
    "usual_to": pl.String,
    # Of a movement that a tank gauges.
    "sign": pl.Int32,  # +1 at the receiving tank, -1 at the sending one
    "began": pl.Int64,  # the time of the dip before
    "ended": pl.Int64,  # the time of the dip after
    "began_position": pl.Int64,  # the ledger position of the dip before
    "ended_position": pl.Int64,  # and of the dip after
    "is_open": pl.Boolean,  # whether it has no end yet; its figure is then what it moved in the period
    "overlaps_another": pl.Boolean,  # whether the tank gauges another movement in some of the same time
    # Of a ship's parcel.
    "volume_m3": pl.Float64,  # observed volume of the liquid moved
    "energy_mj": pl.Float64,  # energy transferred, net of displaced vapour and engine gas
}

# An entry in the movement log.
ENTRY: Schema = {
    **{name: FLOW[name] for name in ("position", "from", "to", "point", "owner", "duty_status", "ref")},
    "movement": pl.String,  # the one that it names, or else its own reference
    "meter": pl.String,  # the meter that it routes, if it is a line-up
    "started": pl.Int64,
    "until": pl.Int64,  # its end, or MAX_TIME_US while it is open
    "tolerance": pl.Int64,  # how far those times may be off
}

# `Quantities.parts`: the booked flows, cut at each day's end and at the tank readings that bound movements. A flow
# that nothing cuts is one part. `began` to `ended_position` are those of the readings that sized the part.
PART: Schema = FLOW | {
    "flow": pl.Int64,  # the row of `Quantities.flows` that it is a part of
    "sizing": pl.String,  # a Sizing; null for a whole flow, as measured
    "sized_at": pl.String,  # the tank or unit whose balance sized it
}

# `Quantities.sizing_spans`: each time in which a tank's or a unit's balance sized a part, and so closes by itself.
SIZING_SPAN: Schema = {
    "place": pl.String,
    "start": pl.Int64,
    "time": pl.Int64,
    "checked": pl.Boolean,  # whether a loss there would show in the balance of another place, or of the next day
}

# `Quantities.ship_gauges`: what one of a ship's tanks held, before or after a movement.
SHIP_TANK_GAUGE: Schema = READING | {
    "tank": pl.String,  # the ship's tank
    "series": pl.String,  # part of the event's identity, as recorded
    "stage": pl.String,  # "before" or "after"
    "loading": pl.Boolean,  # whether the ship held more after the movement than before
    "lng": pl.Boolean,  # whether the product is LNG
    "epoch": pl.Int64,  # the version of the site in force, as `SiteHistory` numbers them
    "gauge_mm": pl.Float64,  # the level or ullage with which the tables were entered
    "weight": pl.Float64,  # its multiplier in its parcel: +1 full, -1 empty, over the vessel experience factor
    "vapour_temperature_c": pl.Float64,  # these three describe the vapour; for LNG, that of the empty ship
    "vapour_pressure_kpaa": pl.Float64,
    "vapour_density_kg_m3": pl.Float64,
    "displaced_kg": pl.Float64,  # of LNG: the vapour that would fill the liquid's volume
    "displaced_mj": pl.Float64,  # its energy
    "engine_gas_kg": pl.Float64,  # gas burnt by the ship during the movement, as recorded on this row
    "engine_kg": pl.Float64,  # the same, on one gauge of each movement and 0 on the rest
    "engine_mj_kg": pl.Float64,  # the calorific value of that gas
    "gross_wobbe_mj_m3": pl.Float64,  # of LNG: its Wobbe index
    "parcel_problem": pl.String,  # why its parcel can have no mass, in words
    # Further rows of `Quantities.errors`.
    "volume_error_row": pl.Int64,  # of its volume, in m³
    "displaced_error_row": pl.Int64,  # of `displaced_kg`
    "engine_error_row": pl.Int64,  # of `engine_kg`
    "gross_mj_kg_error_row": pl.Int64,  # of its calorific value: the relative error, times the mass
    "gross_wobbe_mj_m3_error_row": pl.Int64,  # of its Wobbe index, likewise
}

# What `measuring_points` returns: the sum of one movement's flows at one measuring point.
POINT_TOTAL: Schema = {
    "number": pl.UInt32,  # its row in the errors that are returned with it
    **{name: FLOW[name] for name in ("movement", "method", "point", "booking_role")},  # which point it is
    **{name: FLOW[name] for name in (*AMOUNTS, "volume_m3", "energy_mj")},  # sums; null if any part is
    **dict.fromkeys(("from", "to", "product", "instrument"), pl.List(pl.String)),  # all that its flows name
    "u_kg": pl.Float64,  # the standard uncertainty of its mass
    "time": pl.Int64,  # the time of its last flow
    "problem": pl.String,  # the first problem among its flows
    "overlaps_another": pl.Boolean,  # whether any of its flows does
    "chosen": pl.Boolean,  # whether it stands for the movement
    "rows": pl.UInt32,  # how many flows it sums
}
