"""Taking a program's bindings a few at a time, so that their tables fit in memory."""

from __future__ import annotations

import numpy as np

from ..device.target.description import TargetDescription
from ..methods.choice import choose
from ..methods.evolution import share_out
from ..methods.routes import has_route
from ..model.varying.points import Points
from ..synthesis.request import ChannelReading, Request, RouteCache
from .program import Program

_NUMBERS = 2**25
"""About the numbers that the routes hold for one stage."""
_SHOTS = 2**22
"""About the shots of one stage on a simulator."""


class Stages:
    """The bindings that are left, in the order of their points.

    ``caches[position]`` is what the routes keep from stage to stage. One system may stand in the
    circuit twice, with other settings, so each position has its own.
    """

    def __init__(
        self,
        program: Program,
        bindings: np.ndarray,
        reading: ChannelReading,
        target: TargetDescription,
    ) -> None:
        self.program, self.reading, self.target = program, reading, target
        self.bindings = bindings
        self.caches = {position: RouteCache() for position in program.points}
        columns = [column for points in program.points.values() for column in points.table.T]
        if columns:
            bindings = bindings[np.lexsort([column[bindings] for column in reversed(columns)])]
        self._left = bindings
        count = _NUMBERS / self._numbers_per_binding()
        if target.is_sampler and target.is_local:
            count = min(count, _SHOTS * reading.precision**2)
        self._count = max(int(count), 1)

    @property
    def are_left(self) -> bool:
        return len(self._left) > 0

    def next_bindings(self) -> np.ndarray:
        return np.sort(self._left[: self._count])

    def advance(self) -> None:
        self._left = self._left[self._count :]

    def shrink(self) -> None:
        self._count = max(min(self._count, len(self._left)) // 4, 1)

    def _numbers_per_binding(self) -> float:
        numbers = 1.0
        for position, points in self.program.points.items():
            table = points.table[self._left]
            if (table == table[0]).all():
                continue
            evolution = self.program.statements[position].operation
            blocks, options = share_out(evolution.synthesis, evolution.system)
            request = Request(
                options=options, target=self.target, reading=self.reading, points=Points(table)
            )
            for block in blocks:
                if block.may_dip and not has_route(block, request):
                    block = block.without_dips
                numbers += choose(block, request).estimate.numbers
        return numbers
