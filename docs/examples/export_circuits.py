"""Draw a circuit of a plan, and write all of them as OpenQASM 3."""

from pathlib import Path

import numpy as np
from qiskit import qasm3
from qiskit_aer.primitives import SamplerV2

from qiskit_kraus_series import models, simulate

system = models.damped_oscillator(num_qubits=2, frequency=2.0, rate=0.4)
plan = simulate(system, "11", [0.5, 1.0], "IZ", estimator=SamplerV2(), dry_run=True)

# A PUB is one template with rows of angles. Binding them gives the circuits that run.
pubs = [pub for job in plan.jobs for pub in job]
circuits = [c for pub in pubs for c in np.ravel(pub.parameter_values.bind_all(pub.circuit))]
circuits[0].draw("mpl", idle_wires=False, filename="export_circuits.png")
for number, circuit in enumerate(circuits):
    Path(f"term_{number}.qasm").write_text(qasm3.dumps(circuit))

print(qasm3.dumps(circuits[0]))
assert len(circuits) == plan.num_circuits
