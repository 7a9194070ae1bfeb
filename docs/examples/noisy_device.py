"""The damped oscillator under a device's noise: raw, mitigated and extrapolated."""

import numpy as np
from matplotlib import pyplot
from qiskit.transpiler import generate_preset_pass_manager
from qiskit_aer.primitives import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_kraus_series import KrausSeriesEstimator, models, simulate

backend = FakeManilaV2()
sampler = SamplerV2.from_backend(backend, seed=1)
# Aer relaxes a waiting qubit only in a scheduled circuit.
pass_manager = generate_preset_pass_manager(2, backend, scheduling_method="alap", seed_transpiler=1)

system = models.damped_oscillator(num_qubits=2, frequency=2.0, rate=0.4)
a, times = np.diag(np.sqrt([1, 2, 3]), 1), np.linspace(0, 3.2, 9)
position = (a + a.T) / np.sqrt(2)
exact = position.sum() / 4 * np.exp(-0.2 * times) * np.cos(2 * times)

figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
errors = []
for mitigate in (False, True, "zne"):
    estimator = KrausSeriesEstimator(sampler, pass_manager=pass_manager, mitigate=mitigate)
    observables = {f"mitigate={mitigate!r}": position}
    run = simulate(system, "++", times, observables, estimator=estimator, precision=0.01)
    run.plot(ax=left)

    miss, std = run.evs[0] - exact, run.stds[0]
    right.plot(times, miss, "o-", ms=4)
    right.fill_between(times, miss - std, miss + std, alpha=0.25)
    errors.append(np.sqrt(np.mean(miss**2)))
    print(f"mitigate={mitigate!r}: rms error {errors[-1]:.3f}, {run.metadata['shots']:,} shots")

left.set(ylabel="⟨x⟩")
right.axhline(0, color="k", lw=1)
right.set(xlabel="time", ylabel="⟨x⟩ minus exact, ± stds")
figure.savefig("noisy_device.png")
assert errors == sorted(errors, reverse=True)
