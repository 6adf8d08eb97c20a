"""A ship's tank: from a gauge reading, trim and list to a volume, and the uncertainty of a cargo's volume.

Trim and list are signed as the ship's own tables sign them, and corrections are added to the gauge as read,
whether that is a level or an ullage. Ships differ on both, so no sign is changed here.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ledger.metrology.arrays import Floats, Limit, outside, within
from ledger.metrology.capacity import CapacityTable
from ledger.metrology.interpolation import Curve, Grid


@dataclass(frozen=True)
class Sphere:
    """A spherical tank without a table, gauged from its lowest point."""

    radius_m: float

    def volume_m3(self, gauge_mm: Floats) -> Floats:
        """Return the volume below each level; NaN outside the sphere."""
        level_m = self._level_m(gauge_mm)
        return np.pi * level_m**2 * (self.radius_m - level_m / 3)

    def slope_m3_per_mm(self, gauge_mm: Floats) -> Floats:
        """Return the volume's sensitivity to the level; NaN outside the sphere."""
        level_m = self._level_m(gauge_mm)
        return np.pi * level_m * (2 * self.radius_m - level_m) / 1000

    def _level_m(self, gauge_mm: Floats) -> Floats:
        return np.where(outside(gauge_mm, 0, 2000 * self.radius_m), np.nan, gauge_mm / 1000)


@dataclass(frozen=True)
class ShellExpansion:
    """The shell's factor from its metal's linear coefficient, for a ship with no table of it."""

    linear_per_c: float
    table_c: float

    def at(self, temperature_c: Floats) -> Floats:
        """Return the tank's volume at that temperature per volume at its table's."""
        return (1 + self.linear_per_c * (temperature_c - self.table_c)) ** 3


class Gauging(NamedTuple):
    """Columns of readings. The last three are needed only by a tank that has a table for them."""

    gauge_mm: Floats
    trim_m: Floats
    list_deg: Floats
    liquid_c: Floats | None = None
    vapour_c: Floats | None = None
    density_kg_m3: Floats | None = None


class TankVolume(NamedTuple):
    """A tank's observed volume, and the steps to it.

    `slope_m3_per_mm` is the volume's sensitivity to the gauge, and is negative for an ullage.
    """

    corrected_gauge_mm: Floats
    table_m3: Floats
    shell_factor: Floats
    volume_m3: Floats
    slope_m3_per_mm: Floats
    limits: list[Limit]


@dataclass(frozen=True)
class ShipTank:
    """The tables of one tank. Every grid has the gauge in mm down its rows.

    Trim comes either as a correction to the gauge (`trim_mm`) or as a whole volume for each trim (a grid as
    `capacity`); list as a correction to the gauge (`list_mm`) or to the volume (`list_m3`). The gauge's own
    corrections go by the temperature of the vapour around its tape, and the density that carries its float.
    """

    capacity: CapacityTable | Sphere | Grid
    trim_mm: Grid | None = None
    list_mm: Grid | None = None
    list_m3: Grid | None = None
    temperature_mm: Curve | Grid | None = None
    density_mm: Curve | None = None
    shell: Curve | ShellExpansion | None = None

    def __post_init__(self) -> None:
        if isinstance(self.capacity, Grid) and self.trim_mm:
            raise ValueError("A tank with a volume for each trim takes no trim correction as well.")
        if self.list_mm and self.list_m3:
            raise ValueError("A tank's list corrects its gauge or its volume, not both.")

    def volume(self, gauging: Gauging) -> TankVolume:
        """Return the observed volume with each step behind it; NaN where one of its `limits` is broken."""
        limits: list[Limit] = []
        gauge_mm = gauging.gauge_mm
        for correction_mm, text in self._gauge_corrections(gauging):
            limits.append(Limit(np.isnan(correction_mm), text))
            gauge_mm = gauge_mm + correction_mm
        table_m3, slope, text = self._look_up(gauge_mm, gauging.trim_m)
        # A correction that failed is the cause; the capacity table is not blamed as well.
        corrected = ~np.isnan(within(np.zeros_like(table_m3), limits))
        limits.append(Limit(corrected & np.isnan(table_m3), text))
        if self.list_m3:
            heel_m3 = _inclination(self.list_m3, gauge_mm, gauging.list_deg)
            limits.append(Limit(corrected & np.isnan(heel_m3), _covered(self.list_m3, "list", "°")))
            table_m3 = table_m3 + heel_m3
            limits.append(Limit(table_m3 < 0, "a volume that is not negative once corrected for list"))
        factor = np.ones_like(table_m3)
        if self.shell:
            factor = factor * self.shell.at(_given(gauging.liquid_c))
            span = _span(self.shell.entries, "°C") if isinstance(self.shell, Curve) else "on record"
            limits.append(
                Limit(np.isnan(factor), f"a liquid temperature {span}, for the shell's contraction")
            )
        volume_m3, slope = within(table_m3 * factor, limits), within(slope * factor, limits)
        return TankVolume(gauge_mm, table_m3, factor, volume_m3, slope, limits)

    def notices(self, gauging: Gauging) -> list[Limit]:
        """Return the limits broken by rows whose trim or list went uncorrected. These still get a volume."""
        no_trim = not (self.trim_mm or isinstance(self.capacity, Grid))
        no_list = not (self.list_mm or self.list_m3)
        return [
            Limit((gauging.trim_m != 0) & no_trim, "an even keel, as the tank has no trim table"),
            Limit((gauging.list_deg != 0) & no_list, "an upright ship, as the tank has no list table"),
        ]

    def _gauge_corrections(self, gauging: Gauging) -> list[tuple[Floats, str]]:
        """Return each correction to the gauge in mm, with the phrase for its limit.

        Each is entered with the gauge as read, as on a surveyor's form.
        """
        gauge_mm, vapour_c = gauging.gauge_mm, _given(gauging.vapour_c)
        found = []
        if grid := self.trim_mm:
            found.append((_inclination(grid, gauge_mm, gauging.trim_m), _covered(grid, "trim", "m")))
        if grid := self.list_mm:
            found.append((_inclination(grid, gauge_mm, gauging.list_deg), _covered(grid, "list", "°")))
        if isinstance(tape := self.temperature_mm, Grid):
            found.append((tape.at(gauge_mm, vapour_c), _covered(tape, "vapour temperature", "°C")))
        elif tape:
            found.append((tape.at(vapour_c), f"a vapour temperature {_span(tape.entries, '°C')}"))
        if curve := self.density_mm:
            text = f"a density {_span(curve.entries, 'kg/m³')}, for the gauge's float"
            found.append((curve.at(_given(gauging.density_kg_m3)), text))
        return found

    def _look_up(self, gauge_mm: Floats, trim_m: Floats) -> tuple[Floats, Floats, str]:
        """Return the table's volume in m³, its slope in m³ per mm, and the phrase for its limit."""
        table = self.capacity
        if isinstance(table, Grid):
            return table.at(gauge_mm, trim_m), table.row_slope(gauge_mm, trim_m), _covered(table, "trim", "m")
        ends_mm = np.array([0, 2000 * table.radius_m]) if isinstance(table, Sphere) else table.gauge_mm
        text = f"a corrected gauge {_span(ends_mm, 'mm')}"
        return table.volume_m3(gauge_mm), table.slope_m3_per_mm(gauge_mm), text


