"""The damped oscillator under a device's noise, raw and mitigated."""

import numpy as np
from matplotlib import pyplot
from qiskit.transpiler import generate_preset_pass_manager
from qiskit_aer.primitives import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_kraus_series import KrausSeriesEstimator, models, simulate

backend = FakeManilaV2()
sampler = SamplerV2.from_backend(backend, seed=1)
pass_manager = generate_preset_pass_manager(2, backend, seed_transpiler=1)

system = models.damped_oscillator(num_qubits=2, frequency=2.0, rate=0.4)
number, times = np.diag([0, 1, 2, 3]), np.linspace(0, 5, 8)
ax = pyplot.subplots(figsize=(6, 3.8), layout="constrained")[1]

errors = {}
for name, mitigate in [("raw", False), ("mitigated", True)]:
    estimator = KrausSeriesEstimator(sampler, pass_manager=pass_manager, mitigate=mitigate)
    trajectory = simulate(system, "11", times, {name: number}, estimator=estimator, precision=0.01)
    errors[name] = np.abs(trajectory.evs - 3 * np.exp(-0.4 * times)).mean()
    print(f"{name}: mean error {errors[name]:.3f}, {trajectory.metadata['shots']:,} shots")
    trajectory.plot(ax=ax, reference=(lambda t: 3 * np.exp(-0.4 * t)) if mitigate else None)

ax.figure.savefig("noisy_device.png")
assert errors["mitigated"] < errors["raw"]
