"""A hundred interacting spins: rehearse on the laptop, then price the run for a device."""

import numpy as np
from qiskit.quantum_info import SparsePauliOp
from qiskit_ibm_runtime import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeBoston

from qiskit_kraus_series import KrausSeriesEstimator, models, simulate

# The system
system = models.xxz_chain(100, coupling=0.5, anisotropy=0.5, dephasing=0.1)
state = "0011" * 25
each_z = [SparsePauliOp.from_sparse_list([("Z", [site], 1)], 100) for site in range(100)]

# The rehearsal
rehearsal = simulate(system, state, np.linspace(0, 1, 6), each_z)
rehearsal.plot().figure.savefig("interacting_qubits.png")
error = rehearsal.metadata["step_error"] + rehearsal.metadata["simulation_error"]
print(f"Z0 at t = 1 is {rehearsal['Z0'][-1]:.3f}, within about {error:.3f}")

# The price
backend = FakeBoston()  # For a device: service.backend(name).
estimator = KrausSeriesEstimator(SamplerV2(backend), seed=1)
plan = simulate(system, state, 2.0, each_z, estimator=estimator, precision=0.05, dry_run=True)
print(plan)

# The checks
assert error < 0.01
assert np.abs(rehearsal.evs[10:90, -1]).max() < 0.1 and rehearsal["Z0"][-1] < -0.5
assert plan.duration < 15e-6 and plan.device_error < 0.2
