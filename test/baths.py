"""What systems with baths are compared with: QuTiP's plain hierarchy, and a closed formula."""

import numpy as np
import qutip
from qiskit import QuantumCircuit
from qutip.core.environment import system_terminator
from qutip.solver.heom import HEOMSolver

from qiskit_kraus_series import LindbladEvolution

X, Y, Z = PAULIS = [qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()]
UP = qutip.basis(2, 0)
SPIN = 0.25 * Z + 0.5 * X
DRUDE = qutip.DrudeLorentzEnvironment(T=0.5, lam=0.1, gamma=0.5)
UNDERDAMPED = qutip.UnderDampedEnvironment(T=1, lam=0.5, gamma=0.1, w0=1)
OHMIC = qutip.OhmicEnvironment(T=0.2, alpha=0.1, wc=2, s=1)
ONE_EXPONENT = qutip.ExponentialBosonicEnvironment([0.05], [1.0], [-0.01], [1.0])
"""It needs no fit, and so is the quickest."""


def by_hierarchy(hamiltonian, baths, state, times, observables, *, terms=0, depth=6, jumps=()):
    """By (observable, time), with so many terms in the fit of each bath."""
    generator, fitted = qutip.liouvillian(qutip.QobjEvo(hamiltonian), list(jumps)), []
    for environment, coupling in baths:
        fit, remainder = _fit(environment, terms)
        generator += system_terminator(coupling, remainder)
        fitted.append((fit, coupling))
    options = {"progress_bar": False, "atol": 1e-9, "rtol": 1e-7, "nsteps": 10**7}
    solver = HEOMSolver(generator, fitted, depth, options=options)
    return np.real(solver.run(qutip.ket2dm(state), times, e_ops=observables).expect)


def _fit(environment, terms):
    if isinstance(environment, qutip.ExponentialBosonicEnvironment):
        return environment, 0.0
    if isinstance(environment, qutip.DrudeLorentzEnvironment):
        return environment.approximate("pade", Nk=terms, compute_delta=True)
    if isinstance(environment, qutip.UnderDampedEnvironment):
        return environment.approximate("matsubara", Nk=terms, compute_delta=True)
    half = np.geomspace(1e-2, 40, 400)
    with np.errstate(over="ignore"):
        return environment.approximate("aaa", np.concatenate([-half[::-1], half]), Nmax=terms)[0], 0


def dephased(environment, times, end=1e7):
    """⟨X⟩ from the state +, with no Hamiltonian and the coupling Z."""
    w = np.union1d(np.geomspace(1e-16, end, 10_000), np.linspace(1e-6, min(30, end), 30_000))
    noise = environment.spectral_density(w) / w**2
    if environment.T:
        noise /= np.tanh(w / (2 * environment.T))
    exponents = [np.trapezoid(noise * 2 * np.sin(w * time / 2) ** 2, w) for time in times]
    return np.exp(-4 / np.pi * np.array(exponents))


def evolving(system, *times):
    """A circuit that evolves for each of the times in turn."""
    circuit = QuantumCircuit(system.num_qubits)
    for time in times:
        circuit.append(LindbladEvolution(system, time), circuit.qubits)
    return circuit
