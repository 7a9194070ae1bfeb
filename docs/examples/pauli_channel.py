"""Pauli noise on a Bell pair, forward and backward in time."""

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter

from qiskit_kraus_series import KrausSeriesEstimator, LindbladEvolution, models

noise = models.pauli_channel({"XI": 0.1, "IZ": 0.2, "ZZ": 0.05})
circuit = QuantumCircuit(2)
circuit.h(0)
circuit.cx(0, 1)
circuit.append(LindbladEvolution(noise, Parameter("t")), [0, 1])

# Two observables in a column and 100 times in a row give a 2 x 100 result.
times = np.linspace(0, 5, 100)
estimator = KrausSeriesEstimator()
(result,) = estimator.run([(circuit, [["XX"], ["ZZ"]], times)]).result()
print("circuits for all 100 times:", result.metadata["num_circuits"])
assert np.allclose(result.data.evs, np.exp(-2 * np.outer([0.2, 0.1], times)))

# A negative time applies the inverse channel, with signed weights.
undone = circuit.assign_parameters([1.0])
undone.append(LindbladEvolution(noise, -1.0), [0, 1])
(result,) = estimator.run([(undone, ["XX", "ZZ"])]).result()
print("after undoing the noise:", result.data.evs)
assert np.allclose(result.data.evs, 1)
