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
from ..propagation import Exponential, integration_steps, too_fast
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
                    found = Exponential(whole)(state.reshape(self.size, -1), self.times)
                    parts.append(found[:, ::count])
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

    def _by_steps(self, system: Any, baths: sparse.csr_array, state: np.ndarray) -> np.ndarray:
        equation, shape = self.equation, state.shape
        is_driven = equation.system.drive is not None

        def slope(time: float, now: np.ndarray) -> np.ndarray:
            by_entry = now.reshape(shape[0], -1)
            found = (baths @ now.reshape(self.size, -1)).reshape(by_entry.shape)
            found += system @ by_entry
            if is_driven:
                found += equation.driven(time, by_entry)
            return found

        # Where decay sets the step, a high order gains nothing.
        method = RK45 if self._decay > 6 * equation.bandwidth else DOP853
        # Errors add up over the periods, and SciPy's norm is a mean over all the operators.
        periods = 10 + equation.bandwidth * equation.duration
        allowed = max(0.05 * self.tolerance / periods / math.sqrt(shape[1]), 1e-13)
        images = np.full((len(self.times), shape[0], shape[2]), np.inf)
        images[self.times == 0] = state[:, 0]
        done, slopes = int(np.count_nonzero(self.times == 0)), 0
        most_slopes = int(4 * limits.HIERARCHY_WORK / self._work_of_a_slope)
        for low, high in equation.pieces:
            # A long smooth piece may hold a pulse, which one step could pass over.
            longest = max((high - low) / 8, equation.duration / 512) if is_driven else np.inf
            # SciPy's own first step depends on the unit of time.
            step = (high - low) / (1 + (self._decay + self._frequency) * (high - low))
            for solver in integration_steps(
                slope,
                state,
                equation.start + low,
                high - low,
                allowed,
                method=method,
                most_steps=most_slopes,
                first_step=min(step, longest),
                max_step=longest,
            ):
                if slopes + solver.nfev > most_slopes:
                    now = equation.start + low + solver.t
                    raise too_fast(f"Near t = {now:g} the hierarchy changes too fast")
                if not np.abs(solver.y.reshape(shape)[:, 0]).max() < _LARGEST:
                    return images
                reached = high if solver.status == "finished" else low + solver.t
                last = int(np.searchsorted(self.times, reached, "right"))
                if last > done:
                    images[done:last] = _top_tier(solver, self.times[done:last] - low, shape)
                    done = last
            state, slopes = solver.y.reshape(shape), slopes + solver.nfev
        return images


def _top_tier(solver: Any, times: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """At times within the solver's last step, by (time, entry, column)."""
    whole = solver.dense_output()
    if len(times) <= len(_NODES):
        return np.array([whole(time).reshape(shape)[:, 0] for time in times])
    at_nodes = _top_tier(solver, solver.t_old + solver.step_size * _NODES, shape)
    return BarycentricInterpolator(_NODES, at_nodes)((times - solver.t_old) / solver.step_size)
