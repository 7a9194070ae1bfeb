"""Systems on which an estimate of the error of steps could lie."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_aer.primitives import SamplerV2 as AerSampler
from scipy.sparse.linalg import expm_multiply

from qiskit_kraus_series import (
    KrausSeriesError,
    KrausSeriesEstimator,
    KrausSeriesEvolution,
    LindbladEvolution,
    LindbladSystem,
    models,
    simulate,
)
from qiskit_kraus_series.trotter.probes import Probes

from ..circuits import pauli, run
from ..spins import as_qobj, sites, solved

pytestmark = pytest.mark.filterwarnings("ignore:Steps leave an error")


def stepped(steps=None):
    return KrausSeriesEvolution(method="steps", steps=steps)


def couple(letters, pairs, size, strengths=1.0):
    strengths = np.broadcast_to(strengths, len(pairs))
    terms = [(letters, pair, strength) for pair, strength in zip(pairs, strengths)]
    return SparsePauliOp.from_sparse_list(terms, size)


def chain(letters, size, strengths=1.0):
    return couple(letters, [[q, q + 1] for q in range(size - 1)], size, strengths)


def field(letter, size, strengths=1.0):
    return couple(letter, [[q] for q in range(size)], size, strengths)


def closed(hamiltonian, label, time, observables):
    ket = Statevector.from_label(label).data
    state = Statevector(expm_multiply(-1j * time * hamiltonian.to_matrix(sparse=True), ket))
    return np.array([state.expectation_value(op).real for op in observables])


def assert_honest(evs, expected, metadata, most=1e-4):
    error = np.abs(evs - expected).max()
    assert error <= 3 * metadata["step_error"] + 1e-7
    assert error <= most


def test_each_row_of_a_sweep_is_judged():
    s, values = Parameter("s"), np.linspace(0, 1, 5)
    circuit = QuantumCircuit(8)
    system = LindbladSystem([[chain("ZZ", 8), 1 - s], [field("X", 8), s]])
    circuit.append(LindbladEvolution(system, 2.0), range(8))
    observable = pauli("Z", [3], 8)
    result = run((circuit, observable, values))
    expected = [
        closed(chain("ZZ", 8, 1 - v) + field("X", 8, v), "0" * 8, 2, [observable])[0]
        for v in values
    ]
    assert expected[2] == pytest.approx(0.343, abs=1e-3)
    assert_honest(result.data.evs, expected, result.metadata)


def test_each_start_is_judged():
    def pulse(t):
        return np.exp(-((t - 11) ** 2))

    circuit, starts = QuantumCircuit(3), [0, 10, 20]
    system = LindbladSystem([chain("ZZ", 3), [field("X", 3), pulse]])
    circuit.append(
        LindbladEvolution(system, 2, start=Parameter("s"), synthesis=stepped()), range(3)
    )
    result, base = run((circuit, "IZI", starts)), LindbladSystem(chain("ZZ", 3))
    drive = [as_qobj(chain("ZZ", 3)), [as_qobj(field("X", 3)), lambda t: pulse(t + 10)]]
    middle = solved(base, "000", [2], [SparsePauliOp("IZI")], drive)[0, 0]
    assert_honest(result.data.evs, [1, middle, 1], result.metadata)


def test_a_drive_that_whole_steps_do_not_see():
    def drive(t):
        return np.cos(2 * np.pi * t)

    couplings, observable = chain("ZZ", 8, 0.1), pauli("X", [3], 8)
    system = LindbladSystem([couplings, [field("X", 8, 2), drive]])
    result = simulate(system, "+" * 8, 12, observable, precision=0.002)
    hamiltonian = [as_qobj(couplings), [as_qobj(field("X", 8, 2)), drive]]
    expected = solved(LindbladSystem(couplings), "+" * 8, [12], [observable], hamiltonian)
    assert expected[0, 0] == pytest.approx(0.271, abs=1e-3)
    assert result.evs[0, 0] == pytest.approx(expected[0, 0], abs=0.015)


STAR = [[0, q] for q in range(1, 10)]
HARD = {
    "static resonance": (
        chain("XX", 8, 0.05) + chain("YY", 8, 0.05) + field("Z", 8, [12, -12] * 4)
        + field("X", 8, 0.001),
        "01" * 4,
        2 * np.pi,
    ),
    "a field far from the strong bonds": (
        chain("ZZ", 14, [0.5, 0.5, 0.5, 1, 1, 2, 1, 1, 1, 1, 1, 2, 1]) + pauli("X", [0], 14),
        "+" * 13 + "0",
        2,
    ),
    "a star": (couple("ZZ", STAR, 10) + field("X", 10, [1] + [0.05] * 9), "0" * 10, 2),
}  # fmt: skip


@pytest.mark.parametrize("name", HARD)
def test_hard_closed_systems(name):
    hamiltonian, label, time = HARD[name]
    observables = sites("Z", len(label))[:4]
    result = simulate(LindbladSystem(hamiltonian), label, time, observables)
    assert result.metadata["method"] == "steps"
    expected = closed(hamiltonian, label, time, observables)
    assert_honest(result.evs[:, 0], expected, result.metadata)


@pytest.mark.parametrize("steps", [2, 5, 6, (3, 6)])
def test_a_resonance_with_neighbors_that_no_patch_holds(steps):
    hamiltonian = couple("ZZ", STAR, 10) + 0.3 * pauli("X", [0], 10)
    time, label, observables = 6 * np.pi / 7, "0" * 8 + "10", [pauli("Z", [0], 10)]
    result = simulate(
        LindbladSystem(hamiltonian), label, time, observables, synthesis=stepped(steps)
    )
    assert_honest(
        result.evs[:, 0], closed(hamiltonian, label, time, observables), result.metadata, 2
    )


def test_a_late_time_does_not_hide_an_early_one():
    system, observable = models.xxz_chain(7, 1.0, 0.5, loss=1.0), pauli("Z", [3], 7)
    result = simulate(
        system, "0101010", [1, 2, 40], observable, synthesis=stepped(), precision=0.004
    )
    expected = solved(system, "0101010", [1, 2], [observable])
    np.testing.assert_allclose(result.evs[:, :2], expected, atol=0.02)


def test_a_fast_field_that_commutes_costs_no_steps():
    counts = [
        simulate(
            models.xxz_chain(4, 0.5, 0.5, frequency, loss=0.2),
            "0101",
            2,
            "IIZI",
            synthesis=stepped(),
        ).metadata["steps"]
        for frequency in (0, 1e6)
    ]
    assert counts[0] == counts[1]


def test_the_values_show_an_error_that_patches_miss(monkeypatch):
    for name in ("errors", "changes"):
        monkeypatch.setattr(Probes, name, lambda self, counts: np.zeros((len(self.cases), 1)))
    hamiltonian, observables = chain("ZZ", 3) + field("X", 3), sites("Z", 3)
    with pytest.warns(UserWarning, match="more than was planned"):
        result = simulate(
            LindbladSystem(hamiltonian), "000", 2, observables, synthesis=stepped((2, 3))
        )
    assert_honest(result.evs[:, 0], closed(hamiltonian, "000", 2, observables), result.metadata, 1)


def test_too_many_steps_for_the_size_are_refused():
    circuit = QuantumCircuit(100)
    circuit.append(LindbladEvolution(models.xxz_chain(100, loss=0.01), 30), range(100))
    with pytest.raises(KrausSeriesError, match="limit for a system of this size"):
        KrausSeriesEstimator(AerSampler()).plan([(circuit, "Z" + "I" * 99)], precision=0.05)


def drawn_case(seed, size):
    """A graph with uneven couplings, fields that may resonate, a drive, a sweep and loss."""
    rng = np.random.default_rng(seed)
    graphs = [
        [[q, q + 1] for q in range(size - 1)],
        [[q, (q + 1) % size] for q in range(size)],
        [[0, q] for q in range(1, size)],
        [[int(rng.integers(q)), q] for q in range(1, size)],
        [
            list(pair)
            for pair in combinations(range(size), 2)
            if rng.random() < 0.4 or pair[1] == pair[0] + 1
        ],
    ]
    pairs = graphs[rng.integers(len(graphs))]
    strengths = rng.choice([0.1, 0.5, 1]) * rng.choice([0.2, 1, 2], len(pairs))
    letters = [["ZZ"], ["XX", "YY"], ["XX", "YY", "ZZ"], ["XZ"]][rng.integers(4)]
    couplings = sum(couple(p, pairs, size, strengths) for p in letters)
    couplings += field("Z", size, rng.choice([0, 1, 4]) * rng.choice([-1, 1], size))
    fields = field("X", size, rng.choice([0.1, 1]) * np.append(1, rng.random(size - 1) < 0.6))
    frequency = rng.choice([0, 0, 2, 2 * np.pi])
    times = np.sort(rng.choice([0.5, 1, 2, np.pi / 2, np.pi, 3], 2, replace=False))
    loss = rng.choice([0, 0.1, 1]) if size <= 7 else 0
    label = "".join(rng.choice(list(["01", "0", "+", "01+r"][rng.integers(4)]), size))
    return couplings, fields, frequency, times, loss, label


def error_and_estimate(seed, size, steps):
    couplings, fields, frequency, times, loss, label = drawn_case(seed, size)
    s, values = Parameter("s"), [0.0, 0.5, 1.0]
    base = models.ising_model(size, 0.0, loss=loss)
    envelope = (lambda t: np.cos(frequency * t)) if frequency else 1.0
    system = LindbladSystem([[couplings, s], [fields, envelope]], base.jump_operators, base.rates)
    circuit = QuantumCircuit(size)
    circuit.prepare_state(label)
    circuit.append(LindbladEvolution(system, Parameter("t"), synthesis=stepped(steps)), range(size))
    observables = [op for letter in "XYZ" for op in sites(letter, size)]
    rows = [[[value, time] for time in times] for value in values]
    result = run((circuit, [[[op]] for op in observables], rows))
    expected = []
    for value in values:
        drive = [as_qobj(fields), lambda t: np.cos(frequency * t)]
        expected.append(
            solved(base, label, times, observables, [value * as_qobj(couplings), drive])
        )
    return np.abs(result.data.evs - np.stack(expected, 1)).max(), result.metadata["step_error"]


@settings(max_examples=6)
@given(st.integers(0, 10**6), st.integers(5, 7), st.sampled_from([2, 6, (2, 4), (4, 6, 8)]))
def test_the_estimate_holds_on_drawn_systems(seed, size, steps):
    error, estimate = error_and_estimate(seed, size, steps)
    assert error <= 3 * estimate + 1e-6
