"""Reading a Liouvillian L₀ + Σ f·L with varying coefficients, whose terms need not be generators.

H and the matrix of rates are linear in the real and imaginary parts of the coefficients. So the
pieces L₀, and L and iL of each term, are taken apart once, and only their sum must be a generator.
The weights of the pieces are 1 for piece 0, which is L₀, and Re f and Im f of term k for the pieces
2k + 1 and 2k + 2. Each coefficient of H, and each rate, is a real combination of the weights.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.interpolate import PPoly

from ...exceptions import InputError
from ..numbers import EPS, SINGLE, fits_single
from ..rate_matrix import least_rate
from ..varying.coefficients import Coefficient
from ..varying.expressions import evaluate
from ..varying.grids import pieces_of
from .constant import (
    LindbladForm,
    Superoperator,
    SystemArguments,
    decompose,
    is_lindblad_in_blocks,
    misses,
    negative_rate,
    no_generator,
    warn_of_hidden_rates,
    with_rounding,
    without_negative_rounding,
)


def read_terms(
    constant: Superoperator,
    terms: Sequence[tuple[Superoperator, Coefficient]],
    allow_negative_rates: bool,
) -> SystemArguments:
    """Write a constant superoperator plus terms with varying coefficients as H and jumps."""
    pieces = [constant]
    for term, _ in terms:
        pieces += [term, term._replace(choi=1j * term.choi)]
    parts, faults = zip(*map(_take_apart, pieces))
    vectors, rates = _shared_jumps(parts)
    coefficients = [f for _, f in terms]
    if least_rate(parts[0].jumps) < 0 and not rates[:, 1:].any():
        allow_negative_rates = allow_negative_rates or is_lindblad_in_blocks(constant)
    kinds = list(dict.fromkeys(map(kind_of, coefficients)))

    # The total is of Lindblad's form if no jump has a negative rate, which the system checks. The
    # converse needs independent jumps. Otherwise the total is checked wherever it can be computed.
    overlapping = len(vectors) > 0 and np.linalg.matrix_rank(vectors, 1e-9) < len(vectors)
    check_total = overlapping and kinds in (["function"], ["samples"]) and not allow_negative_rates
    conditions = Conditions.of(pieces, faults, vectors if check_total else vectors[:0], rates)

    classes = {"function": _Functions, "parameter": _ParameterWeights, "samples": _SampledWeights}
    groups: list[CoefficientWeights] = []
    for kind in kinds:
        numbers = [k for k, f in enumerate(coefficients) if kind_of(f) == kind]
        groups.append(classes[kind](coefficients, numbers, conditions))
    hamiltonian: list[Any] = [parts[0].hamiltonian]
    for kind, group in zip(kinds, groups):
        for piece in group.pieces:
            if parts[piece].hamiltonian.any():
                weight = group.combination(np.eye(len(pieces))[piece])
                hamiltonian.append([parts[piece].hamiltonian, weight])
        if kind == "function" and not any(_acts(parts[piece]) for piece in group.pieces):
            # Functions are checked when they are asked for a value, so one term must ask.
            idle = group.combination(np.zeros(len(pieces)))
            hamiltonian.append([np.diag(np.arange(constant.dim)), idle])

    jumps, totals = [], []
    for vector, own in zip(vectors, rates):
        found: list[Any] = []
        for group in groups:
            if own[group.pieces].any():
                # The constant part is counted once.
                found.append(group.combination(np.append(0 if found else own[0], own[1:])))
        if not found and own[0] < 0 and not (allow_negative_rates or check_total):
            raise negative_rate(own[0])
        for rate in found or [float(own[0])]:
            jumps.append(vector.reshape(constant.dim, constant.dim))
            totals.append(rate)
    # Rows of samples must not be taken for a matrix of rates.
    listed = np.fromiter(totals, dtype=object, count=len(totals))
    return SystemArguments(
        hamiltonian, jumps, listed, constant.dims, allow_negative_rates or check_total
    )


def _acts(parts: LindbladForm) -> bool:
    return bool(parts.jumps or parts.hamiltonian.any())


def _take_apart(piece: Superoperator) -> tuple[LindbladForm, dict[str, np.ndarray] | None]:
    """Return a piece's H and jumps, and its ``misses`` if it is no generator by itself."""
    if (generator := with_rounding(piece)) is not None:
        parts = without_negative_rounding(decompose(generator), generator)
        warn_of_hidden_rates(parts, generator)
        return parts, None
    if np.abs(piece.choi + piece.choi.conj().T).max() <= piece.worst_rounding:
        # It is i times a generator, and all else is rounding.
        return LindbladForm(np.zeros((piece.dim, piece.dim)), [], 0.0), misses(piece.choi)
    return decompose(piece), misses(piece.choi)


