"""A spin echo of 50 pulses, with relaxation between them."""

import numpy as np
from qiskit import QuantumCircuit

from qiskit_kraus_series import KrausSeriesEstimator, LindbladEvolution, LindbladSystem

detuning, lowering = np.diag([0, 3.0]), [[0, 1], [0, 0]]
wait = LindbladEvolution(LindbladSystem(detuning, [lowering], [0.2]), 0.1)

circuit = QuantumCircuit(1)
circuit.h(0)
for _ in range(50):
    circuit.append(wait, [0])
    circuit.x(0)

(result,) = KrausSeriesEstimator().run([(circuit, "X")]).result()
print(f"⟨X⟩ = {result.data.evs:.4f}, from {result.metadata['num_circuits']} circuit")
assert np.isclose(result.data.evs, np.exp(-0.1 * 5))  # The detuning is undone; the loss is not.
