"""Pauli propagation where long strings have large values, and where they are too many."""

import threading
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import Kraus, SparsePauliOp

from qiskit_kraus_series import (
    KrausSeriesError,
    KrausSeriesEstimator,
    KrausSeriesEvolution,
    LindbladEvolution,
    LindbladSystem,
    limits,
    models,
    simulate,
)
from qiskit_kraus_series.run.execution.progress import Progress
from qiskit_kraus_series.run.simulator import estimator, work
from qiskit_kraus_series.run.simulator.paulis import convergence, rows

from ...circuits import pauli
from ...oracle import final_state
from ...spins import square, transverse_on

SIZE = 25
OTHERS = range(1, SIZE)
Z0 = pauli("Z", [0], SIZE)

pytestmark = pytest.mark.filterwarnings("ignore:Steps leave an error")


@pytest.fixture(autouse=True)
def short_rechecks(monkeypatch):
    monkeypatch.setattr(convergence, "_RECHECK_WORK", 2e7)


def stepped(steps):
    return KrausSeriesEvolution(method="steps", steps=steps)


def lossy(terms, size, loss):
    noise = models.ising_model(size, 0.0, loss=loss)
    hamiltonian = SparsePauliOp.from_sparse_list(terms, size)
    return LindbladSystem(hamiltonian, noise.jump_operators, noise.rates)


def bell_pairs(size, parity=1):
    """Qubit 0 in +, and pairs whose ⟨ZZ⟩ is ``parity``."""
    circuit = QuantumCircuit(size)
    circuit.h(0)
    for qubit in range(1, size, 2):
        circuit.h(qubit)
        circuit.cx(qubit, qubit + 1)
        if parity < 0:
            circuit.x(qubit)
    return circuit


def turned(circuit, field=0.08):
    """Then a field on qubit 0 turns a little of its X into Z, in a lossy Ising chain."""
    size = circuit.num_qubits
    terms = [("Y", [0], field)] + [("ZZ", [q, q + 1], 0.3) for q in range(size - 1)]
    circuit.append(LindbladEvolution(lossy(terms, size, 0.01), 1.0), range(size))
    return circuit


def z0_by_oracle(circuit):
    return final_state(circuit, []).expectation_value(pauli("Z", [0], circuit.num_qubits)).real


def run(circuit, observable=Z0):
    (result,) = KrausSeriesEstimator().run([(circuit, observable)]).result()
    return float(result.data.evs), result.metadata


def unentangled(angle=1.0):
    """Each pair's rotations cancel, but X₀ breaks into 2²⁴ strings on the way."""
    circuit = bell_pairs(SIZE, parity=-1)
    circuit.rzz(angle, 0, OTHERS)
    return circuit


def test_a_long_stabilizer_of_bell_pairs_is_the_whole_answer():
    def circuit(size):
        prepared = bell_pairs(size)
        prepared.cz(0, range(1, size))
        return turned(prepared)

    value, metadata = run(circuit(SIZE))
    # Every further pair gives X₀ a factor of ⟨ZZ⟩ = 1.
    assert value == pytest.approx(z0_by_oracle(circuit(3)), abs=1e-3)
    assert value == pytest.approx(-0.139, abs=1e-3)
    assert metadata["simulation_error"] < 2.5e-3


@pytest.mark.filterwarnings("ignore:The default simulator leaves")
@settings(max_examples=3)
@given(angle=st.floats(0.1, 3.0), field=st.sampled_from([0.005, 0.02, 0.08]))
def test_the_error_covers_strings_that_break_up_and_add_up_again(angle, field):
    value, metadata = run(turned(unentangled(angle), field))
    miss = abs(value - z0_by_oracle(turned(bell_pairs(3, -1), field)))
    assert miss <= metadata["simulation_error"] + metadata["step_error"]


@pytest.mark.filterwarnings("ignore:The default simulator leaves")
@pytest.mark.parametrize("durations", [(1,), (1, -1)], ids=["central spin", "echo"])
def test_the_error_covers_gates_that_are_written_as_evolutions(durations):
    size = 15
    circuit = bell_pairs(size, parity=-1)
    for sign in durations:
        system = lossy([("ZZ", [0, q], 0.7 * sign) for q in range(1, size)], size, 1e-6)
        circuit.append(LindbladEvolution(system, 1.0, synthesis=stepped(3)), range(size))
    circuit.ry(0.02, 0)
    value, metadata = run(circuit, pauli("Z", [0], size))
    assert abs(value + np.sin(0.02)) <= metadata["simulation_error"] + 1e-5


@pytest.mark.filterwarnings("ignore:The default simulator leaves")
def test_the_error_covers_a_parity_whose_norm_is_lost_to_decay():
    """Half decayed, the parity of a cat state is still ½, in strings whose norm is 2⁻¹²."""

    def circuit(cat_size):
        prepared = QuantumCircuit(cat_size + 1)
        prepared.h([0, 1])
        prepared.cx(range(1, cat_size), range(2, cat_size + 1))
        for qubit in range(1, cat_size + 1):
            prepared.append(Kraus([np.diag([1, 0.5**0.5]), [[0, 0.5**0.5], [0, 0]]]), [qubit])
        prepared.cz(0, range(1, cat_size + 1))
        return turned(prepared)

    value, metadata = run(circuit(SIZE - 1))
    assert abs(value - z0_by_oracle(circuit(3))) <= metadata["simulation_error"] + 1e-3


