"""One- and two-qubit unitaries on fixed sequences of gates, each up to a global phase.

A two-qubit unitary is (A₁ ⊗ A₀)·exp(i(a·XX + b·YY + c·ZZ))·(B₁ ⊗ B₀), with the Weyl coordinates a,
b and c. Qubit 0 is the right-hand factor.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from qiskit.synthesis import TwoQubitWeylDecomposition
from scipy.optimize import brentq

from ..sketch import Sketch

_ZZ = np.array([1, -1, -1, 1])
_YY = np.fliplr(np.diag([-1, 1, 1, -1]))
_RX = np.array([[1, -1j], [-1j, 1]]) / np.sqrt(2)
_S_DAGGER = np.diag([1, -1j])


def one_qubit(sketch: Sketch, qubit: int, unitaries: np.ndarray) -> None:
    """Apply ``unitaries[row, output, input]`` to a qubit, as one U gate."""
    special = unitaries / np.sqrt(np.linalg.det(unitaries).astype(complex))[:, None, None]
    lower, corner = special[:, 1, 0], special[:, 1, 1]
    theta = 2 * np.arctan2(np.abs(lower), np.abs(corner))
    half_sum, half_difference = np.angle(corner), np.angle(lower)
    angles = np.stack([theta, half_sum + half_difference, half_sum - half_difference], axis=1)
    sketch.rotate("u", [qubit], angles)


def two_qubit(sketch: Sketch, unitaries: np.ndarray) -> None:
    """Apply ``unitaries[row, output, input]`` to qubits 0 and 1, with three two-qubit gates."""
    (a, b, c), (before0, before1, after0, after1) = _stack_weyl([_weyl(u) for u in unitaries])
    one_qubit(sketch, 0, before0)
    one_qubit(sketch, 1, _S_DAGGER @ before1)
    sketch.add("cx", 0, 1)
    sketch.add("s", 0)
    sketch.add("s", 1)
    sketch.rotate("rx", [0], 2 * b)
    sketch.add("cz", 0, 1)
    _last_gates(sketch, a, c, after0, after1)


def two_qubit_up_to_diagonal(sketch: Sketch, unitaries: np.ndarray) -> np.ndarray:
    """Apply D†U to qubits 0 and 1 with two CX gates, and return D by (row, basis state).

    The diagonal D is still to be applied afterward. The method is Shende, Markov and Bullock's
    (quant-ph/0308033).
    """
    special = unitaries / (np.linalg.det(unitaries).astype(complex) ** 0.25)[:, None, None]
    invariant = np.einsum("rii->ri", special @ _YY @ special.swapaxes(1, 2) @ _YY)
    guesses = np.arctan2(invariant.sum(axis=1).imag, (invariant @ _ZZ).real) / 2
    turns, parts = zip(*map(_remove_zz, special, guesses))
    (a, b, _), (before0, before1, after0, after1) = _stack_weyl(list(parts))
    one_qubit(sketch, 0, _RX.conj().T @ before0)
    one_qubit(sketch, 1, _RX.conj().T @ before1)
    sketch.add("cx", 0, 1)
    _last_gates(sketch, a, b, after0 @ _RX, after1 @ _RX)
    return np.exp(1j * np.outer(turns, _ZZ))


def _last_gates(
    sketch: Sketch, xx: np.ndarray, zz: np.ndarray, after0: np.ndarray, after1: np.ndarray
) -> None:
    """Add the XX and ZZ rotations between the CX gates, the closing CX, and the last U gates."""
    sketch.rotate("rx", [0], -2 * xx)
    sketch.rotate("rz", [1], -2 * zz)
    sketch.add("cx", 0, 1)
    one_qubit(sketch, 0, after0)
    one_qubit(sketch, 1, after1)


def _weyl(unitary: np.ndarray) -> TwoQubitWeylDecomposition:
    # The default fidelity snaps to nearby special gates, at errors of up to 3e-5.
    return TwoQubitWeylDecomposition(unitary, fidelity=None)


def _stack_weyl(parts: list[TwoQubitWeylDecomposition]) -> tuple[np.ndarray, np.ndarray]:
    """The coordinates (a, b, c) and the matrices (B₀, B₁, A₀, A₁), each with an axis over rows."""
    return (
        np.array([(part.a, part.b, part.c) for part in parts]).T,
        np.array([(part.K2r, part.K2l, part.K1r, part.K1l) for part in parts]).swapaxes(0, 1),
    )


def _remove_zz(special: np.ndarray, guess: float) -> tuple[float, TwoQubitWeylDecomposition]:
    """The θ for which exp(−iθZZ)·U has the Weyl coordinate c = 0, and its decomposition."""

    def rest(turn: float) -> TwoQubitWeylDecomposition:
        return _weyl(np.exp(-1j * turn * _ZZ)[:, None] * special)

    def volume(turn: float) -> float:
        part = rest(turn)
        sines = np.sin(2 * np.array([part.a, part.b, part.c]))
        return float(np.cos(2 * part.global_phase) * np.prod(sines))

    part = rest(guess)
    if abs(part.c) < 1e-12:
        return guess, part
    # Near a product of one-qubit gates the trace formula loses its digits; the volume keeps them.
    turn = brentq(volume, guess - np.pi / 4, guess + np.pi / 4, xtol=1e-15, disp=False)
    return turn, rest(turn)


def multiplexed_up_to_diagonal(
    sketch: Sketch, blocks: np.ndarray, controls: Sequence[int]
) -> np.ndarray:
    """Apply D†·Σ_k |k⟩⟨k| ⊗ ``blocks[row, k]`` to N controls and qubit 0, with 2^N − 1 CZ gates.

    Returns the diagonal D, by (row, k, state of qubit 0), which is still to be applied afterward.
    The method is that of Bergholm et al. (quant-ph/0410066).
    """
    if not controls:
        one_qubit(sketch, 0, blocks[:, 0])
        return np.ones((len(blocks), 1, 2))
    low, high = np.split(blocks, 2, axis=1)
    ratios = high @ low.conj().swapaxes(-1, -2)
    # These phases make each ratio a reflection, which is a Z in some basis.
    common = np.sqrt(np.linalg.det(ratios).astype(complex))
    turn = np.exp(1j * np.angle(ratios[..., 0, 0] / common))
    phases = np.stack([turn.conj(), -turn], axis=-1) / common[..., None]
    basis = np.linalg.eigh(-phases[..., None] * ratios)[1]
    pending = multiplexed_up_to_diagonal(sketch, basis.conj().swapaxes(-1, -2) @ low, controls[:-1])
    sketch.add("cz", controls[-1], 0)
    pending = multiplexed_up_to_diagonal(sketch, basis * pending[..., None, :], controls[:-1])
    return np.concatenate([pending, phases.conj() * pending], axis=1)
