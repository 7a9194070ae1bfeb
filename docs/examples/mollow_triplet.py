"""The spectrum of a strongly driven atom, from its two-time correlation."""

import numpy as np
import qutip
from matplotlib import pyplot

from qiskit_kraus_series import LindbladSystem, correlation, simulate

rabi, sm = 8.0, qutip.destroy(2)
H, c_ops = rabi / 2 * (sm + sm.dag()), [sm]
system, delays = LindbladSystem(H, c_ops), np.linspace(0, 20, 1001)

steady = simulate(system, "0", np.inf, sm).evs.item()
trajectory = correlation(system, "0", delays, sm.dag(), sm, wait=np.inf)

# What is left at long delays is the elastic line, a spike at the drive's frequency.
inelastic = trajectory.evs[0] - abs(steady) ** 2
frequencies = np.linspace(-14, 14, 280)
spectrum = 2 * np.trapezoid(np.exp(-1j * np.outer(frequencies, delays)) * inelastic, delays).real

expected = qutip.spectrum(H, frequencies, c_ops, sm.dag(), sm)
print(f"largest difference from qutip.spectrum: {np.abs(spectrum - expected).max():.0e}")
assert np.allclose(spectrum, expected, atol=1e-3)

figure, (left, right) = pyplot.subplots(1, 2, figsize=(9, 3.3), layout="constrained")
left.plot(delays, trajectory.evs[0].real)
left.set(xlabel="delay τ", ylabel="Re ⟨σ⁺(τ) σ⁻(0)⟩", xlim=(0, 8))
right.plot(frequencies, spectrum, label="circuits")
right.plot(frequencies, expected, "k--", lw=1, label="qutip.spectrum")
right.set(xlabel="frequency from the drive's", ylabel="spectrum")
right.legend()
figure.savefig("mollow_triplet.png")
