"""Instructions as Pauli transfer matrices.

The letters I, X, Y and Z are 0 to 3, and an instruction's first qubit is the higher digit. A matrix
takes a state's Pauli components forward, and its transpose takes an observable's backward.
"""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np
from qiskit.circuit.library import get_standard_gate_name_mapping

from ...pauli.transfer import ZERO_STATE, from_kraus
from .listing import COPY, READ, Op

_GATES = get_standard_gate_name_mapping()
_ROTATIONS = frozenset(["rx", "ry", "rz", "p", "u1", "rxx", "ryy", "rzz", "rzx", "cp"])


@cache
def harmonics(name: str) -> np.ndarray | None:
    """A, B and C, for the matrix A + B·cos θ + C·sin θ; ``None`` if it has no such form."""
    if name in _ROTATIONS:
        none, quarter, half = (
            _transfer(_GATES[name].base_class(angle)) for angle in (0, np.pi / 2, np.pi)
        )
        return np.array([none + half, none - half, 2 * quarter - none - half]) / 2
    if name.startswith("reset"):
        fixed = np.outer(ZERO_STATE, [1, 0, 0, 0])
    elif name.startswith("measure"):
        fixed = np.diag(ZERO_STATE)
    elif name in ("delay", READ):
        fixed = np.eye(4)
    elif name == COPY:
        fixed = _transfer(_GATES["cx"])
    elif name in _GATES and not _GATES[name].params and _GATES[name].num_qubits <= 2:
        fixed = _transfer(_GATES[name])
    else:
        return None
    return np.array([fixed, 0 * fixed, 0 * fixed])


def rotations_of(op: Op) -> list[tuple[str, Any]]:
    """The instruction as names with one angle each, in their order in time."""
    if op.name in ("u", "u3"):
        theta, phi, lam = op.params
        return [("rz", lam), ("ry", theta), ("rz", phi)]
    if op.name == "r":
        theta, phi = op.params
        return [("rz", -phi), ("rx", theta), ("rz", phi)]
    return [(op.name, op.params[0] if op.name in _ROTATIONS else 0.0)]


def is_known(name: str) -> bool:
    return name in ("barrier", "u", "u3", "r") or harmonics(name) is not None


def kept_by(error: Any, dimension: int) -> Any:
    """What depolarizing with this average error leaves of a Pauli string."""
    return np.maximum(1 - error * dimension / (dimension - 1), 0)


def relaxation(seconds: np.ndarray, lifetimes: np.ndarray) -> np.ndarray:
    """The matrices of these waits, given T1 and T2 for each."""
    t1, t2 = lifetimes.T
    matrices = np.zeros((len(seconds), 4, 4))
    matrices[:, 0, 0] = 1
    matrices[:, 1, 1] = matrices[:, 2, 2] = np.exp(-seconds / np.minimum(t2, 2 * t1))
    matrices[:, 3, 3] = np.exp(-seconds / t1)
    matrices[:, 3, 0] = 1 - matrices[:, 3, 3]
    return matrices


def _transfer(gate: Any) -> np.ndarray:
    return from_kraus(gate.to_matrix()[None])
