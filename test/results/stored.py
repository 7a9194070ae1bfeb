"""One object of each kind that a user can pickle, made through the public names alone.

``fixtures/version-4-objects.pickle.gz`` holds what ``pickled_objects`` gave on the release with
format version 4. Its pickles name the functions of time below, so those must stay in this module.
"""

import pickle
import warnings

import numpy as np
import qutip
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp, SuperOp
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_ibm_runtime import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from scipy.interpolate import CubicSpline

import qiskit_kraus_series as package
from qiskit_kraus_series import (
    KrausSeriesEstimator,
    KrausSeriesEvolution,
    KrausSeriesPlan,
    KrausSeriesSampler,
    LindbladEvolution,
    LindbladSystem,
    models,
)

from ..cases import A2, A3, BEYOND, CLOSED_FORM
from ..oracle import X, Y, Z, channel, liouvillian

TIMES = np.linspace(0, 1, 6)


def pulse(t):
    return 0.5 + 0.3 * np.sin(2 * t)


def pulse_with_args(t, args):
    return np.cos(args.get("w", 1.0) * t)


def turning(t):
    return np.exp(1j * t)


def turning_back(t):
    return np.exp(-1j * t)


def hamiltonian_at(t):
    return np.cos(t) * X + 0.3 * Z


def generator_at(t):
    return liouvillian(hamiltonian_at(t), [A2], [pulse(t)])


def ohmic(w):
    return 0.02 * w * np.exp(-w / 3)


def commutator(operator):
    return -1j * (qutip.spre(operator) - qutip.spost(operator))


def systems():
    """A system for each way to give one."""
    g, x, lower = Parameter("g"), qutip.sigmax(), qutip.destroy(2)
    closed, lossy = qutip.liouvillian(x), qutip.lindblad_dissipator(lower)
    qutrit = qutip.destroy(3) & qutip.qeye(2)
    atom = qutip.qeye(3) & lower
    maps = [SuperOp(channel(X, [A2], [0.4], t)) for t in TIMES]
    of_generator = LindbladSystem.from_liouvillian
    return {
        "matrices": LindbladSystem(X, [A2], 0.4, hbar=2.0),
        "three levels": LindbladSystem(A3 + A3.T, [A3], 0.4),
        "tensors": LindbladSystem(qutrit.dag() * atom + atom.dag() * qutrit, [qutrit, atom], 0.3),
        "Pauli strings": models.xxz_chain(3, 1.0, 0.5, loss=0.2, dephasing=0.1),
        "rate matrix": LindbladSystem(X, [A2, Z], [[0.4, 0.1j], [-0.1j, 0.2]]),
        "negative rate": LindbladSystem(None, [X, Z], [0.3, -0.1], allow_negative_rates=True),
        "parameters": LindbladSystem([Z, [X, 2 * g]], [A2], [g**2]),
        "parameters in Pauli strings": LindbladSystem(SparsePauliOp(["X"], np.array([g])), [A2]),
        "functions": LindbladSystem([Z, [X, pulse]], [[A2, np.cos]], [pulse]),
        "function with args": LindbladSystem([Z, [X, pulse_with_args]], [A2]),
        "operator function": LindbladSystem(hamiltonian_at, [A2], 0.4),
        "QobjEvo": LindbladSystem(qutip.QobjEvo([qutip.sigmaz(), [x, pulse]]), [lower]),
        "samples": LindbladSystem([Z, [X, pulse(TIMES)]], [[A2, pulse(TIMES)]]),
        "QobjEvo of samples": LindbladSystem(
            Z, [qutip.QobjEvo([lower, pulse(TIMES)], tlist=TIMES)]
        ),
        "spline": LindbladSystem([Z, [Y, CubicSpline(TIMES, pulse(TIMES))]], [A2]),
        "varying rate matrix": LindbladSystem(X, [[A2, pulse], Z], [[0.4, 0.1], [0.1, 0.2]]),
        "varying model": models.thermal_oscillator(1, 1.0, pulse, 0.2),
        "varying lifetimes": models.qubit_relaxation([pulse], [0.2]),
        "generator": of_generator(closed + lossy),
        "generator terms": of_generator([closed, [lossy, pulse]]),
        "generator with parameters": of_generator([closed, [lossy, g]]),
        "generator with samples": of_generator([closed, [lossy, pulse(TIMES)]]),
        "generator of conjugate terms": of_generator(
            [
                lossy,
                [commutator(lower), turning],
                [commutator(lower.dag()), turning_back],
            ]
        ),
        "generator function": of_generator(generator_at),
        "maps": LindbladSystem.from_channels(TIMES, maps),
        "exponential bath": LindbladSystem(
            X, baths=[(qutip.ExponentialBosonicEnvironment([0.05], [1.0], [0.01], [1.0]), Z)]
        ),
        "Drude-Lorentz bath": LindbladSystem(
            X, baths=[(qutip.DrudeLorentzEnvironment(1.0, 0.02, 1.0), Z)]
        ),
        "bath by its spectral density": LindbladSystem(
            X, baths=[(qutip.BosonicEnvironment.from_spectral_density(ohmic, wMax=40, T=1.0), Z)]
        ),
    }


