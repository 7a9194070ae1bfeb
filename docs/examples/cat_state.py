"""A cat state loses its fringes long before its photons."""

import numpy as np
from matplotlib import pyplot
from scipy.special import factorial

from qiskit_kraus_series import models, simulate
from qiskit_kraus_series.visualization import plot_populations, plot_wigner

system = models.damped_oscillator(num_qubits=4, frequency=0.0, rate=0.2)
n = np.arange(16)
cat = 2.0**n * (n % 2 == 0) / np.sqrt(factorial(n))
cat /= np.linalg.norm(cat)

# Without observables, simulate reconstructs the state at each time.
trajectory = simulate(system, cat, [0.0, 0.5, 1.0, 1.5, 2.0, 2.5])

figure, axes = pyplot.subplots(1, 3, figsize=(12, 3.3), layout="constrained")
for ax, index in zip(axes, (0, 3)):
    plot_wigner(trajectory.states[index], extent=5, ax=ax)
    ax.set_title(f"t = {trajectory.times[index]}")
plot_populations(trajectory, ax=axes[2])
figure.savefig("cat_state.png")

populations = trajectory.states[-1].probabilities()
print(f"photons: {populations @ n:.2f}, parity: {populations @ (-1) ** n:.2f}")
assert np.isclose(populations @ n, cat**2 @ n * np.exp(-0.5))
