"""Where the error of one binding comes from, for sums of bindings whose errors are correlated."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .readings import AllReadings, Readings
from .sums import Sum


@dataclass(frozen=True, eq=False)
class Scatter:
    """The ``sums`` of a binding, whose shots stand in ``source``.

    ``shifts[probe, observable]`` is what other readout calibrations change. ``unexplained`` is the
    variance that neither these nor the shots show: from drawn terms, and the floor.
    """

    binding: int
    sums: list[Sum]
    source: AllReadings
    shifts: np.ndarray
    unexplained: np.ndarray

    def deviations(self) -> tuple[Readings, np.ndarray]:
        """The binding's readings, and by (observable, reading) how far a shot moves the value."""
        rows = [member.tally.rows[member.entries] for member in self.sums]
        readings = Readings(self.source, np.unique(np.concatenate(rows)))
        deviations = np.zeros((len(self.unexplained), len(readings)))
        for member, own in zip(self.sums, rows):
            # Several entries may have run as one row.
            places = np.ix_(member.tally.observables, readings.positions(own))
            np.add.at(deviations, places, member.deviations)
        return readings, deviations
