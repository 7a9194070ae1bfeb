"""Site by time: 100 Ising spins without steps, and an XXZ chain with them."""

import numpy as np
from matplotlib import pyplot
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer.primitives import SamplerV2

from qiskit_kraus_series import KrausSeriesEstimator, LindbladEvolution, models, simulate


def each_site(letter, size):
    return [SparsePauliOp.from_sparse_list([(letter, [q], 1)], size) for q in range(size)]


# Couplings that swell toward the middle of the chain.
ising = models.ising_model(100, 0.4 + np.sin(np.linspace(0, np.pi, 99)), loss=0.15)
exact = simulate(ising, "+" * 100, np.linspace(0, 5, 40), each_site("X", 100))

# A domain wall melts, while the excitations leak away.
xxz = models.xxz_chain(7, coupling=0.5, anisotropy=0.5, loss=0.1)
stepped = simulate(xxz, "0000111", np.linspace(0, 4, 17), each_site("Z", 7))

figure, axes = pyplot.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
for ax, run, title, label in zip(axes, (exact, stepped), ("Ising", "XXZ"), ("⟨X⟩", "⟨Z⟩")):
    print(f"{title}: {run.metadata['method']}, step error {run.metadata['step_error']:.0e}")
    mesh = ax.pcolormesh(range(len(run.evs)), run.times, run.evs.T, cmap="RdBu_r", vmin=-1, vmax=1)
    figure.colorbar(mesh, ax=ax, label=label)
    ax.set(xlabel="site", ylabel="time", title=title)
figure.savefig("interacting_qubits.png")
assert exact.metadata["step_error"] == 0 < stepped.metadata["step_error"] < 1e-4

# The price of 100 sites of the XXZ chain on a device.
circuit = QuantumCircuit(100)
circuit.x(range(0, 100, 2))
circuit.append(LindbladEvolution(models.xxz_chain(100, 0.5, 0.5, loss=0.2), 2.0), range(100))
print(KrausSeriesEstimator(SamplerV2()).plan([(circuit, each_site("Z", 100))], precision=0.05))
