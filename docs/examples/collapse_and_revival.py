"""An atom in a coherent field: its Rabi oscillations collapse, and later revive."""

import numpy as np
import qutip
from matplotlib import pyplot

from qiskit_kraus_series import LindbladSystem, simulate

levels = 24
a = qutip.tensor(qutip.destroy(levels), qutip.qeye(2))
sm = qutip.tensor(qutip.qeye(levels), qutip.destroy(2))
H = a.dag() * sm + a * sm.dag()  # On resonance, in the rotating frame; the coupling is 1.
psi0 = qutip.tensor(qutip.coherent(levels, np.sqrt(8)), qutip.basis(2, 1))
times, excited = np.linspace(0, 28, 240), sm.dag() * sm

ax = pyplot.subplots(figsize=(8, 3.5), layout="constrained")[1]
for kappa in (0.001, 0.02):
    c_ops = [np.sqrt(kappa) * a]
    trajectory = simulate(LindbladSystem(H, c_ops), psi0, times, {f"κ = {kappa}": excited})
    trajectory.plot(ax=ax)

    options = {"atol": 1e-10, "rtol": 1e-9}
    expected = qutip.mesolve(H, psi0, times, c_ops, e_ops=[excited], options=options).expect
    assert np.allclose(trajectory.evs, expected, atol=1e-6)

print(trajectory.metadata["route"])
ax.set(ylabel="excited population")
ax.figure.savefig("collapse_and_revival.png")
