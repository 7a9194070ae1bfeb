"""Twenty atoms that radiate together: rehearse on the laptop, then price the run for a device."""

import numpy as np
from matplotlib import pyplot
from qiskit.quantum_info import SparsePauliOp
from qiskit_ibm_runtime import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeBoston
from scipy.linalg import expm
from scipy.stats import binom

from qiskit_kraus_series import KrausSeriesEstimator, KrausSeriesEvolution, LindbladSystem, simulate

# The system
atoms = 20
terms = [(p, [atom], c) for atom in range(atoms) for p, c in (("X", 0.5), ("Y", 0.5j))]
system = LindbladSystem(None, [SparsePauliOp.from_sparse_list(terms, atoms)])
state = "+" * atoms
excited = SparsePauliOp.from_sparse_list([("", [], 0.5), ("Z", [atoms // 2], -0.5)], atoms)

# The rehearsal
times = np.linspace(0, 0.05, 4)
synthesis = KrausSeriesEvolution(steps=(4, 8))
rehearsal = simulate(system, state, times, {"excited": excited}, synthesis=synthesis)
error = rehearsal.metadata["step_error"] + rehearsal.metadata["simulation_error"]
print(f"The excited population is {rehearsal['excited'][-1]:.3f}, within {error / 2:.3f}")


# The reference
def by_dicke_states(time):
    """The state with k quanta decays at the rate k(N - k + 1)."""
    k = np.arange(atoms + 1)
    rates = k * (atoms - k + 1.0)
    generator = np.diag(rates[1:], 1) - np.diag(rates)
    return k / atoms @ expm(generator * time) @ binom.pmf(k, atoms, 0.5)


# The picture
fine = np.linspace(0, times[-1], 50)
figure, ax = pyplot.subplots(figsize=(6, 3.6), layout="constrained")
ax.plot(fine, np.exp(-fine) / 2, "--", color="gray", label="independent atoms")
ax.plot(fine, [by_dicke_states(time) for time in fine], label="rate equations of Dicke states")
ax.plot(times, rehearsal["excited"], "o", label=f"circuits on {atoms} qubits and an ancilla")
ax.set(xlabel="time, in lifetimes of one atom", ylabel="excited population")
ax.legend()
figure.savefig("superradiance.png")

# The price
estimator = KrausSeriesEstimator(SamplerV2(FakeBoston()), seed=1)
plan = simulate(system, state, 0.03, excited, estimator=estimator, precision=0.02, dry_run=True)
print(plan)

# The checks
assert np.allclose(rehearsal["excited"], [by_dicke_states(time) for time in times], atol=0.005)
assert plan.two_qubit_gates < 50 * atoms
