"""Every size limit refuses before it takes the memory it guards."""

import re
import sys
import tempfile
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import psutil
import pytest
import qutip
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import efficient_su2
from qiskit.quantum_info import SparseObservable, SparsePauliOp
from qiskit_aer.primitives import SamplerV2 as AerSampler
from scipy import sparse

from qiskit_kraus_series import (
    KrausSeriesError,
    KrausSeriesEstimator,
    KrausSeriesEvolution,
    KrausSeriesPlan,
    KrausSeriesSampler,
    LindbladEvolution,
    LindbladSystem,
    limits,
    models,
    simulate,
    spectrum,
)

from .cases import BEYOND, CYCLE, N4, jaynes_cummings, random_lindbladian, series_of
from .circuits import oscillator_circuit


def chain(size, jump="I"):
    terms = [("XX", [q, q + 1], 1) for q in range(size - 1)] + [("Z", [0], 1)]
    return LindbladSystem(SparsePauliOp.from_sparse_list(terms, size), "I" * (size - 1) + jump)


def all_to_all(size, letters):
    terms = [(letters, [i, j], 1) for i in range(size) for j in range(i)]
    jumps = models.qubit_relaxation([1.0] * size).jump_operators
    return LindbladSystem(SparsePauliOp.from_sparse_list(terms, size), jumps)


def relaxing(size, time=1.0):
    circuit = QuantumCircuit(size)
    circuit.append(
        LindbladEvolution(
            models.qubit_relaxation([1.0] * size),
            time,
            synthesis=KrausSeriesEvolution(dilation="sz-nagy"),
        ),
        range(size),
    )
    return circuit


def steady_gradient(size):
    circuit = QuantumCircuit(size)
    system = models.damped_oscillator(size, 1.0, Parameter("rate"))
    circuit.append(LindbladEvolution(system, np.inf), range(size))
    KrausSeriesEstimator().gradient([(circuit, "Z" * size, [1.0])])


def scrambling(size):
    ansatz = efficient_su2(size, reps=14, entanglement="pairwise")
    return ansatz.assign_parameters(np.random.default_rng(0).normal(size=ansatz.num_parameters))


def diverging(**lowered):
    """At their own values, these limits take half a minute to reach."""
    with pytest.MonkeyPatch.context() as patch:
        for name, value in lowered.items():
            patch.setattr(limits, name, value)
        simulate(models.xxz_chain(20, 0.5, loss=0.1), "01" * 10, 2, "I" * 9 + "Z" + "I" * 10)


def bathed(environment, levels=2, **lowered):
    with pytest.MonkeyPatch.context() as patch:
        for name, value in lowered.items():
            patch.setattr(limits, name, value)
        system = LindbladSystem(qutip.num(levels), baths=[(environment, qutip.position(levels))])
        simulate(system, qutip.basis(levels, 0), 50, qutip.num(levels))


def slow_modes(count, strength):
    rates = list(0.01 * np.arange(1, count + 1))
    return qutip.ExponentialBosonicEnvironment([strength] * count, rates, [], [])


def rough_bath():
    return qutip.BosonicEnvironment.from_spectral_density(
        lambda w: w * np.sin(1e6 * w) ** 2, wMax=5, T=1
    )


def beside_a_wide_gate():
    circuit = QuantumCircuit(20)
    circuit.unitary(np.roll(np.eye(64), 1, axis=0), range(6))
    circuit.append(LindbladEvolution(models.xxz_chain(20, loss=0.1), 0.1), range(20))
    KrausSeriesEstimator().run([(circuit, "I" * 19 + "Z")]).result()


def restarting(size):
    circuit = scrambling(size)
    circuit.reset(0)
    return circuit.measure_all(inplace=False)


def flips(size):
    return models.pauli_channel({"I" * q + "X" + "I" * (size - 1 - q): 0.5 for q in range(size)})


def shuffle(dim):
    return sparse.csr_array((np.ones(dim), (np.arange(dim), np.arange(dim) * 3 % dim)))


def drained(dim, detuning):
    """The end of a chain of levels, so far from resonance that it drains below rounding."""
    hopping, jump = np.diag([0.0] + [1.0] * (dim - 2), 1), np.zeros((dim, dim))
    jump[0, 1] = 1
    system = LindbladSystem(np.diag(detuning * np.arange(dim)) + hopping + hopping.T, jump)
    return simulate(system, np.eye(dim)[-1], np.inf, jump @ jump.T)


def load_claiming(name, size):
    """Load an archive whose directory says that a member unpacks to this size."""
    with tempfile.TemporaryDirectory() as folder:
        with zipfile.ZipFile(Path(folder, "plan"), "w") as archive:
            archive.writestr("plan.json", "{}")
            archive.writestr("circuits.qpy", "")
            archive.getinfo(name).file_size = size
        KrausSeriesPlan.load(Path(folder, "plan"))