def populations(system):
    """The population of the first level over ``TIMES``, with every parameter at 0.7."""
    system = system.assign_parameters([0.7] * len(system.parameters))
    level = np.eye(np.prod(system.dims))
    return package.simulate(system, level[1], TIMES, np.diag(level[0])).evs[0]


def series():
    """A series for each kind of factor."""
    chain = models.xxz_chain(3, 1.0, 0.5, loss=0.2)
    cases = {
        "ladder": (LindbladSystem(*CLOSED_FORM["oscillator"]), {}),
        "dense": (LindbladSystem(*BEYOND["driven qubit"]), {}),
        "unfused": (LindbladSystem(*CLOSED_FORM["three levels"]), {"method": "series"}),
        "weight one": (LindbladSystem(*BEYOND["thermal"]), {"dilation": "stinespring"}),
        "charge": (models.thermal_oscillator(1, 1.0, 0.3, 0.2), {}),
        "Pauli channel": (LindbladSystem("ZZ", ["ZI", "XX"], [0.1, 0.2]), {}),
        "Pauli coins": (LindbladSystem("ZZ", ["ZI"], [0.1]), {"dilation": "stinespring"}),
        "steps": (chain, {"method": "steps", "steps": (1, 2)}),
    }
    return {
        name: KrausSeriesEvolution(**settings).synthesize(LindbladEvolution(system, 0.7))
        for name, (system, settings) in cases.items()
    }


def evolved(system, **settings):
    circuit = QuantumCircuit(system.num_qubits)
    circuit.x(0)
    evolution = LindbladEvolution(system, 0.7, synthesis=KrausSeriesEvolution(**settings))
    circuit.append(evolution, circuit.qubits)
    return circuit


def plans(folder):
    qubit, chain = evolved(LindbladSystem(X, [A2], 0.4)), models.xxz_chain(3, 1.0, 0.5, loss=0.2)
    on_device = KrausSeriesEstimator(SamplerV2(FakeManilaV2()), mitigate="zne", seed=1)
    sampled = evolved(chain, method="steps", steps=1)
    found = {
        "exact": KrausSeriesEstimator().plan([(qubit, "Z")]),
        "of a job": KrausSeriesEstimator().run([(qubit, "Z")]).plan,
        "samples": KrausSeriesSampler(seed=1).plan([qubit.measure_all(inplace=False)], shots=50),
        "sampled jumps": on_device.plan([(sampled, "IZI")], precision=0.5),
        "interpolated": package.simulate(
            LindbladSystem(X, [A2]),
            "1",
            np.linspace(0, 1, 30),
            ["Z"],
            estimator=KrausSeriesEstimator(AerSampler(), mitigate=True),
            precision=0.1,
            interpolate=True,
            dry_run=True,
        ),
    }
    found["exact"].save(folder / "plan")
    return found | {"loaded": KrausSeriesPlan.load(folder / "plan")}


def others():
    """Objects whose ``repr`` shows what they hold."""
    system = LindbladSystem(X, [A2], 0.4)
    return {
        "trajectory": package.simulate(system, "1", TIMES, {"z": Z, "lowering": A2}),
        "states": package.simulate(system, "1", TIMES),
        "correlation": package.correlation(system, "1", TIMES, A2.T, A2),
        "spectrum": package.spectrum(system, np.linspace(-3, 3, 5), A2.T, A2),
        "analysis": system.analyze(),
        "settings": KrausSeriesEvolution(method="steps", steps=(2, 4)),
        "circuit": evolved(system).data[1].operation,
        "phases": package.DiagonalPhaseGate([0.0, 0.3]),
        "contraction": package.DiagonalContractionGate([1.0, 0.3]),
        "subtraction": package.SubtractGate(2, 1),
        "estimator": KrausSeriesEstimator(AerSampler(), mitigate=True, seed=3),
        "sampler": KrausSeriesSampler(seed=3),
        "error": package.KrausSeriesError("refused"),
    }


def pickled_objects(folder):
    """By kind and name, the pickle of each object, beside what it gave when it was stored."""
    warnings.simplefilter("ignore")
    passes = [package.DecomposeDiagonalGates(), package.DecomposeSubtractGates()]
    return {
        "systems": {n: (pickle.dumps(s), populations(s).tolist()) for n, s in systems().items()},
        "series": {n: (pickle.dumps(s), repr(s)) for n, s in series().items()},
        "plans": {
            n: (pickle.dumps(p), (p.num_circuits, p.shots)) for n, p in plans(folder).items()
        },
        "others": {n: (pickle.dumps(o), repr(o)) for n, o in others().items()},
        "passes": pickle.dumps(passes),
    }
