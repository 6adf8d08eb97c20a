"""A tank's capacity table: volume against a gauge reading, which is a level or an ullage."""

from dataclasses import dataclass

import numpy as np

from ledger.metrology.arrays import Floats, outside


@dataclass(frozen=True)
class CapacityTable:
    """Volumes at gauge readings that rise strictly. Volumes are interpolated linearly, and never beyond the ends."""

    gauge_mm: Floats
    volumes_m3: Floats

    def volume_m3(self, gauge_mm: Floats) -> Floats:
        """Return the volume at each reading; NaN beyond the table."""
        beyond = outside(gauge_mm, self.gauge_mm[0], self.gauge_mm[-1])
        return np.where(beyond, np.nan, np.interp(gauge_mm, self.gauge_mm, self.volumes_m3))

    def slope_m3_per_mm(self, gauge_mm: Floats) -> Floats:
        """Return the slope of the segment that holds each reading, which is negative for an ullage.

        That is the exact sensitivity, whatever the tank's shape.
        """
        slopes: Floats = np.diff(self.volumes_m3) / np.diff(self.gauge_mm)
        return slopes[np.searchsorted(self.gauge_mm[1:-1], gauge_mm, side="right")]

    def gauge_at(self, volume_m3: Floats) -> Floats:
        """Return the reading in mm that gives this volume, or the nearer end of the table."""
        order = np.argsort(self.volumes_m3, kind="stable")
        return np.interp(volume_m3, self.volumes_m3[order], self.gauge_mm[order])
