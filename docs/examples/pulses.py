"""Two overlapping pulses move an atom from level 0 to level 2, past a level that decays."""

import numpy as np
import qutip

from qiskit_kraus_series import LindbladSystem, simulate

start, lossy, end = (qutip.basis(3, n) for n in range(3))
H = [
    [start * lossy.dag() + lossy * start.dag(), lambda t: 6 * np.exp(-(((t - 1.5) / 2.5) ** 2))],
    [end * lossy.dag() + lossy * end.dag(), lambda t: 6 * np.exp(-(((t + 1.5) / 2.5) ** 2))],
]
c_ops, times = [start * lossy.dag()], np.linspace(-6, 6, 60)
e_ops = {f"level {n}": qutip.fock_dm(3, n) for n in range(3)}

trajectory = simulate(LindbladSystem(H, c_ops), start, times, e_ops, start=times[0])
print(f"transferred: {trajectory.evs[2, -1]:.4f}")
print(f"estimated error of the integration: {trajectory.metadata['integration_error']:.0e}")

options = {"atol": 1e-11, "rtol": 1e-10}
expected = qutip.mesolve(H, start, times, c_ops, e_ops=e_ops, options=options).expect
assert np.allclose(trajectory.evs, expected, atol=1e-6)
trajectory.plot().figure.savefig("pulses.png")
