"""The reduced maps of a block with baths at any points, and the Kraus operators of such maps."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ... import limits
from ...model.blocks import Block, Matrices, constant_block
from ...model.forms import as_entries
from ...model.memory.environments import require_qutip
from ...model.varying.points import Points
from ..driven.scan import runs
from ..kraus import choi_tensor, kraus_norm, kraus_sum, signed_kraus_operators
from ..operators import Dense, Family
from ..truncation import NEGLIGIBLE
from .convergence import BathCache, ReducedMaps, converge
from .equation import BathEquation

_CACHED_NUMBERS = 2**22
"""The most entries of maps (64 MB) that are computed ahead for later batches of times. Past it,
each batch solves its own hierarchies."""


def content_of(block: Block) -> Hashable:
    """A key that two blocks with baths share if their maps are equal."""
    assert block.memory is not None
    operators = tuple(op.content() for op in (block.hamiltonian, *block.jumps))
    drive = block.drive and (block.drive.content(), block.drive.signed)
    levels = block.real_levels.tobytes()
    return operators, block.rates.tobytes(), drive, levels, block.memory.content()


@dataclass(eq=False)
class BathMaps:
    """A block's reduced maps on its own levels. Each start and set of parameters is solved once.

    ``expected`` holds all the points that will be asked for, if they are known.
    """

    block: Block
    tolerance: float
    expected: Points | None
    cache: BathCache
    _known: dict[bytes, tuple[np.ndarray, ReducedMaps]] = field(default_factory=dict)

    def __call__(self, points: Points) -> ReducedMaps:
        """The maps at these points, and the largest of their estimated errors."""
        size = len(self.block.real_levels) ** 2
        limits.check_table(16.0 * size**2 * len(points), "The maps", times=len(points))
        maps, error = np.empty((len(points), size, size), dtype=complex), 0.0
        if sum(solution.maps.size for _, solution in self._known.values()) > 2 * _CACHED_NUMBERS:
            self._known.clear()
        for system, start, own in self._runs(points):
            origin, asked = points.table[own[0], :-1], points.times[own]
            key = origin.tobytes() if self.block.drive else b""
            if key not in self._known or not np.isin(asked, self._known[key][0]).all():
                times = np.union1d(asked, self._expected_times(origin, _CACHED_NUMBERS // size**2))
                self._known[key] = times, self._solve(system, start, times)
            times, solution = self._known[key]
            maps[own] = solution.maps[np.searchsorted(times, asked)]
            error = max(error, solution.error)
        return ReducedMaps(maps, error)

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

    def _expected_times(self, origin: np.ndarray, most: int) -> np.ndarray:
        """The expected times with this start and these parameters, or none if over ``most``."""
        if self.expected is None:
            return np.zeros(0)
        times = self.expected.times
        if self.block.drive is not None:
            times = times[(self.expected.table[:, :-1] == origin).all(axis=1)]
        times = np.unique(times)
        return times if len(times) <= most else times[:0]

    def _solve(self, system: Matrices, start: float, times: np.ndarray) -> ReducedMaps:
        if times[-1] == 0:
            return ReducedMaps(np.eye(system.dim**2, dtype=complex)[None], 0.0)
        # A system may have been unpickled where QuTiP is missing.
        require_qutip()
        assert self.block.memory is not None
        baths, levels = self.block.memory.baths, self.block.real_levels
        couplings = tuple(as_entries(bath.coupling).renumbered(levels) for bath in baths)
        equation = BathEquation(system, couplings, start, float(times[-1]))
        environments = [bath.environment for bath in baths]
        return converge(equation, environments, times, self.tolerance, self.cache)


class MapOperators(NamedTuple):
    """The Kraus operators of maps that are known only as matrices, and only to some error.

    Attributes:
        families: The terms of positive sign, and then those of negative sign if any are kept.
        change: By time, a bound on their distance from the maps in the diamond norm.
        negative: By time, the weight of the maps' terms of negative sign.
    """

    families: list[Family]
    change: np.ndarray
    negative: np.ndarray


def kraus_operators(maps: np.ndarray, levels: np.ndarray, dim: int, allowed: float) -> MapOperators:
    """Kraus operators on ``dim`` basis states, of ``maps[time]`` on the ``levels`` among them.

    They keep the trace exactly. Negative terms are dropped wherever that changes a map by no more
    than is ``allowed``.
    """
    values, operators = signed_kraus_operators(choi_tensor(maps))
    values[np.abs(values) < 16 * NEGLIGIBLE * len(levels)] = 0
    negative = kraus_norm(np.minimum(values, 0), operators)
    is_dropped = 2 * negative <= allowed
    values[is_dropped] = np.maximum(values[is_dropped], 0)
    totals, vectors = np.linalg.eigh(kraus_sum(values, operators))
    scaling = (vectors / np.sqrt(totals)[:, None]) @ vectors.conj().swapaxes(1, 2)
    weight = kraus_norm(values, operators)
    change = negative * is_dropped + weight * np.abs(1 / totals - 1).max(axis=1)
    operators = np.sqrt(np.abs(values))[..., None, None] * operators @ scaling[:, None]

    families: list[Family] = []
    for sign in (1, -1):
        # The heaviest come first at every time.
        count = (sign * values > 0).sum(axis=1).max()
        order = np.argsort(-sign * values, axis=1)[:, :count]
        times = np.arange(len(maps))[:, None]
        own = operators[times, order] * (sign * values[times, order] > 0)[..., None, None]
        if count:
            families.append(Dense(_padded(own.swapaxes(0, 1), levels, dim, sign), sign))
    return MapOperators(families, change, negative)


def _padded(operators: np.ndarray, levels: np.ndarray, dim: int, sign: int) -> np.ndarray:
    """``operators[term, time]`` on all the basis states, with the identity on the unused ones.

    The positive terms share that identity so that none of their norms grows.
    """
    if len(levels) == dim:
        return operators
    padded = np.zeros((*operators.shape[:2], dim, dim), dtype=complex)
    padded[..., levels[:, None], levels] = operators
    if sign > 0:
        weights = Dense(operators).weights
        unused = np.setdiff1d(np.arange(dim), levels)
        padded[..., unused, unused] = np.sqrt(weights / weights.sum(axis=0))[..., None]
    return padded
