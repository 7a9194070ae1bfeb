"""Calling Aer, by a method that can hold the circuit.

Aer is imported on use, because Qiskit imports this package's plugins at every transpilation.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from .. import limits
from ..exceptions import KrausSeriesError

UNCHECKED = {"max_memory_mb": -1}
"""Aer refuses a matrix product state by the largest that its gates could make. We try instead."""


def run_aer(
    circuit: QuantumCircuit, binds: dict[Any, np.ndarray], method: str, **options: Any
) -> list[dict[str, Any]]:
    """What the circuit saved, for each row of parameter values."""
    from qiskit_aer import AerSimulator

    options |= UNCHECKED if method == "matrix_product_state" else {}
    # When Aer drops an idle qubit, it misplaces the letters of an observable saved on a few.
    simulator = AerSimulator(
        method=method, enable_truncation=False, max_parallel_experiments=0, **options
    )
    result = simulator.run(circuit, shots=1, parameter_binds=[binds]).result()
    if not result.success:
        raise KrausSeriesError(f"Aer could not simulate a circuit: {result.status}")
    return [vars(experiment.data) for experiment in result.results]


def bonds_fit(
    circuit: QuantumCircuit, columns: dict[Any, np.ndarray], bound: float = np.inf
) -> bool:
    """Whether a matrix product state stays within the limit. The real run never cuts one.

    Unless the ``bound`` on the bonds' logarithm settles that, the circuit is tried piece by
    piece, at the row of parameter values that turns the most.
    """
    from qiskit_aer.library import SaveMatrixProductState, SetMatrixProductState

    if bound <= np.log2(limits.BOND):
        return True
    if circuit.parameters:
        table = np.array([columns[parameter] for parameter in circuit.parameters])
        circuit = circuit.assign_parameters(table[:, np.abs(np.sin(table)).sum(axis=0).argmax()])
    state, length = None, 256
    for start in range(0, len(circuit), length):
        trial = circuit.copy_empty_like()
        if state is not None:
            trial.append(SetMatrixProductState(state), trial.qubits)
        for item in circuit.data[start : start + length]:
            trial.append(item, copy=False)
        trial.append(SaveMatrixProductState(trial.num_qubits, label="state"), trial.qubits)
        cap = {"matrix_product_state_max_bond_dimension": limits.BOND + 1}
        state = run_aer(trial, {}, "matrix_product_state", **cap)[0]["state"]
        if max(map(len, state[1])) > limits.BOND:
            return False
    return True


def too_entangled(width: int) -> KrausSeriesError:
    return KrausSeriesError(
        f"The default simulator cannot hold a light cone of {width} entangled qubits, ancillas "
        f"included. The limit is {limits.STATEVECTOR_QUBITS} for a statevector, "
        f"{limits.NOISY_QUBITS} for a density matrix, and bonds of {limits.BOND} for a matrix "
        "product state. Use fewer sites or a shorter time, or wrap a Sampler (a device's, or "
        "Aer's by a method of your choice) and give a precision."
    )
