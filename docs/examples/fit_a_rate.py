"""Fit a rate and a Rabi frequency to noisy data."""

import numpy as np
import qutip
from matplotlib import pyplot
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from scipy.optimize import curve_fit

from qiskit_kraus_series import KrausSeriesEstimator, LindbladEvolution, LindbladSystem

# Stand-in for a measurement: a frequency of 3 and a rate of 0.4, with noise.
sm, x, times = qutip.destroy(2), qutip.sigmax(), np.linspace(0, 8, 40)
solved = qutip.mesolve(1.5 * x, qutip.basis(2, 0), times, [0.4**0.5 * sm], e_ops=qutip.sigmaz())
data = np.random.default_rng(1).normal(solved.expect[0], 0.03)

rabi, rate, t = Parameter("rabi"), Parameter("rate"), Parameter("t")
circuit = QuantumCircuit(1)
circuit.append(LindbladEvolution(LindbladSystem([[x, rabi / 2]], [sm], [rate]), t), [0])
estimator = KrausSeriesEstimator()


def pubs(times, guess):
    return [(circuit, "Z", {(rabi, rate, t): [[*guess, time] for time in times]})]


def model(times, *guess):
    return estimator.run(pubs(times, guess)).result()[0].data.evs


def jacobian(times, *guess):
    # The last axis follows circuit.parameters, which are sorted by name: rabi, rate, t.
    return estimator.gradient(pubs(times, guess)).result()[0].data.evs[:, :2]


options = {"jac": jacobian, "bounds": (0, np.inf), "ftol": 1e-2}
best, covariance = curve_fit(model, times, data, p0=[2.9, 0.6], **options)
errors = np.sqrt(covariance.diagonal())
print(f"rabi = {best[0]:.3f} ± {errors[0]:.3f}, rate = {best[1]:.3f} ± {errors[1]:.3f}")
assert (np.abs(best - [3, 0.4]) < 3 * errors).all()

ax, fine = pyplot.subplots(figsize=(6, 3.5), layout="constrained")[1], np.linspace(0, 8, 200)
ax.errorbar(times, data, 0.03, fmt="o", ms=3, label="data")
ax.plot(fine, model(fine, *best), label="fit")
ax.set(xlabel="time", ylabel="⟨Z⟩")
ax.legend()
ax.figure.savefig("fit_a_rate.png")
