"""Look at a series before running it."""

from matplotlib import pyplot

from qiskit_kraus_series import KrausSeriesEvolution, LindbladEvolution, models
from qiskit_kraus_series.visualization import plot_truncation, plot_weights

system = models.damped_oscillator(num_qubits=3, frequency=2.0, rate=0.4)
print(system.analyze())

evolution = LindbladEvolution(system, 1.3)
series = KrausSeriesEvolution().synthesize(evolution)
print(series)
assert len(series) == 8

figure, axes = pyplot.subplots(1, 2, figsize=(9, 3.3), layout="constrained")
plot_weights(series, ax=axes[0])
plot_truncation(evolution, range(40), ax=axes[1])
figure.savefig("inspect_series.png")
