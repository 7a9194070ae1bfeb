"""A block's equation as a function of the knobs, and how fast its channel can change."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from ..channels.driven.sampling import values_of
from ..channels.driven.scan import Scan
from ..model.blocks import Block, pauli_terms
from ..model.forms import Form, PauliSum, as_entries
from ..model.varying.coefficients import ONE, Coefficient, WeightedRate
from ..model.varying.drive import Drive, Sum, combine
from .knobs.table import Knobs

SMALL_QUBITS = 6
"""Up to here norms come from the spectrum, and past it from sums of entries."""
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
_MARGIN = 1.1
"""For the quadrature of a function's size, which has kinks where the function has zeros."""


class Setting(NamedTuple):
    """An evolution at one place: the values of all ``knobs``, its start and its duration."""

    knobs: np.ndarray
    start: float
    time: float


class Factor(NamedTuple):
    """A coefficient: a number or function, times any knobs for a real and an imaginary part."""

    fixed: Coefficient
    knobs: list[int]

    def at(self, values: np.ndarray) -> complex:
        """Without any function."""
        number: complex = 1.0 if self.fixed.is_function else self.fixed.value  # type: ignore[assignment]
        return number * complex(*values[self.knobs]) if self.knobs else number

    def along(self, direction: np.ndarray) -> complex:
        return self.at(direction) if self.knobs else 0.0


Terms = list[tuple[Form, Factor]]


class Quadrature(NamedTuple):
    """Weights for an integral over an evolution, and each function's values at their times."""

    weights: np.ndarray
    functions: dict[Coefficient, np.ndarray]

    def shape(self, factor: Factor) -> np.ndarray | float:
        return self.functions.get(factor.fixed, 1.0)


