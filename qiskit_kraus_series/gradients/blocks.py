"""A block's Lindblad equation as a function of the inner parameters.

It gives the Liouvillian along a direction in parameter space, and bounds on how fast the block's
channel can change along it. The bounds need only norms, so they hold for a block of any size.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Literal, NamedTuple

import numpy as np
from scipy import sparse

from ..channels.driven.sampling import values_of
from ..channels.driven.scan import Scan
from ..channels.liouvillian import Matrix, commutator, dissipator, liouvillian
from ..model.blocks import Block, pauli_terms
from ..model.forms import Form, as_entries, combine
from ..model.norms import SPECTRUM_QUBITS, energy_range, operator_norm
from ..model.varying.coefficients import ONE, Coefficient, WeightedRate
from ..model.varying.drive import Drive, DrivenOperator
from .parameters import InnerParameters

_GAUSS_POINTS, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(24)
"""The quadrature on each piece of a drive, which a polynomial of about this degree fits."""
_QUADRATURE_MARGIN = 1.1
"""The safety factor on an integral of |f(t)|, which has kinks that the quadrature does not resolve.
The weights of a rule grow in proportion to it. The value is not tuned."""

Role = Literal["hamiltonian", "jumps", "rates", "time"]
"""What an inner parameter of an evolution sets. A direction shifts parameters of one role only."""


class ParameterPoint(NamedTuple):
    """An evolution at one binding: the ``values`` of all inner parameters, its start and time."""

    values: np.ndarray
    start: float
    time: float


class LinearCoefficient(NamedTuple):
    """A ``fixed`` number or function of time, times up to two inner parameters as x + iy."""

    fixed: Coefficient
    indices: list[int]

    @classmethod
    def read(cls, coefficient: Coefficient, inner: InnerParameters) -> LinearCoefficient:
        value = coefficient.value
        if isinstance(value, WeightedRate) and value.rate.parameters:
            weight = Coefficient(WeightedRate(ONE, value.weight, value.is_signed), coefficient.name)
            return cls(weight, inner.indices_in(value.rate.value))
        if coefficient.parameters:
            return cls(ONE, inner.indices_in(value))
        return cls(coefficient, [])

    def at(self, values: np.ndarray) -> complex:
        """The coefficient at these values of the inner parameters, without its function of time."""
        number: complex = 1.0 if self.fixed.is_function else self.fixed.value  # type: ignore[assignment]
        return number * complex(*values[self.indices]) if self.indices else number

    def along(self, direction: np.ndarray) -> complex:
        """The derivative of :meth:`at` along a direction."""
        return self.at(direction) if self.indices else 0.0


_Operator = list[tuple[Form, LinearCoefficient]]


class LiouvillianPolynomial(NamedTuple):
    """The Liouvillian ``constant + s·linear + s²·quadratic`` after a shift s along a direction."""

    constant: Matrix
    linear: Matrix
    quadratic: Matrix

    def at(self, shift: float) -> Matrix:
        return self.constant + shift * self.linear + shift**2 * self.quadratic


class _Quadrature(NamedTuple):
    """The weights of an integral over an evolution, and each function's values at their times."""

    weights: np.ndarray
    functions: dict[Coefficient, np.ndarray]

    def envelope(self, coefficient: LinearCoefficient) -> np.ndarray | float:
        """The coefficient's function at the times of the quadrature, or 1 if it has none."""
        return self.functions.get(coefficient.fixed, 1.0)