def exact(*pub):
    return KrausSeriesEstimator().plan([pub])


CALLS = [
    ("MATRIX_QUBITS", lambda: LindbladSystem(sparse.eye_array(2**17))),
    ("MATRIX_QUBITS", lambda: LindbladSystem(None, dims=[3] * 40)),
    ("MATRIX_QUBITS", lambda: models.damped_oscillator(40, 1, 1)),
    ("LADDER_QUBITS", lambda: series_of(models.damped_oscillator(13, 1, 1), 1)),
    (
        "DEPHASING_QUBITS",
        lambda: series_of(LindbladSystem(None, sparse.diags_array(np.arange(2048.0))), 1),
    ),
    ("SPECTRUM_ENTRIES", lambda: spectrum(chain(7, "X"), 1, "Z" * 7, "Z" * 7, state="0" * 7)),
    ("SHIFT_QUBITS", lambda: series_of(models.thermal_oscillator(9, 1, 1, 1), 1)),
    ("DENSE_QUBITS", lambda: series_of(chain(8), 1, method="fused")),
    ("DENSE_QUBITS", lambda: series_of(LindbladSystem(None, shuffle(512)), 1)),
    ("GENERAL_LEVELS", lambda: series_of(random_lindbladian(50, 1), 1)),
    ("GENERAL_LEVELS", lambda: series_of(chain(100, "Y"), 1, method="numeric")),
    ("CHARGE_QUBITS", lambda: series_of(jaynes_cummings(300), 1)),
    ("CHOI_ENTRIES", lambda: series_of(jaynes_cummings(200), 1)),
    ("CHARGE_LEVELS", lambda: series_of(models.xxz_chain(8, loss=1), 1, method="numeric")),
    ("GATE_LEVELS", lambda: series_of(random_lindbladian(34, 1), 1)),
    ("STAR_PARTNERS", lambda: series_of(all_to_all(20, "ZZ"), 1)),
    ("STEP_PARTNERS", lambda: series_of(all_to_all(20, "XX"), 1)),
    (
        "STEP_QUBITS",
        lambda: series_of(LindbladSystem(SparsePauliOp(["X" * 30, "X" * 29 + "Y"]), "Z" * 30), 1),
    ),
    ("STEP_PARTS", lambda: series_of(models.xxz_chain(200, loss=1), 1, steps=256)),
    (
        "SIMULATED_STEP_PARTS",
        lambda: simulate(
            models.xxz_chain(1000, loss=1),
            "01" * 500,
            1,
            "Z" * 1000,
            synthesis=KrausSeriesEvolution(steps=256),
        ),
    ),
    ("MEMORY_LEVELS", lambda: bathed(slow_modes(1, 1), 40)),
    ("BATH_SAMPLES", lambda: bathed(rough_bath())),
    ("BATH_EXPONENTS", lambda: bathed(qutip.OhmicEnvironment(0.2, 1, 2, 1), BATH_EXPONENTS=2)),
    ("HIERARCHY_DEPTH", lambda: bathed(slow_modes(1, 1e3))),
    ("HIERARCHY_OPERATORS", lambda: bathed(slow_modes(12, 0.3), HIERARCHY_OPERATORS=2000)),
    ("HIERARCHY_NUMBERS", lambda: bathed(slow_modes(3, 0.05), 32)),
    ("HIERARCHY_WORK", lambda: bathed(slow_modes(1, 0.05), 32)),
    ("STEPS", lambda: KrausSeriesEvolution(steps=1000)),
    ("OPERATOR_QUBITS", lambda: flips(12).observable(sparse.eye_array(4096))),
    ("OPERATOR_QUBITS", lambda: simulate(flips(12), np.ones(4096) / 64, 1, "Z" * 12)),
    ("TOMOGRAPHY_QUBITS", lambda: simulate(flips(30), "0" * 30, 1)),
    ("MIXED_QUBITS", lambda: simulate(flips(9), np.eye(512) / 512, 1, "Z" * 9)),
    *[
        (name, lambda: KrausSeriesSampler().run([scrambling(30).measure_all(False)]).result())
        for name in ("STATEVECTOR_QUBITS", "NOISY_QUBITS", "BOND")
    ],
    ("STRINGS", lambda: diverging(STRINGS=1000)),
    ("STRING_WORK", lambda: diverging(STRING_WORK=1e8)),
    ("SIMULATION_ERROR", lambda: diverging(STRINGS=10_000, SIMULATION_ERROR=1e-4)),
    ("TRANSFER_QUBITS", beside_a_wide_gate),
    (
        "WORK",
        lambda: KrausSeriesSampler().run([restarting(20)], shots=10**8).result(),
    ),
    (
        "BINDINGS",
        lambda: exact(oscillator_circuit(), "ZZZ", np.broadcast_to(1.0, (10**8, 1))),
    ),
    ("PRECISION_DIGITS", lambda: simulate(flips(1), "0", 1, "Z", precision=1e-200)),
    ("PAULI_TERMS", lambda: LindbladSystem(SparseObservable("0" * 40))),
    (
        "SERIES_TERMS",
        lambda: series_of(
            (0 * N4, [N4, N4 + np.eye(4), np.cos(N4) * np.eye(4)], [1, 0.1, 1]), 10, method="series"
        ),
    ),
    ("SERIES_ORDER", lambda: series_of((0 * N4, [CYCLE], [1]), 1e6, method="series")),
    ("COUNTED_STATES", lambda: series_of(BEYOND["thermal"], 1, order=1000)),
    ("INTEGRATOR_STEPS", lambda: series_of(LindbladSystem([["X", 1e9], ["Z", np.cos]], "X"), 1)),
    ("SQUARINGS", lambda: series_of(BEYOND["thermal"], 1e80)),
    ("STEADY_UNKNOWNS", lambda: drained(15, 1e4)),
    ("STEADY_DIGITS", lambda: drained(12, 1e140)),
    ("STEADY_GRADIENT_QUBITS", lambda: steady_gradient(8)),
    ("STINESPRING_ANGLES", lambda: series_of(random_lindbladian(32, 1), 1, dilation="stinespring")),
    ("TERMS", lambda: series_of(flips(30), 1)),
    ("TERMS", lambda: series_of(flips(100), 1, order=4)),
    ("TERMS", lambda: exact(relaxing(100), "Z" * 100)),
    ("TERMS", lambda: exact(relaxing(100), "Z" * 100, None, 0.01)),
    ("TERMS", lambda: simulate(flips(40), "0" * 40, 1, "Z" * 40, precision=0.004)),
    ("CIRCUITS", lambda: exact(relaxing(14), "Z" * 14)),
    ("TABLE_ENTRIES", lambda: series_of(models.pauli_channel({"X" * 30: 1}), 1).to_channel()),
    ("PLAN_BYTES", lambda: load_claiming("circuits.qpy", 2**31)),
    ("PLAN_TEXT_BYTES", lambda: load_claiming("plan.json", 2**28)),
    ("EXACT_WEIGHT", lambda: simulate(flips(1), "0", -30, "Z")),
    (
        "SHOTS",
        lambda: KrausSeriesEstimator(AerSampler()).plan(
            [(oscillator_circuit(1), "ZZZ")], precision=1e-6
        ),
    ),
    (
        "SHOTS",
        lambda: KrausSeriesSampler().plan([oscillator_circuit(1).measure_all(False)], shots=10**9),
    ),
]


