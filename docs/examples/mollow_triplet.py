"""The spectrum and the antibunching of a strongly driven atom."""

import numpy as np
import qutip
from matplotlib import pyplot
from qiskit.primitives import StatevectorSampler

from qiskit_kraus_series import LindbladSystem, correlation, spectrum

rabi, sm = 8.0, qutip.destroy(2)
H, c_ops = rabi / 2 * (sm + sm.dag()), [sm]
system, frequencies = LindbladSystem(H, c_ops), np.linspace(-14, 14, 280)

exact = spectrum(system, frequencies, sm.dag(), sm)
expected = qutip.spectrum(H, frequencies, c_ops, sm.dag(), sm)
print(f"{exact.metadata['times_run']} delays, off by {np.abs(exact.values - expected).max():.0e}")
assert np.allclose(exact.values, expected)

sampler = StatevectorSampler(seed=1)
measured = spectrum(system, frequencies, sm.dag(), sm, estimator=sampler, precision=0.1)
print(f"{measured.metadata['shots']:,} shots, to within {measured.stds.max():.2f}")

# With no state, the correlation is that of the steady one.
delays, excited = np.linspace(0, 6, 1000), sm.dag() * sm
pairs = correlation(system, None, delays, excited, sm, left=sm.dag()).evs[0].real
g2 = pairs / correlation(system, None, 0, sm.dag(), sm).evs.real.item() ** 2
assert abs(g2[0]) < 1e-6

figure, (left, right) = pyplot.subplots(1, 2, figsize=(9, 3.3), layout="constrained")
measured.plot(reference=expected, ax=left)
right.plot(delays, g2)
right.set(xlabel="delay τ", ylabel="g²(τ)")
figure.savefig("mollow_triplet.png")