def _given(column: Floats | None) -> Floats:
    return np.array([np.nan]) if column is None else column


def _span(axis: Floats, unit: str) -> str:
    return f"from {axis[0]:g} to {axis[-1]:g}{'' if unit == '°' else ' '}{unit}"


def _covered(grid: Grid, entry: str, unit: str) -> str:
    """Return the phrase that names what a grid covers."""
    gaps = ", clear of the table's blank cells" if np.isnan(grid.cells).any() else ""
    return f"a gauge {_span(grid.rows, 'mm')} with a {entry} {_span(grid.columns, unit)}{gaps}"


def _inclination(grid: Grid, gauge_mm: Floats, inclination: Floats) -> Floats:
    """Return a trim or list correction, in the grid's unit.

    Tables often leave out the level ship, whose correction is nil.
    """
    if 0 not in grid.columns:
        # Without this column an upright ship would get the mean of the port and starboard corrections.
        cells = np.column_stack([grid.cells, np.zeros(len(grid.rows))])
        grid = Grid(grid.rows, np.append(grid.columns, 0), cells)
    nil_when_level = not np.nan_to_num(grid.cells[:, grid.columns == 0]).any()
    return np.where((inclination == 0) & nil_when_level, 0, grid.at(gauge_mm, inclination))


@dataclass(frozen=True)
class Wedge:
    """Free-flowing liquid lying against a box tank's aft bulkhead, following the method of API MPMS 17.4.

    Here `trim_m` is the aft draught less the forward one, and the ship has no list.
    """

    between_perpendiculars_m: float
    tank_length_m: float
    tank_width_m: float
    gauge_height_m: float
    gauge_to_aft_bulkhead_m: float

    def unchecked_volume_m3(self, innage_m: Floats, trim_m: Floats) -> Floats:
        """Return the wedge's volume without applying `limits`; NaN unless the trim is by the stern."""
        slope = np.where(trim_m > 0, trim_m, np.nan) / self.between_perpendiculars_m
        return self.tank_width_m * self._aft_depth_m(innage_m, trim_m) ** 2 / (2 * slope)

    def volume_m3(self, innage_m: Floats, trim_m: Floats) -> Floats:
        """Return the wedge's volume from the depth of liquid at the gauge point; NaN where a limit is broken."""
        return within(self.unchecked_volume_m3(innage_m, trim_m), self.limits(innage_m, trim_m))

    def limits(self, innage_m: Floats, trim_m: Floats) -> list[Limit]:
        """Return the limits within which the liquid is a wedge that the gauge can size."""
        depth_m = self._aft_depth_m(innage_m, trim_m)
        reaches_forward = depth_m > self.tank_length_m * trim_m / self.between_perpendiculars_m
        return [
            Limit(~(trim_m > 0), "a trim by the stern"),
            # A dry tape says only that the wedge ends somewhere aft of it.
            Limit(~((innage_m > 0) & (depth_m > 0)), "liquid at the gauge point"),
            Limit((trim_m > 0) & reaches_forward, "liquid that does not reach the forward bulkhead"),
        ]

    def _aft_depth_m(self, innage_m: Floats, trim_m: Floats) -> Floats:
        slope = trim_m / self.between_perpendiculars_m
        return innage_m + (self.gauge_to_aft_bulkhead_m - self.gauge_height_m * slope) * slope


class CargoUncertainty(NamedTuple):
    """The standard uncertainty of a cargo's volume, with the tanks' errors independent or fully correlated.

    Neither lets a table's error cancel between the two gaugings.
    """

    independent_m3: float
    fully_correlated_m3: float


def cargo_uncertainty(u_before_m3: Floats, u_after_m3: Floats) -> CargoUncertainty:
    """Return the uncertainty of a cargo's volume, from each tank's standard uncertainty before and after.

    Enagás recommends the fully correlated one, as a safe bound.
    """
    return CargoUncertainty(
        float(np.sqrt(np.sum(u_before_m3**2) + np.sum(u_after_m3**2))),
        float(np.hypot(np.sum(u_before_m3), np.sum(u_after_m3))),
    )