def _shared_jumps(parts: Sequence[LindbladForm]) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct jumps of all pieces as rows, and their rates by (jump, piece)."""
    vectors: list[np.ndarray] = []
    rates: list[np.ndarray] = []
    for piece, own in enumerate(parts):
        for rate, vector in own.jumps:
            for known, known_rates in zip(vectors, rates):
                if np.abs(vector - np.vdot(known, vector) * known).max() <= 64 * EPS:
                    known_rates[piece] += rate
                    break
            else:
                vectors.append(vector)
                rates.append(rate * np.eye(len(parts))[piece])
    return (
        np.reshape(vectors, (len(vectors), parts[0].hamiltonian.size)),
        np.reshape(rates, (len(rates), len(parts))),
    )


_CACHED_WEIGHTS = 2**14
"""The cache of values that are known to meet the conditions is emptied past this size."""


@dataclass(frozen=True, eq=False)
class Conditions:
    """What the weights of the pieces must satisfy for their sum to be a generator.

    Attributes:
        sizes: The largest entry of each piece that is no generator by itself, and else 0.
        eps: The relative rounding error of the pieces.
        misses: For each property of a generator, a matrix that takes the weights to 0 if it holds.
        rates: By (row, column, piece), a matrix of rates whose weighted sum must be positive
            semidefinite. It is empty if that is not to be checked here.
    """

    sizes: np.ndarray
    eps: float
    misses: dict[str, np.ndarray]
    rates: np.ndarray

    @classmethod
    def of(
        cls,
        pieces: Sequence[Superoperator],
        faults: Sequence[dict[str, np.ndarray] | None],
        vectors: np.ndarray,
        rates: np.ndarray,
    ) -> Conditions:
        """Build the conditions from the pieces, and the ``misses`` of each as ``faults``.

        ``vectors`` are the jumps whose total is to be checked, with ``rates[jump, piece]``.
        """
        faulty = {number: fault for number, fault in enumerate(faults) if fault}
        misses = {}
        for name in next(iter(faulty.values()), {}):
            columns = np.array([fault[name].ravel() for fault in faulty.values()]).T
            short = np.asarray(np.linalg.qr(columns, mode="r"))
            misses[name] = np.zeros((len(short), len(pieces)), dtype=complex)
            misses[name][:, list(faulty)] = short
        sizes = np.array([piece.size * (number in faulty) for number, piece in enumerate(pieces)])
        matrices = np.zeros((0, 0, len(pieces)))
        if len(vectors):
            factors = np.asarray(np.linalg.qr(vectors.T, mode="r"))
            matrices = np.einsum("aj,bj,jp->abp", factors, factors.conj(), rates)
        return cls(sizes, max(piece.eps for piece in pieces), misses, matrices)

    def check(self, weights: np.ndarray, where: str) -> None:
        """Refuse weights at which the sum is no generator. ``where`` names the time or sample."""
        eps = max(self.eps, SINGLE) if fits_single(weights) else self.eps
        share = max(1e-9, 64 * eps)
        for fault, table in self.misses.items():
            miss = np.linalg.norm(table @ weights)
            # A complex coefficient is rounded as a whole, so both of its parts set the scale.
            whole = np.append(weights[0], np.repeat(np.hypot(weights[1::2], weights[2::2]), 2))
            size = self.sizes @ whole
            if miss > share * size:
                raise no_generator(fault, miss / size, where)
        if self.rates.size:
            least = np.linalg.eigvalsh(self.rates @ weights)[0]
            if least < -share * (np.abs(self.rates) @ np.abs(weights)).max():
                raise negative_rate(least, where)


def kind_of(coefficient: Coefficient) -> str:
    """Whether it is a function, a parameter or samples. Only those of one kind can be added up."""
    if coefficient.is_function:
        return "function"
    return "parameter" if coefficient.parameters else "samples"


class CoefficientWeights:
    """The weights that come from the coefficients of one kind, at ``numbers`` among all."""

    def __init__(
        self, coefficients: Sequence[Coefficient], numbers: list[int], conditions: Conditions
    ) -> None:
        self.coefficients = [coefficients[k] for k in numbers]
        self.pieces = [2 * k + part for k in numbers for part in (1, 2)]
        self.conditions = conditions

    def row(self, values: Any) -> np.ndarray:
        """The weight of every piece at these values of the coefficients; 0 for other kinds."""
        values = np.array(values, dtype=complex)
        parts = np.column_stack([values.real, values.imag])
        parts[np.abs(parts) <= 4 * EPS * np.abs(values)[:, None]] = 0
        weights = np.zeros(len(self.conditions.sizes))
        weights[0] = 1
        weights[self.pieces] = parts.ravel()
        return weights

    def combination(self, factors: np.ndarray) -> Any:
        """Return Σ factor·weight over the pieces, as a coefficient of this kind."""
        raise NotImplementedError


def _total(weights: np.ndarray, factors: np.ndarray) -> float:
    """Return Σ weight·factor, which is exactly zero where the terms cancel to rounding."""
    total = float(weights @ factors)
    return total if abs(total) > 64 * EPS * (np.abs(weights) @ np.abs(factors)) else 0.0


class _Functions(CoefficientWeights):
    """Weights from functions of time. The conditions are checked at each time that is asked for."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        # By value and not by time, since a function may give something else in the next run.
        self._passed: dict[tuple[complex, ...], np.ndarray] = {}

    def at(self, time: float) -> np.ndarray:
        """The checked weight of every piece at this time."""
        values = tuple(f.at(time) for f in self.coefficients)
        weights = self._passed.get(values)
        if weights is None:
            weights = self.row(values)
            self.conditions.check(weights, f" at t = {time:g}")
            if len(self._passed) > _CACHED_WEIGHTS:
                self._passed.clear()
            self._passed[values] = weights
        return weights

    def combination(self, factors: np.ndarray) -> Any:
        return _Combination(self, factors)