class ParametricBlock:
    """A block whose coefficients and rates are linear in the inner parameters.

    Args:
        block: The block, in which only inner parameters are left.
        inner: The table of those.
        bound_each_term: Whether to add up the norms of the Hamiltonian's Pauli strings. That looser
            bound holds for a few coarse Trotter steps too.

    Attributes:
        indices: The inner parameters that stand in the block, by their role.
    """

    def __init__(self, block: Block, inner: InnerParameters, *, bound_each_term: bool) -> None:
        def read(terms: DrivenOperator) -> _Operator:
            return [(form, LinearCoefficient.read(c, inner)) for form, c in terms]

        self.block, self._bound_each_term = block, bound_each_term
        self._drive = drive = block.drive or _as_drive(block)
        self.hamiltonian = read(drive.hamiltonian)
        self.jumps = [read(terms) for terms in drive.jumps]
        self.rates = [LinearCoefficient.read(rate, inner) for rate in drive.rates]
        self.is_signed, self.is_driven = drive.signed, bool(drive.functions)
        self.indices: dict[Role, set[int]] = {
            "hamiltonian": {k for _, c in self.hamiltonian for k in c.indices},
            "jumps": {k for terms in self.jumps for _, c in terms for k in c.indices},
            "rates": {k for rate in self.rates for k in rate.indices},
        }
        # A drive is bound by the values of the whole system's parameters, in its own order.
        self._drive_indices = [inner.index_of[parameter] for parameter in drive.parameters]
        self._energy_range = lru_cache(maxsize=64)(self._compute_energy_range)
        self._quadratures: dict[tuple[float, float], _Quadrature] = {}

    def bind(self, drive: Drive, values: np.ndarray) -> Drive:
        """A drive of this block, at these values of all the inner parameters."""
        return drive.at_values(values[self._drive_indices])

    def check_hermitian_along(self, direction: np.ndarray) -> None:
        """Refuse a shift that makes H non-Hermitian, which the bounds and fits would take for 0."""
        changes = [[c.along(direction) for _, c in self.hamiltonian]]
        self._drive.check_hermitian(np.array(changes, dtype=complex), None)

    def liouvillian_along(
        self, values: np.ndarray, direction: np.ndarray, levels: np.ndarray, *, dense: bool
    ) -> LiouvillianPolynomial:
        """The Liouvillian of a constant block on these levels, as dense or as sparse matrices."""
        shape = len(levels), len(levels)
        zero = np.zeros(shape, complex) if dense else sparse.csr_array(shape, dtype=complex)

        def with_derivative(terms: _Operator) -> tuple[Matrix, Matrix]:
            operator = derivative = zero
            for form, coefficient in terms:
                entries = as_entries(form).renumbered(levels)
                matrix = entries.dense() if dense else sparse.csr_array(entries.matrix())
                operator = operator + coefficient.at(values) * matrix
                derivative = derivative + coefficient.along(direction) * matrix
            return operator, derivative

        hamiltonian, hamiltonian_change = with_derivative(self.hamiltonian)
        jumps = [with_derivative(terms) for terms in self.jumps]
        rates = [rate.at(values).real for rate in self.rates]
        constant = liouvillian(hamiltonian, [jump for jump, _ in jumps], rates)
        linear, quadratic = commutator(hamiltonian_change), 0 * constant
        for (jump, change), rate, coefficient in zip(jumps, rates, self.rates):
            if rate_change := coefficient.along(direction):
                linear = linear + rate_change * dissipator(jump, jump)
            if abs(change).sum():
                linear = linear + rate * (dissipator(change, jump) + dissipator(jump, change))
                quadratic = quadratic + rate * dissipator(change, change)
        return LiouvillianPolynomial(constant, linear, quadratic)

    def liouvillian_norm(self, point: ParameterPoint) -> float:
        """A bound on the diamond norm of the Liouvillian of a constant block."""
        norm = self._energy_range(tuple(c.at(point.values) for _, c in self.hamiltonian))
        for jump, rate in enumerate(self.rates):
            norm += 2 * abs(rate.at(point.values)) * float(self._jump_norm(jump, point)) ** 2
        return norm

    def change_along(self, point: ParameterPoint, direction: np.ndarray) -> tuple[float, float]:
        """Numbers a and b such that a shift s changes the Liouvillian by at most a|s| + bs².

        The change is measured in the diamond norm, and integrated over the evolution.
        """
        changes = tuple(c.along(direction) for _, c in self.hamiltonian)
        linear, quadratic = abs(point.time) * self._energy_range(changes), 0.0
        for jump, rate in enumerate(self.rates):
            jump_change = sum(abs(c.along(direction)) * n for n, c in self._term_norms[jump])
            if not (jump_change or rate.along(direction)):
                continue
            quadrature, norm = self._quadrature(point), self._jump_norm(jump, point)
            weights = np.abs(quadrature.weights * quadrature.envelope(rate))
            strength = abs(rate.at(point.values))
            linear += 2 * abs(rate.along(direction)) * (weights * norm**2).sum()
            linear += 4 * strength * jump_change * (weights * norm).sum()
            quadratic += 2 * strength * jump_change**2 * weights.sum()
        return float(linear), float(quadratic)

    def peak_coefficients(
        self, point: ParameterPoint, direction: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The maxima over time of |c| for each coefficient c of H, and of |γ|·‖L‖² for each jump.

        With a direction, the derivatives of c and γ along it take the place of c and γ.
        """
        quadrature = self._quadrature(point)

        def size(c: LinearCoefficient) -> np.ndarray:
            value = c.at(point.values) if direction is None else c.along(direction)
            return np.abs(value * quadrature.envelope(c))

        hamiltonian = [size(c).max() for _, c in self.hamiltonian]
        jumps = [(size(c) * self._jump_norm(k, point) ** 2).max() for k, c in enumerate(self.rates)]
        return np.array(hamiltonian), np.array(jumps)

    def log_channel_norm(self, point: ParameterPoint) -> float:
        """The logarithm of a bound on the evolution's norm: 0 unless a rate or time is negative."""
        if not (self.is_signed or point.time < 0) or np.isinf(point.time):
            return 0.0
        quadrature, total = self._quadrature(point), 0.0
        for jump, rate in enumerate(self.rates):
            decays = np.real(quadrature.weights * quadrature.envelope(rate) * rate.at(point.values))
            total += 2 * (np.maximum(-decays, 0) * self._jump_norm(jump, point) ** 2).sum()
        return float(total)

    @cached_property
    def _term_norms(self) -> list[list[tuple[float, LinearCoefficient]]]:
        """The terms of each jump operator, with each matrix replaced by a bound on its norm."""
        return [[(operator_norm(form), c) for form, c in terms] for terms in self.jumps]

    def _jump_norm(self, jump: int, point: ParameterPoint) -> np.ndarray | float:
        """A bound on the norm of one jump operator, at the times of the quadrature."""
        envelope = self._quadrature(point).envelope
        return sum(abs(c.at(point.values) * envelope(c)) * n for n, c in self._term_norms[jump])

    @cached_property
    def _functions(self) -> set[Coefficient]:
        """The functions of time that the bounds need the values of."""
        coefficients = [*self.rates, *(c for terms in self.jumps for _, c in terms)]
        if self.block.num_qubits > SPECTRUM_QUBITS:
            # Only the Lieb-Robinson bound of a large block reads the Hamiltonian's functions.
            coefficients += [c for _, c in self.hamiltonian]
        return {c.fixed for c in coefficients if c.fixed.is_function}

    def _quadrature(self, point: ParameterPoint) -> _Quadrature:
        """Gauss's rule on each smooth piece that the integrator finds, so as to miss no pulse."""
        if not self._functions or point.time == 0:
            return _Quadrature(np.array([point.time]), {})
        if (key := (point.start, point.time)) not in self._quadratures:
            drive = self.bind(self._drive, point.values)
            edges = Scan(drive, point.start, np.array([point.start + point.time])).breaks()
            halves = np.diff(edges)[:, None] / 2
            times = (edges[:-1, None] + halves * (1 + _GAUSS_POINTS)).ravel()
            weights = _QUADRATURE_MARGIN * (halves * _GAUSS_WEIGHTS).ravel()
            values = {function: values_of(function, times) for function in self._functions}
            self._quadratures[key] = _Quadrature(weights, values)
        return self._quadratures[key]

    def _compute_energy_range(self, coefficients: Sequence[complex]) -> float:
        """A bound on the largest difference of two energies, if H has these coefficients."""
        parts = [(form, c) for (form, _), c in zip(self.hamiltonian, coefficients) if c]
        if not parts:
            return 0.0
        total = combine(parts, parts[0][0])
        if self._bound_each_term and (terms := pauli_terms(total)) is not None:
            return 2 * sum(abs(value) for string, value in terms.items() if any(string))
        return energy_range(total)


def _as_drive(block: Block) -> Drive:
    """A block without parameters or functions, written as a drive with constant coefficients."""
    return Drive(
        ((block.hamiltonian, ONE),),
        tuple(((jump, ONE),) for jump in block.jumps),
        tuple(Coefficient(rate) for rate in block.rates.tolist()),
        block.hamiltonian,
        signed=not block.is_plain,
    )
