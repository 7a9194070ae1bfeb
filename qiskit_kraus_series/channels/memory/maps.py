"""The maps of a block with baths at any points, each start and set of parameters solved once."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field

import numpy as np

from ... import limits
from ...model.blocks import Block, Matrices, constant_block
from ...model.forms import as_entries
from ...model.memory.environments import require_qutip
from ...model.varying.points import Points
from ..driven.scan import runs
from .cache import BathCache
from .convergence import Solution, converge
from .equation import Equation

_NUMBERS = 2**22
"""The most entries of maps that are found ahead, for later stages."""


def content_of(block: Block) -> Hashable:
    """What blocks have in common if their maps are equal."""
    assert block.memory is not None
    operators = tuple(op.content() for op in (block.hamiltonian, *block.jumps))
    drive = block.drive and (block.drive.content(), block.drive.signed)
    levels = block.real_levels.tobytes()
    return operators, block.rates.tobytes(), drive, levels, block.memory.content()


@dataclass(eq=False)
class BathMaps:
    """On the block's levels. ``expected`` are points that will be asked for, if they are known."""

    block: Block
    tolerance: float
    expected: Points | None
    cache: BathCache
    _known: dict[bytes, tuple[np.ndarray, Solution]] = field(default_factory=dict)

    def __call__(self, points: Points) -> Solution:
        size = len(self.block.real_levels) ** 2
        limits.check_table(16.0 * size**2 * len(points), "The maps", times=len(points))
        maps, error = np.empty((len(points), size, size), dtype=complex), 0.0
        if sum(solution.maps.size for _, solution in self._known.values()) > 2 * _NUMBERS:
            self._known.clear()
        for system, start, own in self._runs(points):
            head, asked = points.table[own[0], :-1], points.times[own]
            key = head.tobytes() if self.block.drive else b""
            if key not in self._known or not np.isin(asked, self._known[key][0]).all():
                times = np.union1d(asked, self._expected_times(head, _NUMBERS // size**2))
                self._known[key] = times, self._solve(system, start, times)
            times, solution = self._known[key]
            maps[own] = solution.maps[np.searchsorted(times, asked)]
            error = max(error, solution.error)
        return Solution(maps, error)

    def _runs(self, points: Points) -> Iterator[tuple[Matrices, float, np.ndarray]]:
        """For each start and set of parameter values: the system there, the start, its points."""
        system = self.block.matrices.on(self.block.real_levels)
        if system.drive is None:
            yield system, 0.0, np.arange(len(points))
            return
        for drive, start, own in runs(system.drive, points):
            if drive.functions:
                yield Matrices(system.hamiltonian, system.jumps, system.rates, drive), start, own
            else:
                yield constant_block((), drive, 0.0).matrices, 0.0, own

    def _expected_times(self, head: np.ndarray, most: int) -> np.ndarray:
        if self.expected is None:
            return np.zeros(0)
        times = self.expected.times
        if self.block.drive is not None:
            times = times[(self.expected.table[:, :-1] == head).all(axis=1)]
        times = np.unique(times)
        return times if len(times) <= most else times[:0]

    def _solve(self, system: Matrices, start: float, times: np.ndarray) -> Solution:
        if times[-1] == 0:
            return Solution(np.eye(system.dim**2, dtype=complex)[None], 0.0)
        # A system may have been unpickled where QuTiP is missing.
        require_qutip()
        assert self.block.memory is not None
        baths, levels = self.block.memory.baths, self.block.real_levels
        couplings = tuple(as_entries(bath.coupling).renumbered(levels) for bath in baths)
        equation = Equation(system, couplings, start, float(times[-1]))
        environments = [bath.environment for bath in baths]
        return converge(equation, environments, times, self.tolerance, self.cache)
