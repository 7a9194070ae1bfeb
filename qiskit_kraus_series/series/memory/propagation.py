"""A basis of initial operators carried through a hierarchy, of which the top tier is kept."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.integrate import DOP853, RK45
from scipy.interpolate import BarycentricInterpolator

from ... import limits
from ..driven.scan import margin, too_fast
from .equation import Equation
from .tiers import Modes, Tiers

_NUMBERS = 2**18
"""About those that are integrated together. An integrator holds twenty copies."""
_OVERHEAD = 30_000
"""The operations that take as long as one call of the generator takes to begin."""
_DENSE_GAIN = 12
"""How many operations a dense product does in the time of one in a sparse product."""
_SQUARED_SIZE = 2000
_LARGEST = 1e3
"""No entry of a physical map comes near this."""
_NODES = (1 + np.polynomial.chebyshev.chebpts2(8)) / 2
"""Enough to fix the polynomial of one step."""


@dataclass(frozen=True, eq=False)
class Propagation:
    """To the rising elapsed ``times``, with an error far below the ``tolerance``."""

    equation: Equation
    modes: Modes
    tiers: Tiers
    times: np.ndarray
    tolerance: float

    @property
    def size(self) -> int:
        return self.equation.size * len(self.tiers.labels)

    @property
    def num_columns(self) -> int:
        return int(self.equation.columns.max()) + 1

    @property
    def work(self) -> float:
        """About its operations."""
        return min(self._work_of_steps, self._work_of_squares)

    def images(self, system: Any, baths: sparse.csr_array) -> np.ndarray:
        """By (time, entry, column); NaN if this cut of the hierarchy is unstable."""
        count, entries = len(self.tiers.labels), self.equation.size
        first = np.eye(self.num_columns)[self.equation.columns]
        parts = []
        num_parts = min(math.ceil(self.size * self.num_columns / _NUMBERS), self.num_columns)
        for columns in np.array_split(first, num_parts, axis=1):
            state = np.zeros((entries, count, columns.shape[1]))
            state[:, 0] = columns
            with np.errstate(over="ignore", invalid="ignore"):
                if self._work_of_squares < self._work_of_steps:
                    whole = sparse.kron(system, sparse.eye_array(count)) + baths
                    parts.append(self._by_squares(whole.toarray(), state))
                else:
                    parts.append(self._by_steps(system, baths, state))
            if not np.abs(parts[-1]).max() < _LARGEST:
                return np.full((len(self.times), *first.shape), np.nan)
        return np.concatenate(parts, axis=2)

    @cached_property
    def _decay(self) -> float:
        return float((self.tiers.labels @ self.modes.rates.real).max())

    @cached_property
    def _frequency(self) -> float:
        labels = self.tiers.labels
        exchange = 2 * np.sqrt((labels @ self.modes.sizes).max())
        return float(self.equation.bandwidth + (labels @ self.modes.rates.imag).max() + exchange)

    @cached_property
    def _work_of_a_slope(self) -> float:
        links = 2 * np.count_nonzero(self.tiers.labels) / len(self.tiers.labels)
        return _OVERHEAD + self.size * self.num_columns * (10 + links)

    @cached_property
    def _work_of_steps(self) -> float:
        # Steps must be stable for all that is fast, and accurate for what the system does.
        rate = 2 * math.hypot(self._decay, self._frequency) + 4 * self.equation.bandwidth
        slopes = rate * self.equation.duration + 20 * len(self.equation.pieces)
        return slopes * self._work_of_a_slope

    @cached_property
    def _doublings(self) -> int:
        """From a step that is too short to tell from none, to the whole run."""
        angle = 1 + (self._decay + self._frequency) * self.equation.duration
        return math.ceil(math.log2(1e3 * angle / self.tolerance))

    @cached_property
    def _work_of_squares(self) -> float:
        if self.equation.system.drive is not None or self.size > _SQUARED_SIZE:
            return math.inf
        columns = len(self.times) * self.num_columns
        if self._doublings > 52 or columns * self.size > limits.HIERARCHY_NUMBERS:
            return math.inf
        return self._doublings * (
            self.size**2 * (self.size + columns / 2) / _DENSE_GAIN + _OVERHEAD
        )

    def _by_squares(self, generator: np.ndarray, state: np.ndarray) -> np.ndarray:
        """Each time by its binary digits, at a cost that hardly grows with the duration."""
        step = self.equation.duration / 2**self._doublings
        counts = np.rint(self.times / step).astype(np.int64)
        # Held less the identity, a short step's propagator keeps its digits.
        change = step * generator.T
        change += change @ change / 2
        states = np.tile(state.reshape(self.size, -1).T, (len(counts), 1, 1))
        for digit in range(self._doublings + 1):
            is_set = counts >> digit & 1 == 1
            own = states[is_set]
            states[is_set] = own + (own.reshape(-1, self.size) @ change).reshape(own.shape)
            change = 2 * change + change @ change
        return states[:, :, :: state.shape[1]].swapaxes(1, 2)

    def _by_steps(self, system: Any, baths: sparse.csr_array, state: np.ndarray) -> np.ndarray:
        equation, shape = self.equation, state.shape
        is_driven = equation.system.drive is not None
        earliest = latest = 0.0

        def slope(elapsed: float, flat: np.ndarray) -> np.ndarray:
            by_entry = flat.reshape(shape[0], -1)
            found = (baths @ flat.reshape(self.size, -1)).reshape(by_entry.shape)
            found += system @ by_entry
            if is_driven:
                time = min(max(equation.start + float(elapsed), earliest), latest)
                found += equation.driven(time, by_entry)
            return found.ravel()

        # Where decay sets the step, a high order gains nothing.
        method = RK45 if self._decay > 6 * equation.bandwidth else DOP853
        # Errors add up over the periods, and SciPy's norm is a mean over all the operators.
        periods = 10 + equation.bandwidth * equation.duration
        allowed = max(0.05 * self.tolerance / periods / math.sqrt(shape[1]), 1e-13)
        images = np.full((len(self.times), shape[0], shape[2]), np.inf)
        images[self.times == 0] = state[:, 0]
        flat, slopes = state.ravel(), 0
        for low, high in equation.pieces:
            begin, end = equation.start + float(low), equation.start + float(high)
            inset = min(margin(begin, end), (end - begin) / 2)
            earliest, latest = begin + inset, end - inset
            # A long smooth piece may hold a pulse, which one step could pass over.
            longest = max((high - low) / 8, equation.duration / 512) if is_driven else np.inf
            # SciPy's own first step depends on the unit of time.
            step = (high - low) / (1 + (self._decay + self._frequency) * (high - low))
            steps = {"first_step": min(step, longest), "max_step": longest}
            solver = method(slope, low, flat, high, rtol=allowed, atol=allowed, **steps)
            while solver.status == "running":
                solver.step()
                work = (slopes + solver.nfev) * self._work_of_a_slope
                if solver.status == "failed" or work > 4 * limits.HIERARCHY_WORK:
                    raise too_fast(f"Near t = {begin:g} the hierarchy changes too fast")
                if not np.abs(solver.y.reshape(shape)[:, 0]).max() < _LARGEST:
                    return images
                first, last = np.searchsorted(self.times, [solver.t_old, solver.t], "right")
                if last > first:
                    images[first:last] = _top_tier(solver, self.times[first:last], shape)
            flat, slopes = solver.y, slopes + solver.nfev
        return images


def _top_tier(solver: Any, times: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """At times within the solver's last step, by (time, entry, column)."""
    whole = solver.dense_output()
    if len(times) <= len(_NODES):
        return np.array([whole(time).reshape(shape)[:, 0] for time in times])
    at_nodes = _top_tier(solver, solver.t_old + solver.step_size * _NODES, shape)
    return BarycentricInterpolator(_NODES, at_nodes)((times - solver.t_old) / solver.step_size)
