"""A spin in a bath with memory, beside its Markovian approximation."""

import numpy as np
import qutip
from qutip.solver.heom import heomsolve

from qiskit_kraus_series import LindbladSystem, simulate

H, coupling = 0.25 * qutip.sigmaz() + 0.5 * qutip.sigmax(), qutip.sigmaz()
bath = qutip.UnderDampedEnvironment(T=1, lam=0.5, gamma=0.1, w0=1)
up, times = qutip.basis(2, 0), np.linspace(0, 30, 150)

system = LindbladSystem(H, baths=[(bath, coupling)])
with_memory = simulate(system, up, times, {"with memory": up.proj()})
print(f"bath_error: {with_memory.metadata['bath_error']:.0e}")

# Without memory, each transition has a rate: the bath's power spectrum at its frequency.
(low, high), states = H.eigenstates()
lower, upper = (state.proj() for state in states)
decay, dephasing = lower * coupling * upper, lower * coupling * lower + upper * coupling * upper
rates = bath.power_spectrum(np.array([high - low, low - high, 0]))
markovian = LindbladSystem(H, [decay, decay.dag(), dephasing], rates)
without = simulate(markovian, up, times, {"Markovian": up.proj()})
print(f"the Markovian population is off by {np.abs(without.evs - with_memory.evs).max():.2f}")

ax = without.plot(ax=with_memory.plot())
ax.set(ylabel="population of spin up")
ax.figure.savefig("spin_boson.png")

# In QuTiP's own solver, the exponents and the depth are for you to converge.
fit, remainder = bath.approximate("matsubara", Nk=0, compute_delta=True)
generator = qutip.liouvillian(H) + qutip.system_terminator(coupling, remainder)
options = {"progress_bar": False}
expected = heomsolve(
    generator, (fit, coupling), 18, up.proj(), times, e_ops=[up.proj()], options=options
)
assert np.allclose(with_memory.evs, expected.expect, atol=1e-3)
