"""The propagators of a block's sectors, whether it is constant, has parameters or is driven."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..exceptions import KrausSeriesError
from ..model.blocks import Matrices, constant_block
from ..model.varying.drive import Drive
from ..model.varying.points import Points
from .driven.integration import Integrator
from .driven.scan import runs
from .liouvillian import sectors_of
from .propagator import Propagator


class Sectors:
    """The propagators of a block on some sectors, at any points.

    Args:
        block: The equation.
        sectors: Sets of entries of ρ, stacked by rows, that the Liouvillian keeps apart.
        order: The most jumps that are counted, or ``None`` for all.
        wanted: For each sector, the only positions in it that are needed after the evolution.

    Attributes:
        estimates: Holds the ``"integration_error"``, once a drive has been integrated.
    """

    def __init__(
        self,
        block: Matrices,
        sectors: list[np.ndarray],
        order: int | None,
        wanted: list[np.ndarray | None] | None = None,
    ) -> None:
        if order is not None and (block.drive is not None or block.is_signed):
            raise KrausSeriesError(
                "order needs constant, positive rates. Leave it out and set tolerance."
            )
        self.block, self.sectors, self.order = block, sectors, order
        self._wanted = wanted or [None] * len(sectors)
        self.estimates: dict[str, float] = {}
        self._constant = [] if block.drive else self._propagators(block)
        # The solver for the latest parameter values, which goes on from the time that it reached.
        self._values = b""
        self._integrator: Integrator | None = None

    def _propagators(self, block: Matrices) -> list[Propagator]:
        # A block that is bound to values has lost the rounding and the scope of the original.
        equations = sectors_of(replace(block, eps=self.block.eps), self.sectors, self.order)
        return [
            Propagator(equation, self.block.scope, wanted)
            for equation, wanted in zip(equations, self._wanted)
        ]

    def __call__(self, points: Points) -> list[np.ndarray]:
        """For each sector, its propagators by (point, entry after, entry before)."""
        if self.block.drive is None:
            return [propagator(points.times) for propagator in self._constant]
        found = [
            np.zeros((len(points), len(s if wanted is None else wanted), len(s)), dtype=complex)
            for s, wanted in zip(self.sectors, self._wanted)
        ]
        for drive, start, own in runs(self.block.drive, points):
            own = own[np.argsort(points.times[own], kind="stable")]
            times, key = points.times[own], points.values[own[0]].tobytes()
            for whole, part in zip(found, self._run(drive, start, times, key, points.span)):
                whole[own] = part
        return found

    def _run(
        self, drive: Drive, start: float, times: np.ndarray, key: bytes, span: float
    ) -> list[np.ndarray]:
        """The propagators at rising durations from one start, for the values with this ``key``."""
        if key != self._values:
            self._values, self._constant, self._integrator = key, [], None
        if not drive.functions:
            if not self._constant:
                self._constant = self._propagators(constant_block((), drive, 0.0).matrices)
            return [propagator(times) for propagator in self._constant]
        solver = self._integrator = self._integrator or Integrator(drive, start, self.sectors)
        if solver.start != start or solver.time > start + times[0]:
            solver.restart(start)
        found = solver(start + times, span)
        self.estimates["integration_error"] = max(
            solver.error, self.estimates.get("integration_error", 0)
        )
        return [part if own is None else part[:, own] for part, own in zip(found, self._wanted)]