class Equation:
    """With ``by_terms`` bounds hold for each term of H apart, and so for a few coarse steps too."""

    def __init__(self, block: Block, knobs: Knobs, by_terms: bool) -> None:
        def read(terms: Sum) -> Terms:
            return [(form, _read_factor(f, knobs)) for form, f in terms]

        self.block, self._by_terms = block, by_terms
        drive = block.drive or _as_drive(block)
        self.hamiltonian = read(drive.hamiltonian)
        self.jumps = [read(terms) for terms in drive.jumps]
        self.rates = [_read_factor(rate, knobs) for rate in drive.rates]
        self.is_signed, self.is_driven = drive.signed, bool(drive.functions)
        # Those of the whole system, in the order in which the drive is bound.
        self._system_knobs = [knobs.numbers_in(p)[0] for p in drive.parameters]
        self._spread = lru_cache(maxsize=64)(self._spread_of)
        self._quadratures: dict[tuple[float, float], Quadrature] = {}

    @cached_property
    def knobs(self) -> dict[str, set[int]]:
        """By what they set."""
        return {
            "hamiltonian": {k for _, f in self.hamiltonian for k in f.knobs},
            "jumps": {k for terms in self.jumps for _, f in terms for k in f.knobs},
            "rates": {k for rate in self.rates for k in rate.knobs},
        }

    @cached_property
    def all_knobs(self) -> set[int]:
        return set().union(*self.knobs.values())

    def bound(self, drive: Drive, values: np.ndarray) -> Drive:
        return drive.at_values(values[self._system_knobs])

    def speed_in_time(self, setting: Setting) -> float:
        """A bound on the diamond norm of a constant generator."""
        speed = self._spread(tuple(f.at(setting.knobs) for _, f in self.hamiltonian))
        for terms, norms, rate in zip(self.jumps, self._norms, self.rates):
            size = sum(abs(f.at(setting.knobs)) * norm for (_, f), norm in zip(terms, norms))
            speed += 2 * abs(rate.at(setting.knobs)) * size**2
        return speed

    def speeds(self, setting: Setting, direction: np.ndarray) -> tuple[float, float]:
        """Bounds on the parts of ∫‖generator‖ dt that are linear and quadratic in a move."""
        slopes = tuple(f.along(direction) for _, f in self.hamiltonian)
        linear, quadratic = abs(setting.time) * self._spread(slopes), 0.0
        for number, (terms, rate) in enumerate(zip(self.jumps, self.rates)):
            turn = sum(abs(f.along(direction)) * n for (_, f), n in zip(terms, self._norms[number]))
            if not turn and not rate.along(direction):
                continue
            quadrature = self._quadrature(setting)
            weights = np.abs(quadrature.weights * quadrature.shape(rate))
            size, strength = self._size(number, setting), abs(rate.at(setting.knobs))
            linear += 2 * abs(rate.along(direction)) * (weights * size**2).sum()
            linear += 4 * strength * turn * (weights * size).sum()
            quadratic += 2 * strength * turn**2 * weights.sum()
        return float(linear), float(quadratic)

    def peaks(
        self, setting: Setting, direction: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The largest size of each coefficient of H, and of each rate times its jump squared.

        With a direction, the slopes of those coefficients and rates take their place.
        """
        quadrature = self._quadrature(setting)

        def size(factor: Factor) -> np.ndarray:
            value = factor.at(setting.knobs) if direction is None else factor.along(direction)
            return np.abs(value * quadrature.shape(factor))

        factors = [size(factor).max() for _, factor in self.hamiltonian]
        jumps = [(size(f) * self._size(n, setting) ** 2).max() for n, f in enumerate(self.rates)]
        return np.array(factors), np.array(jumps)

    def growth(self, setting: Setting) -> float:
        """The logarithm of a bound on the channel's norm; 0 unless rates or time are negative."""
        if not (self.is_signed or setting.time < 0) or np.isinf(setting.time):
            return 0.0
        quadrature, found = self._quadrature(setting), 0.0
        for number, rate in enumerate(self.rates):
            exposures = np.real(
                quadrature.weights * quadrature.shape(rate) * rate.at(setting.knobs)
            )
            found += 2 * (np.maximum(-exposures, 0) * self._size(number, setting) ** 2).sum()
        return float(found)

    @cached_property
    def _norms(self) -> list[list[float]]:
        return [[_norm(form) for form, _ in terms] for terms in self.jumps]

    def _size(self, number: int, setting: Setting) -> np.ndarray | float:
        """A bound on the norm of a jump, at the times of the quadrature."""
        quadrature = self._quadrature(setting)
        return sum(
            np.abs(f.at(setting.knobs) * quadrature.shape(f)) * norm
            for (_, f), norm in zip(self.jumps[number], self._norms[number])
        )

    def _quadrature(self, setting: Setting) -> Quadrature:
        """On the smooth pieces that the integrator finds, so that it misses no pulse either."""
        factors = [*self.rates, *(f for terms in self.jumps for _, f in terms)]
        if self.block.num_qubits > SMALL_QUBITS:
            # Only so large a block is asked for its peaks.
            factors += [f for _, f in self.hamiltonian]
        functions = {f.fixed for f in factors if f.fixed.is_function}
        if not functions or setting.time == 0:
            return Quadrature(np.array([setting.time]), {})
        if (key := (setting.start, setting.time)) not in self._quadratures:
            assert self.block.drive is not None
            drive = self.bound(self.block.drive, setting.knobs)
            edges = Scan(drive, setting.start, np.array([sum(key)])).breaks()
            halves = np.diff(edges)[:, None] / 2
            times = (edges[:-1, None] + halves * (1 + _NODES)).ravel()
            values = {function: values_of(function, times) for function in functions}
            self._quadratures[key] = Quadrature(_MARGIN * (halves * _WEIGHTS).ravel(), values)
        return self._quadratures[key]

    def _spread_of(self, factors: Sequence[complex]) -> float:
        """A bound on the distance between eigenvalues of H, with these coefficients."""
        parts = [(form, z) for (form, _), z in zip(self.hamiltonian, factors) if z]
        if not parts:
            return 0.0
        total = combine(parts, parts[0][0])
        is_small = self.block.num_qubits <= SMALL_QUBITS
        if self._by_terms or (isinstance(total, PauliSum) and not is_small):
            terms = pauli_terms(total)
            if terms is not None:
                return 2 * sum(abs(value) for string, value in terms.items() if any(string))
        entries = as_entries(total)
        if is_small:
            return float(np.ptp(np.linalg.eigvalsh(entries.dense())))
        return entries.spread_bound()


def _as_drive(block: Block) -> Drive:
    return Drive(
        ((block.hamiltonian, ONE),),
        tuple(((jump, ONE),) for jump in block.jumps),
        tuple(Coefficient(rate) for rate in block.rates.tolist()),
        block.hamiltonian,
        signed=not block.is_plain,
    )


def _read_factor(coefficient: Coefficient, knobs: Knobs) -> Factor:
    value = coefficient.value
    if isinstance(value, WeightedRate) and value.rate.parameters:
        weight = Coefficient(WeightedRate(ONE, value.weight, value.is_signed), coefficient.name)
        return Factor(weight, knobs.numbers_in(value.rate.value))
    if coefficient.parameters:
        return Factor(ONE, knobs.numbers_in(value))
    return Factor(coefficient, [])


def _norm(form: Form) -> float:
    if isinstance(form, PauliSum):
        return sum(map(abs, form.terms.values()))
    if form.dim <= 2**SMALL_QUBITS:
        return float(np.linalg.norm(form.dense(), 2))
    return form.norm_bound()
