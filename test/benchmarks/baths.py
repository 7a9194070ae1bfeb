"""Baths with memory: errors against QuTiP's converged hierarchy, and what the maps cost."""

import time

import numpy as np
import qutip
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp
from qiskit_ibm_runtime.fake_provider import FakeBoston

from qiskit_kraus_series import (
    KrausSeriesEstimator,
    KrausSeriesEvolution,
    LindbladSystem,
    simulate,
)

from ..baths import (
    DRUDE,
    OHMIC,
    PAULIS,
    SPIN,
    UNDERDAMPED,
    UP,
    X,
    Z,
    by_hierarchy,
    dephased,
    evolving,
)
from .scheduled import ScheduledSampler

SITE = qutip.DrudeLorentzEnvironment(T=2, lam=0.2, gamma=0.53)
STRONG = qutip.DrudeLorentzEnvironment(T=0.5, lam=1, gamma=0.5)
COLD = qutip.DrudeLorentzEnvironment(T=0.02, lam=0.1, gamma=0.5)
MODELS = {
    "Drude-Lorentz": (SPIN, [(DRUDE, Z)], 50, {"terms": 4, "depth": 7}),
    "underdamped": (SPIN, [(UNDERDAMPED, Z)], 50, {"terms": 1, "depth": 22}),
    "Ohmic": (Z + X, [(OHMIC, Z)], 20, {"terms": 8, "depth": 4}),
    "exciton dimer": (
        0.5 * Z + X,
        [(SITE, UP.proj()), (SITE, 1 - UP.proj())],
        20,
        {"terms": 2, "depth": 8},
    ),
    "Drude-Lorentz, λ = 1": (SPIN, [(STRONG, Z)], 30, {"terms": 3, "depth": 13}),
    "Drude-Lorentz, T = 0.02": (SPIN, [(COLD, Z)], 30, {"terms": 15, "depth": 4}),
}
"""The Hamiltonian, the baths, the last time, and the size of the reference's hierarchy."""

FMO = np.array(
    [
        [200, -87.7, 5.5, -5.9, 6.7, -13.7, -9.9],
        [-87.7, 320, 30.8, 8.2, 0.7, 11.8, 4.3],
        [5.5, 30.8, 0, -53.5, -2.2, -9.6, 6.0],
        [-5.9, 8.2, -53.5, 110, -70.7, -17.0, -63.3],
        [6.7, 0.7, -2.2, -70.7, 270, 81.1, -1.3],
        [-13.7, 11.8, -9.6, -17.0, 81.1, 420, 39.7],
        [-9.9, 4.3, 6.0, -63.3, -1.3, 39.7, 230],
    ]
)
"""In 1/cm."""
PER_PICOSECOND, PER_KELVIN = 0.18837, 0.69503
"""The angular frequency of 1/cm, and Boltzmann's constant in 1/cm."""


def _row(name, system, state, times, observables, expected, **options):
    start = time.process_time()
    trajectory = simulate(system, state, times, observables, **options)
    return {
        "model": name,
        "to t": f"{times[-1]:g}",
        "seconds": time.process_time() - start,
        "error": f"{np.abs(trajectory.evs - expected).max():.0e}",
        "bath_error": f"{trajectory.metadata['bath_error']:.0e}",
    }


def exact():
    """The default Estimator at 101 times, with the worst error in X, Y or Z."""
    for name, (hamiltonian, baths, end, sizes) in MODELS.items():
        times = np.linspace(0, end, 101)
        expected = by_hierarchy(hamiltonian, baths, UP, times, PAULIS, **sizes)
        yield _row(name, LindbladSystem(hamiltonian, baths=baths), UP, times, PAULIS, expected)
    times, system = np.linspace(0, 20, 101), LindbladSystem(None, baths=[(OHMIC, Z)])
    yield _row("Ohmic dephasing", system, "+", times, X, dephased(OHMIC, times))
    for size in (10, 100):
        yield _independent(size)


def _independent(size):
    """Every qubit has another field, so no two share a map."""

    def on(letter, qubit):
        return SparsePauliOp.from_sparse_list([(letter, [qubit], 1)], size)

    fields, times = np.linspace(0.4, 0.8, size), np.linspace(0, 10, 11)
    hamiltonian = SparsePauliOp.sum([field * on("X", k) for k, field in enumerate(fields)])
    read = [on("Z", k) for k in range(size)]
    system = LindbladSystem(hamiltonian, baths=[(DRUDE, coupling) for coupling in read])
    expected = [by_hierarchy(f * X, [(DRUDE, Z)], UP, times, [Z], terms=3)[0] for f in fields]
    return _row(f"{size} independent qubits", system, "0" * size, times, read, expected)


def noisy():
    """A population at 26 times on FakeBoston, at precision 0.01 and without mitigation."""
    backend = FakeBoston()
    for name in list(MODELS)[:4]:
        hamiltonian, baths, end, sizes = MODELS[name]
        system, times = LindbladSystem(hamiltonian, baths=baths), np.linspace(0, end, 26)
        estimator = KrausSeriesEstimator(ScheduledSampler(backend, seed=1), seed=1)
        job = estimator.run([(evolving(system, Parameter("t")), "Z", times)], precision=0.01)
        (result,) = job.result()
        (expected,) = by_hierarchy(hamiltonian, baths, UP, times, [Z], **sizes)
        yield {
            "model": name,
            "2q gates": job.plan.two_qubit_gates,
            "shots": f"{result.metadata['shots']:,}",
            "worst error": f"{np.abs(result.data.evs - expected).max() / 2:.3f}",
        }


def fmo():
    """Seven sites at 300 K to 1 ps, with λ = 35/cm and a memory of 50 fs, at tolerance 0.02."""
    environment = qutip.DrudeLorentzEnvironment(
        T=300 * PER_KELVIN * PER_PICOSECOND, lam=35 * PER_PICOSECOND, gamma=1 / 0.05
    )
    hamiltonian, sites = qutip.Qobj(PER_PICOSECOND * FMO), [qutip.fock_dm(7, k) for k in range(7)]
    baths, state = [(environment, site) for site in sites], qutip.basis(7, 0)
    times = np.linspace(0, 1, 21)
    expected = by_hierarchy(hamiltonian, baths, state, times, sites, terms=1, depth=5)
    system, synthesis = (
        LindbladSystem(hamiltonian, baths=baths),
        KrausSeriesEvolution(tolerance=0.02),
    )
    yield _row("FMO", system, state, times, sites, expected, synthesis=synthesis)
