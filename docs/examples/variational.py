"""VQE and a gradient, on an ansatz whose qubits decay."""

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.quantum_info import SparsePauliOp
from qiskit_algorithms import VQE
from qiskit_algorithms.gradients import ParamShiftEstimatorGradient
from qiskit_algorithms.optimizers import SLSQP

from qiskit_kraus_series import KrausSeriesEstimator, LindbladEvolution, models

angles, ansatz = ParameterVector("θ", 2), QuantumCircuit(2)
ansatz.ry(angles[0], 0)
ansatz.ry(angles[1], 1)
ansatz.append(LindbladEvolution(models.qubit_relaxation([1.0, 1.0]), 0.2), [0, 1])
hamiltonian = SparsePauliOp(["IX", "ZI"])

estimator = KrausSeriesEstimator()
gradient = ParamShiftEstimatorGradient(estimator)
(slopes,) = gradient.run([ansatz], [hamiltonian], [[1.0, 1.0]]).result().gradients
print("gradient:", slopes.round(4))
assert np.allclose(slopes, [np.cos(1) * np.exp(-0.1), -np.sin(1) * np.exp(-0.2)])

vqe = VQE(estimator, ansatz, SLSQP(), gradient=gradient, initial_point=[1.0, 1.0])
energy = vqe.compute_minimum_eigenvalue(hamiltonian).eigenvalue
print(f"lowest energy: {energy:.4f}, against -2 without decay")
assert np.isclose(energy, 1 - 2 * np.exp(-0.2) - np.exp(-0.1), atol=1e-5)
