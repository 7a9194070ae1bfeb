"""The propagators of a block's sectors, whether it is constant, has parameters or is driven."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..exceptions import KrausSeriesError
from ..systems.blocks import Matrices, constant_block
from ..systems.varying.drive import Drive
from ..systems.varying.points import Points
from .driven.integration import Integrator
from .driven.scan import runs
from .propagator import Propagator
from .steady.equation import Sector


class Sectors:
    """``sectors`` are sets of entries of ρ, stacked by rows, that the Liouvillian keeps apart.

    ``estimates`` holds the integrator's error, if one was needed. ``wanted`` may name, for each
    sector, the only positions in it that are needed after the evolution.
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
        self._constant = None if block.drive else self._propagators(block)
        self._last: tuple[bytes, Any] = b"", None

    def _propagators(self, block: Matrices) -> list[Propagator]:
        jumps = [np.sqrt(abs(rate)) * jump.dense() for jump, rate in zip(block.jumps, block.rates)]
        common = block.hamiltonian.dense(), jumps, np.sign(block.rates)
        # A block that is bound to values keeps neither of these.
        eps, scope = self.block.eps, self.block.scope
        return [
            Propagator(Sector(*common, *np.divmod(s, block.dim), self.order, eps), scope, wanted)
            for s, wanted in zip(self.sectors, self._wanted)
        ]

    def __call__(self, points: Points) -> list[np.ndarray]:
        """For each sector, its propagator by point."""
        if self.block.drive is None:
            return [propagator(points.times) for propagator in self._constant or ()]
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
        solver = self._last[1] if self._last[0] == key else None
        if not drive.functions:
            self._last = key, solver or self._propagators(constant_block((), drive, 0.0).matrices)
            return [propagator(times) for propagator in self._last[1]]
        solver = solver or Integrator(drive, start, self.sectors)
        if solver.start != start or solver.time > start + times[0]:
            solver.restart(start)
        self._last, found = (key, solver), solver(start + times, span)
        self.estimates["integration_error"] = max(
            solver.error, self.estimates.get("integration_error", 0)
        )
        return [part if own is None else part[:, own] for part, own in zip(found, self._wanted)]
