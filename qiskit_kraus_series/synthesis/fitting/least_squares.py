"""The Levenberg-Marquardt method for the free gates of many circuits at once."""

from __future__ import annotations

import numpy as np

from .ansatz import Ansatz

_MOST_ITERATIONS = 200
_WINDOW, _LEAST_GAIN = 10, 0.8
"""A fit has stalled if that many iterations do not multiply its residual by this factor.

A fit that is given up too early costs another start, and one that is given up late costs time.
"""
_PROBE = 0.1
"""The share of a step at which the second derivative along it is measured."""


def refine(
    ansatz: Ansatz,
    gates: np.ndarray,
    targets: np.ndarray,
    tolerance: float,
    *,
    until_first: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """Fit each set of free gates to its ``targets[fit, output, input]``, up to a global phase.

    A fit ends when it is within ``tolerance`` or has stalled. With ``until_first``, all end as soon
    as one is within it. Returns the gates, and the Frobenius norm of each fit's residual.
    """
    gates = gates.copy()
    matrices = ansatz.matrices(gates)
    residuals = _residuals(matrices, targets)
    errors = np.linalg.norm(residuals, axis=1)
    damping, active, earlier = np.ones(len(gates)), np.arange(len(gates)), errors.copy()
    for iteration in range(1, _MOST_ITERATIONS + 1):
        active = active[errors[active] > tolerance]
        if not len(active) or (until_first and errors.min() <= tolerance):
            break
        # Damping that falls with the residual squared keeps the convergence quadratic, although
        # the gates have more angles than the target needs.
        shifts = (damping * errors**2)[active] + 1e-13
        moved = _step(ansatz, gates[active], matrices[active], residuals[active], shifts)
        new_matrices = ansatz.matrices(moved)
        new_residuals = _residuals(new_matrices, targets[active])
        new_errors = np.linalg.norm(new_residuals, axis=1)
        is_better = new_errors < errors[active]
        better = active[is_better]
        gates[better], matrices[better] = moved[is_better], new_matrices[is_better]
        residuals[better], errors[better] = new_residuals[is_better], new_errors[is_better]
        damping[active] *= np.where(is_better, 1 / 2, 4)
        if iteration % _WINDOW == 0:
            active = active[errors[active] < _LEAST_GAIN * earlier[active]]
            earlier = errors.copy()
    return gates, errors


def _step(
    ansatz: Ansatz,
    gates: np.ndarray,
    matrices: np.ndarray,
    residuals: np.ndarray,
    shifts: np.ndarray,
) -> np.ndarray:
    """Return the gates after one damped step, with geodesic acceleration.

    Near the identity, where short Trotter steps lie, the minimum is at the end of a narrow, curved
    valley. The acceleration bends the step along it.
    """
    # By (fit, angle, residual). The last angle is the global phase.
    jacobian = _as_real(np.concatenate([ansatz.derivatives(gates), 1j * matrices[:, None]], axis=1))
    normal = jacobian @ jacobian.swapaxes(1, 2) + shifts[:, None, None] * np.eye(jacobian.shape[1])

    def solve(change: np.ndarray) -> np.ndarray:
        return np.linalg.solve(normal, jacobian @ change[..., None])[..., 0]

    step = solve(residuals)
    probe = _PROBE * step
    phases = np.exp(1j * probe[:, -1, None, None])
    change = _as_real(phases * ansatz.matrices(ansatz.rotated(gates, probe[:, :-1])) - matrices)
    step -= solve(change - (probe[:, None] @ jacobian)[:, 0]) / _PROBE**2
    return ansatz.rotated(gates, step[:, :-1])


def _residuals(matrices: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Return each target, turned to the global phase of its matrix, minus that matrix."""
    overlaps = np.einsum("nij,nij->n", targets.conj(), matrices)
    return _as_real(np.exp(1j * np.angle(overlaps))[:, None, None] * targets - matrices)


def _as_real(matrices: np.ndarray) -> np.ndarray:
    """Return each complex matrix as one real vector."""
    return np.ascontiguousarray(matrices).reshape(*matrices.shape[:-2], -1).view(float)
