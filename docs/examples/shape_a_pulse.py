"""Shape two pulses that move an atom from level 0 to level 2, past a level that loses it."""

import numpy as np
import qutip
from matplotlib import pyplot
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit_algorithms.optimizers import L_BFGS_B

from qiskit_kraus_series import KrausSeriesEstimator, LindbladEvolution, LindbladSystem

start, lossy, end, lost = (qutip.basis(4, n) for n in range(4))
couplings = [level * lossy.dag() + lossy * level.dag() for level in (start, end)]
loss, segments, duration = 2**0.5 * lost * lossy.dag(), 5, 4.0

pump, stokes = ParameterVector("pump", segments), ParameterVector("stokes", segments)
circuit = QuantumCircuit(2)
for amplitudes in zip(pump, stokes):
    system = LindbladSystem([list(term) for term in zip(couplings, amplitudes)], [loss])
    circuit.append(LindbladEvolution(system, duration / segments), [0, 1])
missed = system.observable(qutip.qeye(4) - end.proj())
estimator, history = KrausSeriesEstimator(), []


def cost(x):
    history.append(float(estimator.run([(circuit, missed, x)]).result()[0].data.evs))
    return history[-1]


def slopes(x):
    return estimator.gradient([(circuit, missed, x)]).result()[0].data.evs


flat, bounds = np.ones(2 * segments), [(0, 3)] * (2 * segments)
best = L_BFGS_B(maxiter=7).minimize(cost, flat, jac=slopes, bounds=bounds)
print(f"transferred: {1 - history[0]:.3f} by flat pulses, {1 - best.fun:.3f} by shaped ones")

state, pulses = start.proj(), best.x.reshape(2, segments)
for first, second in pulses.T:
    H = first * couplings[0] + second * couplings[1]
    state = qutip.propagator(H, duration / segments, [loss])(state)
assert np.isclose(qutip.expect(end.proj(), state), 1 - best.fun, atol=1e-5)
assert best.fun < history[0] / 3

left, right = pyplot.subplots(1, 2, figsize=(8, 3.2), layout="constrained")[1]
for pulse, label in zip(pulses, ["pump, 0 ↔ 1", "Stokes, 1 ↔ 2"]):
    left.stairs(pulse, np.linspace(0, duration, segments + 1), label=label, linewidth=2)
left.set(xlabel="time", ylabel="amplitude", ylim=(0, 4))
left.legend(ncols=2, loc="upper center")
right.plot(1 - np.array(history), "o-")
right.set(xlabel="evaluation", ylabel="population of level 2", ylim=(0, 1))
left.figure.savefig("shape_a_pulse.png")