def test_a_quench_of_dimers_keeps_its_small_error():
    circuit = bell_pairs(41, parity=-1)
    system = models.xxz_chain(41, 0.5, 0.5, loss=0.2)
    circuit.append(LindbladEvolution(system, 1.0), range(41))
    assert 0 < run(circuit, pauli("Z", [20], 41))[1]["simulation_error"] <= 2.5e-3


def test_quasi_probabilities_magnify_the_error():
    """Undoing bit flips multiplies ⟨Z⟩, and so its error, by e² here."""
    circuit = turned(unentangled())
    circuit.append(LindbladEvolution(LindbladSystem(None, ["X"], [0.4]), -2.5), [0])
    with pytest.warns(UserWarning, match="simulator leaves an error"):
        value, metadata = run(circuit)
    miss = abs(value - np.e**2 * z0_by_oracle(turned(bell_pairs(3, -1))))
    # The strings in doubt have a norm of 0.16, which a guess for their value may double.
    assert 0.5 < miss <= metadata["simulation_error"] < 2 * 0.16 * np.e**2


def test_the_weights_of_a_gradient_magnify_the_error():
    """A further qubit multiplies ⟨Z₀⟩ by cos 4a."""
    circuit = QuantumCircuit(SIZE + 1)
    circuit.compose(turned(unentangled()), range(SIZE), inplace=True)
    circuit.ry(4 * Parameter("a"), SIZE)
    pub = circuit, pauli("ZZ", [0, SIZE], SIZE + 1), [np.pi / 8]
    with pytest.warns(UserWarning, match="weights magnify"):
        (result,) = KrausSeriesEstimator().gradient([pub]).result()
    miss = abs(result.data.evs.item() + 4 * z0_by_oracle(turned(bell_pairs(3, -1))))
    assert 0.5 < miss <= result.metadata["simulation_error"] < 2 * miss


def test_a_hopeless_lattice_is_refused_early(monkeypatch):
    done = []
    monkeypatch.setattr(work.Watch, "did", lambda _, amount: done.append(amount))
    # A twentieth of every limit keeps the test short.
    monkeypatch.setattr(limits, "STRING_WORK", limits.STRING_WORK / 20)
    monkeypatch.setattr(convergence, "_FORECAST_WORK", convergence._FORECAST_WORK / 20)
    system = transverse_on(square(6, 6), loss=0.25)
    with pytest.raises(KrausSeriesError, match=r"one for a device.*would keep an error of"):
        simulate(system, "0" * 36, 4.0, pauli("Z", [14], 36), synthesis=stepped(12))
    assert sum(done) < limits.STRING_WORK / 3


def test_progress_keeps_moving_when_a_value_takes_longer_than_estimated(monkeypatch):
    """The estimate allows each value ``_PATIENCE`` at most, and the bar stops at the estimate."""
    pieces, shown, did = [], [], work.Watch.did

    def spy(watch, amount):
        did(watch, amount)
        pieces.append(amount)
        shown.append(watch.done)

    monkeypatch.setattr(work.Watch, "did", spy)
    monkeypatch.setattr(convergence, "_PATIENCE", 1e7)
    monkeypatch.setattr(rows, "propagation_work", lambda *_: 1e7)
    system = models.xxz_chain(20, 0.5, 0.5, loss=0.2)
    simulate(system, "01" * 10, 1.5, pauli("Z", [10], 20), synthesis=stepped(6))
    assert sum(pieces) > 3e7
    assert (np.diff(shown) > 0).all()
    assert 7e6 < shown[-1] - shown[0] < 1e7


def test_a_spin_among_singlets_is_not_taken_for_a_plain_quench():
    """Six neighbors, each with one more of its own, are enough to make long strings count."""
    pairs = [(0, q) for q in range(1, 7)] + [(q, q + 6) for q in range(1, 7)]
    terms = [("ZZ", pair, 1.0) for pair in pairs] + [("X", [q], 0.5) for q in range(13)]
    system = LindbladSystem(SparsePauliOp.from_sparse_list(terms, 13), [])
    circuit, z0 = bell_pairs(13, parity=-1), pauli("Z", [0], 13)
    circuit.append(LindbladEvolution(system, np.pi / 2, synthesis=stepped(4)), range(13))
    circuit.ry(0.02, 0)
    exact, metadata = run(circuit, z0)
    assert metadata["simulation_error"] == 0
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The default simulator leaves")
        patch.setattr(estimator, "_is_wide", lambda _: True)
        value, metadata = run(circuit, z0)
    assert 0 < abs(value - exact) <= metadata["simulation_error"]


def test_a_run_that_outlasts_its_estimate_is_announced(monkeypatch):
    announced, propagate, expect = threading.Event(), rows.propagate, Progress.expect

    def spy(bar, amount):
        expect(bar, amount)
        if not bar._warns:
            announced.set()

    def until_announced(*arguments):
        found = propagate(*arguments)
        announced.wait(10)
        return found

    monkeypatch.setattr(Progress, "expect", spy)
    monkeypatch.setattr(rows, "propagate", until_announced)
    monkeypatch.setattr(convergence, "_PATIENCE", 1e7)
    # Half a minute is too short to be announced, but the value takes several times its allowance.
    monkeypatch.setattr(rows, "propagation_work", lambda *_: 30 * work.PER_SECOND)
    system = models.xxz_chain(20, 0.5, 0.5, loss=0.2)
    with pytest.warns(UserWarning, match="This simulation will take roughly"):
        simulate(system, "01" * 10, 1.5, pauli("Z", [10], 20), synthesis=stepped(6))
