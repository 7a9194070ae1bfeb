"""Running circuits on Aer, and writing channels in the instructions that it takes.

Aer is imported on use, because Qiskit imports this package's plugins at every transpilation.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Instruction
from qiskit.circuit.library import UnitaryGate

from ... import limits
from ...exceptions import KrausSeriesError
from ...model.sites import qubits_for

STATEVECTOR = "statevector"
DENSITY_MATRIX = "density_matrix"
MPS = "matrix_product_state"
NO_MEMORY_CHECK = {"max_memory_mb": -1}
"""Aer refuses a matrix product state by the largest that its gates could make. A trial
run (``mps_trial``) finds the real size instead."""


def run_aer(
    circuit: QuantumCircuit, binds: dict[Any, np.ndarray], method: str, **options: Any
) -> list[dict[str, Any]]:
    """Return what the circuit's save instructions saved, for each row of parameter values."""
    from qiskit_aer import AerSimulator

    if method == MPS:
        options |= NO_MEMORY_CHECK
    # When Aer drops an idle qubit, it misplaces the letters of an observable saved on a few.
    simulator = AerSimulator(
        method=method, enable_truncation=False, max_parallel_experiments=0, **options
    )
    result = simulator.run(circuit, shots=1, parameter_binds=[binds]).result()
    if not result.success:
        raise KrausSeriesError(f"Aer could not simulate a circuit: {result.status}")
    return [vars(experiment.data) for experiment in result.results]


def superop(kraus: np.ndarray) -> Instruction:
    """Return the channel of ``kraus[operator, row, column]`` as a matrix on ρ by columns."""
    count, dim, _ = kraus.shape
    vectors = kraus.reshape(count, -1)
    # By (column after, column before, row after, row before).
    tensor = (vectors.conj().T @ vectors).reshape((dim,) * 4)
    # Aer stores columns, and copies them fastest when they come that way.
    matrix = tensor.transpose(1, 3, 0, 2).reshape(dim**2, -1).T
    return Instruction("superop", qubits_for(dim), 0, [matrix])


def purified(kraus: np.ndarray) -> UnitaryGate:
    """Return a channel's Stinespring unitary, whose last qubits record the operator that acted.

    Those qubits must start in |0⟩.
    """
    count, dim, _ = kraus.shape
    missing_rows = (dim << qubits_for(count)) - count * dim
    if count == 1:
        return UnitaryGate(kraus[0], check_input=False)
    isometry = np.pad(np.concatenate(kraus), ((0, missing_rows), (0, 0)))
    unitary = np.linalg.qr(isometry, mode="complete").Q.astype(complex)
    unitary[:, :dim] = isometry
    return UnitaryGate(unitary, check_input=False)


def too_entangled(width: int) -> KrausSeriesError:
    """Return the error for a light cone of this many qubits that no method can hold."""
    return KrausSeriesError(
        f"The default simulator cannot hold a light cone of {width} entangled qubits, ancillas "
        f"included. The limit is {limits.STATEVECTOR_QUBITS} for a statevector, "
        f"{limits.NOISY_QUBITS} for a density matrix, and bonds of {limits.BOND} for a matrix "
        "product state. Use fewer sites or a shorter time, or wrap a Sampler (a device's, or "
        "Aer's by a method of your choice) and give a precision."
    )
