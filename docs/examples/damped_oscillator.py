"""A 3-qubit damped oscillator over 50 times, against the analytic answer."""

import numpy as np

from qiskit_kraus_series import models, simulate

frequency, rate = 2.0, 0.4
system = models.damped_oscillator(num_qubits=3, frequency=frequency, rate=rate)
a = np.diag(np.sqrt(np.arange(1, 8)), 1)
observables = {"n": a.T @ a, "x": (a + a.T) / np.sqrt(2)}
state = np.ones(8) / np.sqrt(8)
times = np.linspace(0, 8, 50)

trajectory = simulate(system, state, times, observables)


def analytic(t):
    n, x = (state @ op @ state for op in observables.values())
    return [n * np.exp(-rate * t), x * np.exp(-rate * t / 2) * np.cos(frequency * t)]


error = np.abs(trajectory.evs - analytic(times)).max()
print("method:", trajectory.metadata["method"])
print("circuits:", trajectory.metadata["num_circuits"])
print(f"largest error against the analytic answer: {error:.1e}")
assert error < 1e-6

trajectory.plot(reference=analytic).figure.savefig("damped_oscillator.png")
print("saved damped_oscillator.png")
