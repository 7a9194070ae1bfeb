"""Master equations as QuTiP's users type them: (H, c_ops, state, times, e_ops)."""

from itertools import pairwise

import numpy as np
from qutip import basis, coherent, destroy, mesolve, qeye, sigmax, sigmay, sigmaz, tensor

TAU = 2 * np.pi


def modes(*levels):
    return [
        tensor([destroy(n) if k == j else qeye(n) for k, n in enumerate(levels)])
        for j in range(len(levels))
    ]


def fock(levels, numbers):
    return tensor([basis(n, k) for n, k in zip(levels, numbers)])


def jaynes_cummings(levels, count, alpha=0.0, occupation=0.0):
    a, sm = modes(levels, 2)
    h = TAU * (a.dag() * a + sm.dag() * sm + 0.05 * (a.dag() * sm + a * sm.dag()))
    c_ops = [
        np.sqrt(0.005 * (1 + occupation)) * a,
        np.sqrt(0.005 * occupation) * a.dag(),
        np.sqrt(0.05) * sm,
    ]
    state = tensor(coherent(levels, alpha), basis(2, 1))
    return h, c_ops, state, np.linspace(0, 60 if alpha else 25, count), [a.dag() * a, sm.dag() * sm]


def driven_cavity(levels, count):
    a, sm = modes(levels, 2)
    h = 0.3 * a.dag() * a + a.dag() * sm + a * sm.dag() + 0.6 * (a + a.dag())
    return (
        h,
        [0.7 * a, 0.4 * sm],
        fock([levels, 2], [0, 0]),
        np.linspace(0, 10, count),
        [a.dag() * a, a],
    )


def driven_kerr(levels, count):
    a = destroy(levels)
    h = -0.5 * a.dag() * a + 0.1 * a.dag() ** 2 * a**2 + 0.8 * (a + a.dag())
    return h, [0.6 * a], basis(levels, 0), np.linspace(0, 10, count), [a.dag() * a, a]


def thermal_kerr(levels, count):
    a = destroy(levels)
    h = a.dag() * a + 0.05 * a.dag() ** 2 * a**2
    return h, [0.8 * a, 0.6 * a.dag()], basis(levels, 5), np.linspace(0, 5, count), [a.dag() * a]


def two_photon(levels, count):
    a = destroy(levels)
    h = 1j * (a.dag() ** 2 - a**2)
    return (
        h,
        [0.7 * a**2, 0.2 * a],
        basis(levels, 0),
        np.linspace(0, 5, count),
        [a.dag() * a, a * a],
    )


def transmons(count):
    a, b = modes(3, 3)
    h = sum(TAU * (w * c.dag() * c - 0.15 * c.dag() ** 2 * c**2) for w, c in ((5.0, a), (5.1, b)))
    h += TAU * 0.05 * (a + a.dag()) * (b + b.dag())
    return (
        h,
        [0.1 * a, 0.1 * b],
        fock([3, 3], [1, 1]),
        np.linspace(0, 40, count),
        [a.dag() * a, b.dag() * b],
    )


def bose_hubbard(count, levels=(3, 3, 3), numbers=(2, 1, 2)):
    sites = modes(*levels)
    h = sum(-(a.dag() * b + b.dag() * a) for a, b in pairwise(sites))
    h += sum(a.dag() ** 2 * a**2 for a in sites)
    return (
        h,
        [0.3 * a for a in sites],
        fock(levels, numbers),
        np.linspace(0, 10, count),
        [a.dag() * a for a in sites],
    )


def heisenberg(size, count):
    x, y, z = (
        [tensor([op if k == j else qeye(2) for k in range(size)]) for j in range(size)]
        for op in (sigmax(), sigmay(), sigmaz())
    )
    h = (
        -0.5
        * TAU
        * (sum(z) + 0.1 * sum(s[j] * s[j + 1] for s in (x, y, z) for j in range(size - 1)))
    )
    state = fock([2] * size, [j % 2 for j in range(size)]) + fock(
        [2] * size, [1] + [0] * (size - 1)
    )
    return h, [0.1 * op for op in z], state.unit(), np.linspace(0, 50, count), z


def driven_qubit(count):
    return (
        TAU * 0.1 * sigmax(),
        [0.2 * destroy(2)],
        basis(2, 0),
        np.linspace(0, 100, count),
        [sigmaz(), sigmay()],
    )


def laser(levels, count):
    a, sm = modes(levels, 2)
    h = TAU * (a.dag() * a + sm.dag() * sm + 0.05 * (a.dag() * sm + a * sm.dag()))
    c_ops = [np.sqrt(0.04) * a, np.sqrt(0.35) * sm.dag()]
    return (
        h,
        c_ops,
        fock([levels, 2], [0, 0]),
        np.linspace(0, 150, count),
        [a.dag() * a, sm.dag() * sm],
    )


def optomechanics(count):
    a, b = modes(4, 12)
    h = 0.43 * a.dag() * a + b.dag() * b + 0.1 * (a + a.dag()) - 0.25 * a.dag() * a * (b + b.dag())
    return (
        h,
        [np.sqrt(0.3) * a, np.sqrt(0.02) * b],
        fock([4, 12], [0, 0]),
        np.linspace(0, 30, count),
        [a.dag() * a, b.dag() * b],
    )


def solved(h, c_ops, state, times, e_ops):
    options = {"atol": 1e-12, "rtol": 1e-10, "nsteps": 10**7}
    return np.array(mesolve(h, state, times, c_ops, e_ops=e_ops, options=options).expect)
