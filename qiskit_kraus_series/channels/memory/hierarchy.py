"""QuTiP's hierarchy of equations, thinned, balanced and made real."""

from __future__ import annotations

import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.integrate import DOP853, RK45
from scipy.interpolate import BarycentricInterpolator
from scipy.special import gammaln

from ... import limits
from ...model.memory.environments import Exponentials
from ..propagation import Exponential, integration_steps, too_fast
from .equation import Equation, to_real


@dataclass(frozen=True, eq=False)
class Modes:
    """The exponentials of all baths in a row.

    ``sizes`` are their coefficients' moduli, times the strength of their bath's coupling.
    """

    rates: np.ndarray
    sizes: np.ndarray
    partners: np.ndarray

    @classmethod
    def of(cls, fits: Sequence[Exponentials], strengths: Sequence[float]) -> Modes:
        firsts = np.cumsum([0, *(len(fit.rates) for fit in fits)])
        sizes = [own * np.hypot(abs(fit.real), abs(fit.imag)) for fit, own in zip(fits, strengths)]
        return cls(
            np.concatenate([fit.rates for fit in fits]),
            np.concatenate(sizes),
            np.concatenate([fit.partners + first for fit, first in zip(fits, firsts)]),
        )


@dataclass(frozen=True, eq=False)
class Tiers:
    """``labels[operator, mode]`` counts quanta, and begins with the system's own operator.

    ``left_out`` is the largest effect expected of an operator that was dropped as too weak.
    """

    labels: np.ndarray
    left_out: float

    @property
    def depth(self) -> int:
        return int(self.labels.sum(axis=1).max())

    @cached_property
    def num_built(self) -> float:
        """The operators of the smallest hierarchy that QuTiP can build around these."""
        by_tier = np.ones(1)
        for most in self.labels.max(axis=0):
            by_tier = np.convolve(by_tier, np.ones(most + 1))[: self.depth + 1]
        return float(by_tier.sum())


def choose_tiers(modes: Modes, depth: int, floor: float, duration: float) -> Tiers | None:
    """The operators up to this depth whose effect may pass the floor; ``None`` if too many.

    Most of a full hierarchy holds several quanta of weak, fast modes. Those operators do next to
    nothing, and their decay sets the integrator's step. An operator's amplitude is taken to be what
    its parents feed it, over its decay rate, and at most theirs. It acts back as much again.
    """
    count = len(modes.rates)
    tier, amplitudes = np.zeros((1, count), dtype=np.int16), np.ones(1)
    tiers, left_out = [tier], 0.0
    for number in range(depth if count else 0):
        if len(tier) * count**2 > limits.TABLE_ENTRIES / 4:
            return None
        children = (tier[:, None] + np.eye(count, dtype=np.int16)).reshape(-1, count)
        _, firsts, child_of = np.unique(_keys(children), return_index=True, return_inverse=True)
        feeds = amplitudes[:, None] * np.sqrt((tier + 1) * modes.sizes)
        tier, largest = children[firsts], np.zeros(len(firsts))
        np.maximum.at(largest, child_of, amplitudes.repeat(count))
        decays = tier @ modes.rates.real + 1 / duration
        amplitudes = np.minimum(np.bincount(child_of, feeds.ravel()) / decays, largest)
        effects = amplitudes**2 * decays * duration
        # Rounding must not part an operator from its adjoint.
        effects = np.minimum(effects, effects[find_labels(tier, tier[:, modes.partners])])
        is_kept = (effects >= floor) | (number == 0)
        left_out = max(left_out, effects[~is_kept].max(initial=0))
        tier, amplitudes = tier[is_kept], amplitudes[is_kept]
        tiers.append(tier)
        if sum(map(len, tiers)) > limits.HIERARCHY_OPERATORS:
            return None
        if not len(tier):
            break
    return Tiers(np.concatenate(tiers), left_out)


def find_labels(labels: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Where each of the wanted rows stands among the labels, which hold them all."""
    keys = _keys(labels)
    order = np.argsort(keys)
    return order[np.searchsorted(keys[order], _keys(wanted))]


def _keys(labels: np.ndarray) -> np.ndarray:
    """Each row as one value, which sorts far faster than the row."""
    return np.ascontiguousarray(labels, dtype=np.int16).view(f"V{2 * labels.shape[1]}").ravel()


_BUILDING = threading.Lock()
"""QuTiP changes its global options while it builds, and two jobs at once could leave them so."""


def bath_generator(
    equation: Equation, fits: Sequence[Exponentials], tiers: Tiers
) -> sparse.csr_array:
    """What the baths add to the generator, on vectors by (entry of ρ, auxiliary operator)."""
    modes, labels, size = Modes.of(fits, equation.strengths), tiers.labels, equation.size
    if len(labels) == 1:
        return sparse.csr_array((size, size))
    matrix, built = _from_qutip(equation, fits, tiers)
    # QuTiP stacks each operator by columns.
    kept = (equation.transposed[:, None] + size * find_labels(built, labels)).ravel()
    matrix = matrix[kept][:, kept].tocoo()

    # QuTiP's operators grow with their tier. At equal sizes, one tolerance serves for all.
    logs = (gammaln(labels + 1) + labels * np.log(modes.sizes * equation.duration**2)).sum(axis=1)
    logs = np.tile(logs / 2, size)
    matrix.data *= np.exp(logs[matrix.col] - logs[matrix.row]) / equation.duration

    mirror = find_labels(labels, labels[:, modes.partners])
    basis = sparse.kron(equation.basis, to_real(mirror), "csr")
    real = (basis @ matrix.tocsr() @ basis.conj().T).real.copy()
    real.data[np.abs(real.data) < 1e-14 * np.abs(real.data).max()] = 0
    real.eliminate_zeros()
    return real


def _from_qutip(
    equation: Equation, fits: Sequence[Exponentials], tiers: Tiers
) -> tuple[sparse.csr_array, np.ndarray]:
    """A hierarchy that holds the tiers, and its labels.

    QuTiP drops entries below 1e-14, so it gets couplings of strength 1 and a run of length 1.
    """
    from qutip import Qobj, qzero
    from qutip.solver.heom import Bath, BathExponent, HEOMSolver

    unit, quanta = equation.duration, iter(tiers.labels.max(axis=0).tolist())
    exponents = []
    for fit, coupling, strength in zip(fits, equation.couplings, equation.strengths):
        operator, scale = Qobj(coupling.dense() / np.sqrt(strength)), strength * unit**2
        for rate, real, imag in zip(fit.rates, fit.real, fit.imag):
            dim = next(quanta) + 1
            exponents.append(
                BathExponent("RI", dim, operator, scale * real, unit * rate, ck2=scale * imag)
            )
    with _BUILDING:
        solver = HEOMSolver(qzero(equation.system.dim), Bath(exponents), tiers.depth)
    matrix = solver.rhs(0).to("csr").data_as("csr_matrix")
    return sparse.csr_array(matrix), np.array(solver.ados.labels)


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
