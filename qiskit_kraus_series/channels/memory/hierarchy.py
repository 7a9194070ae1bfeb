"""One truncation of the hierarchical equations of motion (HEOM): choosing, building and solving it.

Each bath's correlation function C(t) is a sum of *exponents*. An auxiliary density operator (ADO)
has a *label*, which counts its quanta in each exponent, and their sum is its *depth*. The ADO of
depth 0 is the system's ρ. Work is counted in the entries that a sparse product handles.
"""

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
from ...model.numbers import EPS
from ..propagation import (
    LARGEST_DENSE,
    SPARSE_ENTRY,
    Exponential,
    integration_steps,
    squaring_work,
    too_fast,
)
from .equation import BathEquation, to_real


@dataclass(frozen=True, eq=False)
class Exponents:
    """The exponents of all the baths, one bath after another.

    Attributes:
        rates: Each exponent's complex decay rate.
        sizes: The modulus of its coefficient, times the strength of its bath's coupling.
        partners: The position of the exponent with the conjugate rate.
    """

    rates: np.ndarray
    sizes: np.ndarray
    partners: np.ndarray

    @classmethod
    def of(cls, fits: Sequence[Exponentials], strengths: Sequence[float]) -> Exponents:
        """The exponents of these fits, for couplings of these strengths."""
        firsts = np.cumsum([0, *(len(fit.rates) for fit in fits)])
        sizes = [own * np.hypot(abs(fit.real), abs(fit.imag)) for fit, own in zip(fits, strengths)]
        return cls(
            np.concatenate([fit.rates for fit in fits]),
            np.concatenate(sizes),
            np.concatenate([fit.partners + first for fit, first in zip(fits, firsts)]),
        )


@dataclass(frozen=True, eq=False)
class AuxiliaryOperators:
    """The ADOs that a truncated hierarchy keeps.

    Attributes:
        labels: The quanta by (ADO, exponent). The first ADO is the system's ρ.
        left_out: The largest effect expected of an ADO that was dropped as too weak.
    """

    labels: np.ndarray
    left_out: float

    @property
    def depth(self) -> int:
        """The depth of the deepest ADO."""
        return int(self.labels.sum(axis=1).max())

    @cached_property
    def num_built(self) -> float:
        """The number of ADOs in the smallest hierarchy that QuTiP can build around these."""
        by_depth = np.ones(1)
        for most in self.labels.max(axis=0):
            by_depth = np.convolve(by_depth, np.ones(most + 1))[: self.depth + 1]
        return float(by_depth.sum())


def select_ados(
    exponents: Exponents, depth: int, floor: float, duration: float
) -> AuxiliaryOperators | None:
    """The ADOs up to this depth whose effect may exceed ``floor``, or ``None`` if too many.

    Most of a full hierarchy holds several quanta of weak, fast exponents. Those ADOs do next to
    nothing, and their decay sets the integrator's step. An ADO's amplitude is taken to be what its
    parents feed it, over its decay rate, and at most theirs. Its effect on ρ goes as the square.
    """
    count = len(exponents.rates)
    labels, amplitudes = np.zeros((1, count), dtype=np.int16), np.ones(1)
    kept, left_out = [labels], 0.0
    for number in range(depth if count else 0):
        if len(labels) * count**2 > limits.TABLE_ENTRIES / 4:
            return None
        children = (labels[:, None] + np.eye(count, dtype=np.int16)).reshape(-1, count)
        _, firsts, child_of = np.unique(_keys(children), return_index=True, return_inverse=True)
        feeds = amplitudes[:, None] * np.sqrt((labels + 1) * exponents.sizes)
        labels, largest = children[firsts], np.zeros(len(firsts))
        np.maximum.at(largest, child_of, amplitudes.repeat(count))
        decays = labels @ exponents.rates.real + 1 / duration
        amplitudes = np.minimum(np.bincount(child_of, feeds.ravel()) / decays, largest)
        effects = amplitudes**2 * decays * duration
        # Rounding must not keep an ADO and drop its adjoint.
        effects = np.minimum(effects, effects[_find_labels(labels, labels[:, exponents.partners])])
        is_kept = (effects >= floor) | (number == 0)
        left_out = max(left_out, effects[~is_kept].max(initial=0))
        labels, amplitudes = labels[is_kept], amplitudes[is_kept]
        kept.append(labels)
        if sum(map(len, kept)) > limits.HIERARCHY_OPERATORS:
            return None
        if not len(labels):
            break
    return AuxiliaryOperators(np.concatenate(kept), left_out)


