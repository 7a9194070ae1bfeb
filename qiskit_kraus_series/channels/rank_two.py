"""The channel of two Kraus operators, and so of one ancilla, that comes nearest to a given one.

Over a short time dt, one jump operator gives a channel with two large Kraus operators. The others,
such as that of two jumps in a row, have probabilities of order dt². To drop them would lose that
much population in every step. So the two that remain are adjusted by least squares, until they give
the Pauli strings, and above all those on a single qubit, nearly the right expectation values.
"""

from __future__ import annotations

from functools import cache, reduce
from itertools import product

import numpy as np

from ..model.observables import PAULIS
from .kraus import choi_tensor, signed_kraus_operators

_WEIGHT_PER_QUBIT = 0.1
"""The factor on a Pauli string's residual for each of its qubits past the first.

It was tuned on six emitters with collective decay of neighbors, at four steps. Their populations
err by 0.07 with a factor of 1, by 0.03 with 0.3 and by 0.01 with this one. A smaller one gains
little more, and leaves the correlations nearly free.
"""
_TRACE_WEIGHT = 10.0
"""The weight of the identity. It keeps a step close to a channel, which it is then rounded to."""
_ITERATIONS = 2
"""The problem is nearly linear. A fixed number keeps the result smooth in the given channel."""
_DAMPING = 0.1
"""Gauss-Newton steps are damped by this share of the residual, which matters for long times."""


def nearest_isometry(superoperators: np.ndarray) -> np.ndarray:
    """Return the two Kraus operators for each ``superoperators[channel]``, one above the other."""
    weights, operators = signed_kraus_operators(choi_tensor(superoperators))
    count, dim = len(operators), operators.shape[-1]
    largest = np.sqrt(np.maximum(weights[:, :-3:-1, None, None], 0)) * operators[:, :-3:-1]
    isometries = _orthonormal(largest.reshape(count, 2 * dim, dim))
    strings = _weighted_strings(dim.bit_length() - 1)
    # By (channel, string): what each string becomes in the Heisenberg picture.
    wanted = strings.reshape(len(strings), -1) @ superoperators.conj()
    wanted = wanted.reshape(count, *strings.shape)
    for _ in range(_ITERATIONS):
        isometries = _orthonormal(isometries + _gauss_newton_step(isometries, strings, wanted))
    return isometries


def _gauss_newton_step(
    isometries: np.ndarray, strings: np.ndarray, wanted: np.ndarray
) -> np.ndarray:
    """Return the change D of each V that brings V†PV nearest to what is wanted for the strings P.

    With M = PV, that changes V†PV by M†D + D†M. The normal equations are then
    Σ M(M†D + D†M) = Σ MR for the residuals R, which is linear in D and its conjugate.
    """
    count, rows, dim = isometries.shape
    images = np.kron(np.eye(2), strings) @ isometries[:, None]
    misses = wanted - isometries.conj().swapaxes(1, 2)[:, None] @ images
    gradient = (images @ misses).sum(axis=1).reshape(count, -1)
    side_by_side = images.swapaxes(1, 2).reshape(count, rows, -1)
    direct = np.kron(side_by_side @ side_by_side.conj().swapaxes(1, 2), np.eye(dim))
    flat = images.reshape(count, -1, rows * dim)
    crossed = (flat.swapaxes(1, 2) @ flat).reshape(count, rows, dim, rows, dim)
    crossed = crossed.swapaxes(2, 4).reshape(direct.shape)
    plus, minus = direct + crossed, direct - crossed
    normal = np.block([[plus.real, -minus.imag], [plus.imag, minus.real]])
    damping = _DAMPING * np.linalg.norm(misses.reshape(count, -1), axis=1) + 1e-6
    normal += damping[:, None, None] * np.eye(normal.shape[-1])
    step = np.linalg.solve(normal, np.hstack([gradient.real, gradient.imag])[..., None])
    real, imaginary = step.reshape(count, 2, rows, dim).swapaxes(0, 1)
    return real + 1j * imaginary


@cache
def _weighted_strings(num_qubits: int) -> np.ndarray:
    """Return the Pauli strings, each times its weight in the sum of squares."""
    letters = [np.eye(2), *(_WEIGHT_PER_QUBIT * PAULIS[letter] for letter in "XYZ")]
    strings = np.array([reduce(np.kron, own) for own in product(letters, repeat=num_qubits)])
    strings /= _WEIGHT_PER_QUBIT
    strings[0] = _TRACE_WEIGHT * np.eye(2**num_qubits)
    return strings


def _orthonormal(matrices: np.ndarray) -> np.ndarray:
    left, _, right = np.linalg.svd(matrices, full_matrices=False)
    return left @ right