def peak_meter():
    """A function that gives the most bytes taken from now on.

    Linux keeps that count for free, and tracing in Python slows some refusals tenfold.
    """
    try:
        Path("/proc/self/clear_refs").write_text("5")
    except OSError:
        tracemalloc.start()
        return lambda: tracemalloc.get_traced_memory()[1]

    def peak():
        return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])

    before = peak()
    return lambda: peak() - before


@pytest.fixture
def memory_taken():
    """Let the address space grow by only 2 GB, and measure what is really taken."""
    if sys.platform == "linux":
        process = psutil.Process()
        before = process.rlimit(psutil.RLIMIT_AS)
        process.rlimit(psutil.RLIMIT_AS, (process.memory_info().vms + 2**31, before[1]))
    yield peak_meter()
    if sys.platform == "linux":
        process.rlimit(psutil.RLIMIT_AS, before)
    tracemalloc.stop()


@pytest.mark.parametrize(("name", "call"), CALLS, ids=[name for name, _ in CALLS])
def test_a_limit_refuses_under_a_memory_cap(name, call, memory_taken):
    with pytest.raises(KrausSeriesError, match="limit"):
        call()
    assert memory_taken() < 3e8


def test_every_limit_is_tested_and_in_the_manuals_table():
    names = {name for name in vars(limits) if name.isupper()}
    # These warn and go on, and are tested beside what they limit.
    announced = {"DRAWS", "DRAWN_GATES", "SLOW_DEVICE_QUBITS"}
    assert names - announced == {name for name, _ in CALLS}
    table = (Path(__file__).parents[1] / "docs/reference/limits.rst").read_text(encoding="utf-8")
    for name in names:
        assert f"{round(getattr(limits, name)):,}" in table, name


def test_a_table_just_past_the_limit_says_how_many_times_fit():
    with pytest.raises(
        KrausSeriesError, match=r"134,217,729 .* 134,217,728. At most 99 of these 100 times"
    ):
        limits.check_table(2**27 + 1, "The table", times=100)