def _find_labels(labels: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The position of each wanted row among the labels, which must hold them all."""
    keys = _keys(labels)
    order = np.argsort(keys)
    return order[np.searchsorted(keys[order], _keys(wanted))]


def _keys(labels: np.ndarray) -> np.ndarray:
    """Each row as one value, which sorts far faster than the row."""
    return np.ascontiguousarray(labels, dtype=np.int16).view(f"V{2 * labels.shape[1]}").ravel()


_BUILDING = threading.Lock()
"""QuTiP changes its global options while it builds, and two jobs at once could leave them so."""


def bath_generator(
    equation: BathEquation, fits: Sequence[Exponentials], ados: AuxiliaryOperators
) -> sparse.csr_array:
    """What the baths add to the real HEOM generator, on vectors by (entry of ρ, ADO)."""
    exponents, labels, size = Exponents.of(fits, equation.strengths), ados.labels, equation.size
    if len(labels) == 1:
        return sparse.csr_array((size, size))
    matrix, built = _from_qutip(equation, fits, ados)
    # QuTiP stacks each operator by columns.
    kept = (equation.transposed[:, None] + size * _find_labels(built, labels)).ravel()
    matrix = matrix[kept][:, kept].tocoo()

    # QuTiP's ADOs grow with their depth. At equal sizes, one tolerance serves for all.
    logs = (gammaln(labels + 1) + labels * np.log(exponents.sizes * equation.duration**2)).sum(
        axis=1
    )
    logs = np.tile(logs / 2, size)
    matrix.data *= np.exp(logs[matrix.col] - logs[matrix.row]) / equation.duration

    mirror = _find_labels(labels, labels[:, exponents.partners])
    basis = sparse.kron(equation.basis, to_real(mirror), "csr")
    real = (basis @ matrix.tocsr() @ basis.conj().T).real.copy()
    real.data[np.abs(real.data) < 1e-14 * np.abs(real.data).max()] = 0
    real.eliminate_zeros()
    return real


def _from_qutip(
    equation: BathEquation, fits: Sequence[Exponentials], ados: AuxiliaryOperators
) -> tuple[sparse.csr_array, np.ndarray]:
    """The generator and the labels of a hierarchy of QuTiP's that holds all of these ADOs.

    QuTiP drops entries below 1e-14, so it gets couplings of strength 1 and a run of length 1.
    """
    from qutip import Qobj, qzero
    from qutip.solver.heom import Bath, BathExponent, HEOMSolver

    unit, quanta = equation.duration, iter(ados.labels.max(axis=0).tolist())
    exponents = []
    for fit, coupling, strength in zip(fits, equation.couplings, equation.strengths):
        operator, scale = Qobj(coupling.dense() / np.sqrt(strength)), strength * unit**2
        for rate, real, imag in zip(fit.rates, fit.real, fit.imag):
            dim = next(quanta) + 1
            exponents.append(
                BathExponent("RI", dim, operator, scale * real, unit * rate, ck2=scale * imag)
            )
    with _BUILDING:
        solver = HEOMSolver(qzero(equation.system.dim), Bath(exponents), ados.depth)
    matrix = solver.rhs(0).to("csr").data_as("csr_matrix")
    return sparse.csr_array(matrix), np.array(solver.ados.labels)


_BATCH_NUMBERS = 2**18
"""About the numbers that are integrated together. The integrator holds twenty copies of them, which
makes 40 MB; a far smaller batch would spend its time in Python."""
_OVERHEAD = 30_000
"""Roughly the work that takes as long as Python does to begin one derivative. It only chooses the
method and weighs a run against the limit, so an error in it costs only time."""
_DIVERGED = 1e3
"""An entry of a map that shows the truncation to be unstable. A channel's entries are at most 1."""
_NODES = (1 + np.polynomial.chebyshev.chebpts2(8)) / 2
"""Eight Chebyshev nodes, which fix the polynomial of degree 7 that interpolates one step."""


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """A truncated HEOM, to be solved at the rising elapsed ``times`` well within ``tolerance``."""

    equation: BathEquation
    exponents: Exponents
    ados: AuxiliaryOperators
    times: np.ndarray
    tolerance: float

    @property
    def size(self) -> int:
        """The number of entries in all the ADOs."""
        return self.equation.size * len(self.ados.labels)

    @property
    def num_columns(self) -> int:
        """The number of initial operators that determine the map."""
        return int(self.equation.columns.max()) + 1

    @property
    def work(self) -> float:
        """About the work of solving by the cheaper of Runge-Kutta steps and squaring."""
        return min(self._work_of_steps, self._work_of_squares)

    def images(self, system: Any, baths: sparse.csr_array) -> np.ndarray:
        """The system's ρ by (time, entry, column), or NaN if this truncation is unstable.

        ``system`` comes from :meth:`BathEquation.fixed`, and ``baths`` from :func:`bath_generator`.
        """
        count, entries = len(self.ados.labels), self.equation.size
        first = np.eye(self.num_columns)[self.equation.columns]
        parts = []
        num_parts = min(math.ceil(self.size * self.num_columns / _BATCH_NUMBERS), self.num_columns)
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
            if not np.abs(parts[-1]).max() < _DIVERGED:
                return np.full((len(self.times), *first.shape), np.nan)
        return np.concatenate(parts, axis=2)

    @cached_property
    def _decay(self) -> float:
        """The decay rate of the fastest ADO."""
        return float((self.ados.labels @ self.exponents.rates.real).max())

    @cached_property
    def _frequency(self) -> float:
        """About the highest frequency: the system's, an ADO's, and that of their exchange."""
        labels = self.ados.labels
        exchange = 2 * np.sqrt((labels @ self.exponents.sizes).max())
        return float(
            self.equation.bandwidth + (labels @ self.exponents.rates.imag).max() + exchange
        )

    @cached_property
    def _entries_per_row(self) -> float:
        """About the nonzero entries in a row of the generator: the system's, and the baths'."""
        return 10 + 2 * np.count_nonzero(self.ados.labels) / len(self.ados.labels)

    @cached_property
    def _work_of_a_slope(self) -> float:
        return _OVERHEAD + self.size * self.num_columns * self._entries_per_row

    @cached_property
    def _work_of_steps(self) -> float:
        # Steps must be stable for all that is fast, and accurate for what the system does.
        rate = 2 * math.hypot(self._decay, self._frequency) + 4 * self.equation.bandwidth
        slopes = rate * self.equation.duration + 20 * len(self.equation.pieces)
        return slopes * self._work_of_a_slope

    @cached_property
    def _work_of_squares(self) -> float:
        """The work of the shared exponential, or infinity where that cannot serve."""
        angle = (self._decay + self._frequency) * self.equation.duration
        if (
            self.equation.system.drive is not None
            or self.size > LARGEST_DENSE
            or len(self.times) * self.num_columns * self.size > limits.HIERARCHY_NUMBERS
            # Each radian adds a rounding error, and their sum must stay far below the tolerance.
            or 1e3 * EPS * angle > self.tolerance
        ):
            return math.inf
        product = SPARSE_ENTRY * self.size * self._entries_per_row
        work = squaring_work(self.size, product, angle, len(self.times), self.num_columns)
        return work / SPARSE_ENTRY

    def _by_steps(self, system: Any, baths: sparse.csr_array, state: np.ndarray) -> np.ndarray:
        """Integrate ``state[entry, ADO, column]``. The images are infinite once it diverges."""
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
        # Errors add up over the periods, and SciPy's norm is a mean over all the ADOs.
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
                if not np.abs(solver.y.reshape(shape)[:, 0]).max() < _DIVERGED:
                    return images
                reached = high if solver.status == "finished" else low + solver.t
                last = int(np.searchsorted(self.times, reached, "right"))
                if last > done:
                    images[done:last] = _system_part(solver, self.times[done:last] - low, shape)
                    done = last
            state, slopes = solver.y.reshape(shape), slopes + solver.nfev
        return images


def _system_part(solver: Any, times: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The system's ρ by (time, entry, column), at times within the solver's last step.

    For many times, only ρ is interpolated, which saves evaluating every ADO at each of them.
    """
    whole = solver.dense_output()
    if len(times) <= len(_NODES):
        return np.array([whole(time).reshape(shape)[:, 0] for time in times])
    at_nodes = _system_part(solver, solver.t_old + solver.step_size * _NODES, shape)
    return BarycentricInterpolator(_NODES, at_nodes)((times - solver.t_old) / solver.step_size)
