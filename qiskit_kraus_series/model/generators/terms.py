"""A generator L₀ + Σ f·L, whose terms need not be generators each.

H and the matrix of rates are linear in the real and imaginary parts of the coefficients. So L and
iL are taken apart once, and only the sum is held to be a generator.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...exceptions import InputError
from ..numbers import EPS
from ..varying.coefficients import Coefficient
from .constant import (
    Parts,
    Superoperator,
    checked,
    decompose,
    is_lindblad_in_blocks,
    misses,
    warn_of_doubt,
    without_negative_rounding,
)
from .equation import Equation, negative_rate
from .rates import least_rate
from .weights import Conditions, Weights, kind_of, weights_of


def read_terms(
    constant: Superoperator,
    terms: Sequence[tuple[Superoperator, Coefficient]],
    allow_negative_rates: bool,
) -> Equation:
    """Piece 0 is the constant. Pieces 2k + 1 and 2k + 2 go with Re f and Im f of term k."""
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

    groups: list[Weights] = []
    for kind in kinds:
        numbers = [k for k, f in enumerate(coefficients) if kind_of(f) == kind]
        groups.append(weights_of(coefficients, numbers, conditions))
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
    return Equation(hamiltonian, jumps, listed, constant.dims, allow_negative_rates or check_total)


def _acts(parts: Parts) -> bool:
    return bool(parts.jumps or parts.hamiltonian.any())


def _take_apart(piece: Superoperator) -> tuple[Parts, dict[str, np.ndarray] | None]:
    """Its parts, and what it misses if it is no generator by itself."""
    try:
        piece = checked(piece)
    except InputError:
        if np.abs(piece.choi + piece.choi.conj().T).max() <= piece.worst_rounding:
            # It is i times a generator, and all else is rounding.
            return Parts(np.zeros((piece.dim, piece.dim)), [], 0.0), misses(piece.choi)
        return decompose(piece), misses(piece.choi)
    parts = without_negative_rounding(decompose(piece), piece)
    warn_of_doubt(parts, piece)
    return parts, None


def _shared_jumps(parts: Sequence[Parts]) -> tuple[np.ndarray, np.ndarray]:
    """The distinct jumps as rows, and their rates by (jump, piece)."""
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
