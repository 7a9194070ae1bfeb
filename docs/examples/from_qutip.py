"""A Jaynes-Cummings model, solved by QuTiP and by circuits."""

import numpy as np
import qutip

from qiskit_kraus_series import LindbladSystem, simulate

a = qutip.tensor(qutip.destroy(3), qutip.qeye(2))
sm = qutip.tensor(qutip.qeye(3), qutip.destroy(2))
H = a.dag() * a + sm.dag() * sm + 0.5 * (a.dag() * sm + a * sm.dag())
c_ops = [np.sqrt(0.2) * a, np.sqrt(0.05) * sm]
psi0 = qutip.tensor(qutip.coherent(3, 0.5), qutip.basis(2, 1))
times, e_ops = np.linspace(0, 10, 11), [a, sm.dag() * sm]

system = LindbladSystem(H, c_ops)
print(system.analyze())
trajectory = simulate(system, psi0, times, e_ops)

options = {"atol": 1e-10, "rtol": 1e-9}
expected = qutip.mesolve(H, psi0, times, c_ops, e_ops=e_ops, options=options).expect
assert np.allclose(trajectory.evs, expected, atol=1e-6)

# The last tensor factor, the atom, is qubit 0: the rightmost letter of a label.
z = simulate(system, psi0, times, "IIZ").evs[0]
assert np.allclose(z, 1 - 2 * expected[1], atol=1e-6)