@dataclass(frozen=True, eq=False)
class _Combination:
    """The function of time Σ factor·weight, with one of the ``factors`` for each piece."""

    functions: _Functions
    factors: np.ndarray

    @property
    def inner_functions(self) -> list[Any]:
        """The functions behind this one, in which ``grids_of`` looks for samples."""
        return [f.value for f in self.functions.coefficients]

    @cached_property
    def _terms(self) -> list[tuple[Coefficient, float, float]]:
        """The coefficients that count, with the factors of their real and imaginary parts."""
        pairs = self.factors[self.functions.pieces].reshape(-1, 2).tolist()
        return [
            (f, of_real, of_imag)
            for f, (of_real, of_imag) in zip(self.functions.coefficients, pairs)
            if of_real or of_imag
        ]

    def unchecked(self, time: float) -> float:
        """The value without a check of the conditions, which would slow the search for pulses."""
        total = float(self.factors[0])
        size = abs(total)
        for f, of_real, of_imag in self._terms:
            value = f.at(time)
            total += of_real * value.real + of_imag * value.imag
            size += (abs(of_real) + abs(of_imag)) * abs(value)
        return total if abs(total) > 64 * EPS * size else 0.0

    @property
    def spline(self) -> PPoly | None:
        """This function as one spline, if all that it combines are samples on one grid."""
        total = None
        for f, of_real, of_imag in self._terms:
            pieces = pieces_of(f.value)
            if pieces is None:
                return None
            if total is None:
                total = PPoly(np.zeros(pieces.c.shape), pieces.x)
                total.c[-1] = self.factors[0]
            if pieces.c.shape != total.c.shape or not np.array_equal(pieces.x, total.x):
                return None
            total.c += of_real * pieces.c.real + of_imag * pieces.c.imag
        return total

    def __call__(self, time: float) -> float:
        return _total(self.functions.at(time), self.factors)


class _SampledWeights(CoefficientWeights):
    """Weights from arrays of samples. The conditions are checked at each sample."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        columns: list[Any] = [f.value for f in self.coefficients]
        if len(lengths := {len(column) for column in columns}) > 1:
            raise InputError(
                f"The coefficients of superoperator differ in their samples: {sorted(lengths)}."
            )
        self._rows = [self.row(values) for values in zip(*columns)]
        for number, weights in enumerate(self._rows):
            self.conditions.check(weights, f" at sample {number}")

    def combination(self, factors: np.ndarray) -> Any:
        return np.array([_total(weights, factors) for weights in self._rows])


class _ParameterWeights(CoefficientWeights):
    """Weights from parameter expressions.

    The conditions are checked at a few random values, where an identity does not hold by chance.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        parameters = sorted({p for f in self.coefficients for p in f.parameters}, key=str)
        rng = np.random.default_rng(0)
        trials = {p: rng.uniform(0.1, 0.9, 4) for p in parameters}
        values = np.array([evaluate(f.value, trials, 4) for f in self.coefficients], dtype=complex)
        finite = values[:, np.isfinite(values).all(axis=0)]
        for column in finite.T:
            self.conditions.check(self.row(column), " for all values of its parameters")
        self._is_real = [not own.imag.any() for own in finite]

    def combination(self, factors: np.ndarray) -> Any:
        # Qiskit drops small constants from an expression, so none is added without need.
        terms: list[Any] = [float(factors[0])] if factors[0] else []
        pairs = factors[self.pieces].reshape(-1, 2).tolist()
        for f, is_real, (of_real, of_imag) in zip(self.coefficients, self._is_real, pairs):
            value: Any = f.value
            if is_real and of_real:
                terms.append(of_real * value)
            elif not is_real and (of_real or of_imag):
                half = complex(of_real, -of_imag) / 2
                terms.append(half * value + half.conjugate() * value.conjugate())
        return sum(terms[1:], terms[0]) if terms else 0.0
