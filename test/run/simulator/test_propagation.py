"""Light cones that no exact method holds: their values, their error, and their refusal."""

import threading
import time
import warnings
from concurrent.futures import CancelledError

import numpy as np
import pytest
import qutip
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import Kraus, SparseObservable, SparsePauliOp, Statevector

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
from qiskit_kraus_series.run.simulator.paulis import convergence, propagation, rows

from ...circuits import pauli
from ...oracle import final_state
from ...spins import as_qobj, free_fermions, sites, solved, square, transverse, transverse_on


@pytest.fixture(scope="class")
def truncating():
    """Have even a few sites propagated, so that a dense solver can follow."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(limits, "NOISY_QUBITS", 1)
        yield


@pytest.fixture
def propagated(monkeypatch):
    """The observable of each pass."""
    words, original = [], propagation.PauliPropagator.run

    def spy(propagator, word, *arguments, **options):
        words.append(word)
        return original(propagator, word, *arguments, **options)

    monkeypatch.setattr(propagation.PauliPropagator, "run", spy)
    return words


def allowed(metadata):
    return 3 * metadata["simulation_error"] + metadata["step_error"]


def stepped(steps):
    return KrausSeriesEvolution(method="steps", steps=steps)


def cat(size):
    circuit = QuantumCircuit(size)
    circuit.h(0)
    circuit.cx(range(size - 1), range(1, size))
    return circuit


def cluster(pairs):
    circuit = QuantumCircuit(np.max(pairs) + 1)
    circuit.h(circuit.qubits)
    circuit.cz(*zip(*pairs))
    return circuit


def error_and_estimate(circuit, observable):
    """Against the exact simulation of the same circuit, so that ``step_error`` hides nothing."""
    (exact,) = KrausSeriesEstimator().run([(circuit, observable)]).result()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(limits, "NOISY_QUBITS", 1)
        (result,) = KrausSeriesEstimator().run([(circuit, observable)]).result()
    assert exact.metadata["simulation_error"] == 0
    return abs(result.data.evs - exact.data.evs), result.metadata["simulation_error"]


@pytest.mark.filterwarnings("ignore:Steps leave an error")
@settings(max_examples=8)
@given(seed=st.integers(0, 10_000))
def test_the_error_holds_for_entangled_states_and_echoes(seed):
    """In both, long strings have large values, which the guess for dropped ones does not know."""
    rng, size = np.random.default_rng(seed), 8
    tree = [(site, int(rng.integers(site))) for site in range(1, size)]
    pairs = square(2, 4) if rng.random() < 0.5 else tree
    system = transverse_on(pairs, rng.choice([0.15, 0.9, 4]), loss=rng.choice([1e-3, 0.2]))
    circuit = cat(size) if rng.random() < 0.5 else cluster(pairs)
    duration = rng.uniform(0.3, 1.2)
    for sign in (1, -1)[: rng.integers(1, 3)]:
        turned = LindbladSystem(sign * system.hamiltonian, system.jump_operators, system.rates)
        circuit.append(LindbladEvolution(turned, duration, synthesis=stepped(4)), range(size))
    observable = pauli(str(rng.choice(["Z", "X"])), [int(rng.integers(size))], size)
    error, estimate = error_and_estimate(circuit, observable)
    assert 0 < estimate <= 2.5e-3
    assert error <= 3 * estimate


@pytest.mark.filterwarnings("ignore:Steps leave an error")
def test_one_long_string_among_few_is_not_overlooked():
    """Two thresholds agree, and both drop a stabilizer of the state."""
    pairs = [*square(3, 3), (6, 9)]
    circuit, system = cluster(pairs), transverse_on(pairs, 0.15, loss=0.2)
    circuit.append(LindbladEvolution(system, 10 / 13, synthesis=stepped(8)), range(10))
    error, estimate = error_and_estimate(circuit, pauli("Z", [4], 10))
    assert error <= 3 * estimate


@pytest.mark.usefixtures("truncating")
class TestAgainstDenseSolvers:
    @pytest.mark.filterwarnings("ignore:Steps leave an error")
    @settings(max_examples=3)
    @given(seed=st.integers(0, 1000))
    def test_the_error_holds_on_driven_graphs(self, seed):
        rng, size = np.random.default_rng(seed), 6
        pairs = [[q, int(rng.integers(q))] for q in range(1, size)] + [[1, 5]]
        terms = [(2 * p, pair, rng.normal(0, 0.4)) for pair in pairs for p in "XYZ"]
        couplings = SparsePauliOp.from_sparse_list(terms, size)
        field = sum(sites("X", size))
        noise = models.ising_model(size, 0.0, loss=rng.choice([0.01, 0.5]), dephasing=0.02)
        system = LindbladSystem([couplings, [field, np.cos]], noise.jump_operators, noise.rates)
        state = cat(size) if seed % 2 else "".join(rng.choice(list("01+r"), size))
        observables = [pauli("Z", [1], size), pauli("XY", [0, 4], size)]
        result = simulate(system, state, [0.8], observables, synthesis=stepped((4, 8)))
        hamiltonian = qutip.QobjEvo([as_qobj(couplings), [as_qobj(field), lambda t: np.cos(t)]])
        ket = Statevector(state).data if seed % 2 else state
        truth = solved(noise, ket, [0.8], observables, hamiltonian)
        assert 0 < result.metadata["simulation_error"] <= 2.5e-3
        assert np.abs(result.evs - truth).max() <= allowed(result.metadata)

    def test_gates_noise_resets_parameters_and_projectors_around_two_evolutions(self):
        angle, duration = Parameter("a"), Parameter("t")
        circuit = cat(4)
        circuit.append(LindbladEvolution(transverse(4), duration, synthesis=stepped(8)), range(4))
        circuit.ry(2 * angle, 1)
        circuit.ccx(1, 3, 0)
        circuit.reset(2)
        circuit.append(Kraus([0.8 * np.eye(2), 0.6 * np.diag([1, 1j])]), [3])
        chain = models.xxz_chain(3, 0.5, loss=0.3)
        circuit.append(LindbladEvolution(chain, 0.2, synthesis=stepped(4)), [3, 0, 2])
        observables = [SparseObservable(label) for label in ("0101", "Z+IX", "IIII", "YI1I")]
        values = [[0.3, 0.1], [1.1, 0.1], [0.3, 0.2]]
        pub = circuit, [[observable] for observable in observables], values
        (result,) = KrausSeriesEstimator().run([pub]).result()
        states = [final_state(circuit, row) for row in values]
        paulis = map(SparsePauliOp.from_sparse_observable, observables)
        truth = [[state.expectation_value(op).real for state in states] for op in paulis]
        assert np.abs(result.data.evs - truth).max() <= min(allowed(result.metadata), 1e-3)

    def test_terms_and_jumps_on_three_sites(self):
        terms = [("XZX", [q, q + 1, q + 2], 0.6) for q in range(3)] + [("Y", [2], 0.5)]
        jump = pauli("XIZ", [1, 2, 3], 5) + 1j * pauli("YZ", [1, 2], 5)
        system = LindbladSystem(SparsePauliOp.from_sparse_list(terms, 5), [jump], [0.1])
        result = simulate(system, "0+1r0", [0.7], sites("Z", 5), synthesis=stepped((4, 8)))
        truth = solved(system, "0+1r0", [0.7], sites("Z", 5))
        assert np.abs(result.evs - truth).max() <= min(allowed(result.metadata), 3e-3)

    @pytest.mark.parametrize("label", ["0+0", "cat"])
    def test_a_coupling_below_the_threshold_at_every_step(self, label):
        terms = [("XY", [0, 1], 0.003), ("ZX", [1, 2], 0.003)]
        system = LindbladSystem(SparsePauliOp.from_sparse_list(terms, 3), "IIZ", 1e-4)
        state = Statevector(cat(3)).data if label == "cat" else label
        observables = [pauli("Z", [2], 3), pauli("XXY", [0, 1, 2], 3), pauli("ZX", [1, 0], 3)]
        result = simulate(system, state, [4], observables, synthesis=stepped(128))
        truth = solved(system, state, [4], observables)
        assert np.abs(result.evs - truth).max() <= allowed(result.metadata) + 1e-9

    def test_signed_weights_magnify_the_error(self, monkeypatch):
        monkeypatch.setattr(rows, "propagate", lambda _, words, *rest: (np.ones(len(words)), 6e-3))
        with pytest.warns(UserWarning, match="simulator leaves an error of about 0.01"):
            result = simulate(transverse(3), "000", 0.1, "IIZ", synthesis=stepped((3, 6)))
        # The weights are -1/3 and 4/3.
        assert result.metadata["simulation_error"] == pytest.approx(5 / 3 * 6e-3)


def test_a_hundred_sites_against_free_fermions_in_few_passes(propagated):
    label = "01" * 50
    system, truth = free_fermions(label, 0.3)
    result = simulate(system, label, 0.3, sites("Z", 100))
    assert np.abs(result.evs[:, 0] - truth).max() <= min(allowed(result.metadata), 1e-3)
    assert len(set(propagated)) < 20


def test_an_impurity_is_not_taken_for_its_neighbors():
    label = "0" * 20 + "1" + "0" * 19
    system, truth = free_fermions(label, 0.3)
    result = simulate(system, label, 0.3, sites("Z", 40))
    assert np.abs(result.evs[:, 0] - truth).max() <= min(allowed(result.metadata), 1e-3)


def test_the_end_of_a_long_chain_is_that_of_a_short_one():
    result = simulate(transverse(100), "0" * 100, [0.4, 1.0], pauli("Z", [0], 100))
    truth = solved(transverse(6), "0" * 6, [0.4, 1.0], [pauli("Z", [0], 6)])
    assert np.abs(result.evs - truth).max() <= min(allowed(result.metadata), 1e-3)


def test_a_finer_precision_gives_a_finer_simulation():
    estimator, z = KrausSeriesEstimator(seed=1), pauli("Z", [8], 16)
    result = simulate(transverse(16), "0" * 16, 0.5, z, estimator=estimator, precision=1e-4)
    assert 0 < result.metadata["simulation_error"] < 1e-4


def test_a_precision_that_is_missed_is_warned_of(monkeypatch):
    monkeypatch.setattr(rows, "propagate", lambda _, words, *rest: (np.ones(len(words)), 1e-3))
    z = pauli("Z", [8], 16)
    with pytest.warns(UserWarning, match="simulator leaves an error of about 0.001"):
        simulate(transverse(16), "0" * 16, 0.01, z, synthesis=stepped(3), precision=1e-4)


def test_many_strings_in_single_precision():
    label = "01" * 10
    system, truth = free_fermions(label, 0.9, dephasing=0.1)
    result = simulate(system, label, 0.9, pauli("Z", [10], 20))
    assert abs(result.evs.item() - truth[10]) <= min(allowed(result.metadata), 3e-3)


def test_strings_on_eighty_qubits_with_nothing_dropped(monkeypatch):
    monkeypatch.setattr(limits, "BOND", 4)
    circuit = QuantumCircuit(80)
    circuit.h(circuit.qubits)
    for first in range(40):
        circuit.rzz(0.3, first, first + 40)
    observable = "X" * 77 + "III"
    (result,) = KrausSeriesEstimator().run([(circuit, observable)]).result()
    assert result.data.evs == pytest.approx(np.cos(0.3) ** 3, abs=1e-12)
    assert result.metadata["simulation_error"] == 0


@pytest.mark.parametrize(
    ("system", "duration"),
    [(transverse(8), 0.3), (models.xxz_chain(30), 0.02), (models.ising_model(30, 1.0, loss=1), 1)],
    ids=["density matrix", "matrix product state", "no steps"],
)
def test_what_fits_an_exact_method_is_not_truncated(system, duration):
    size = system.num_qubits
    result = simulate(system, "+0" * (size // 2), duration, sites("Z", size)[3:5])
    assert result.metadata["simulation_error"] == 0
    assert result.metadata["step_error"] <= 3e-5


@pytest.mark.filterwarnings("ignore:Steps leave an error")
@pytest.mark.parametrize("read", ["parity", "parity by gates", "projector"])
def test_a_sum_that_vanishes_below_every_threshold_is_no_value(read, monkeypatch):
    """Each is 2⁴⁰ tiny strings after some loss. In a cat state they add up to about ½."""
    monkeypatch.setattr(limits, "STRING_WORK", 2e8)
    circuit, system = cat(40), models.xxz_chain(40, 0.01, loss=1.0)
    circuit.append(LindbladEvolution(system, 0.7, synthesis=stepped(3)), range(40))
    observable = SparseObservable(("0" if read == "projector" else "Z") * 40)
    if read == "parity by gates":
        circuit.cx(range(39), range(1, 40))
        observable = pauli("Z", [39], 40)
    with pytest.raises(KrausSeriesError, match="one for a device"):
        KrausSeriesEstimator().run([(circuit, observable)]).result()


@pytest.mark.filterwarnings("ignore:Steps leave an error")
def test_a_long_run_is_announced_before_it_starts(monkeypatch):
    monkeypatch.setattr(rows, "propagate", None)
    monkeypatch.setattr(convergence, "_TRIAL_WORK", 5e6)
    system = models.xxz_chain(30, 0.5, 0.5, np.linspace(0, 1, 30), loss=0.1)
    times = np.linspace(2, 3, 4)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "This simulation")
        with pytest.raises(UserWarning, match=r"roughly \d+ minutes"):
            simulate(system, "01" * 15, times, sites("Z", 30), synthesis=stepped(8))


@pytest.mark.filterwarnings("ignore:Steps leave an error")
def test_cancel_stops_a_pass(monkeypatch):
    started, stopped = threading.Event(), threading.Event()

    def spy(*arguments):
        started.set()
        try:
            return convergence.propagate(*arguments)
        except CancelledError:
            stopped.set()
            raise

    monkeypatch.setattr(rows, "propagate", spy)
    circuit = QuantumCircuit(30)
    circuit.x(range(0, 30, 2))
    system = models.xxz_chain(30, loss=0.01)
    circuit.append(LindbladEvolution(system, 4.0, synthesis=stepped(16)), range(30))
    job = KrausSeriesEstimator(progress=False).run([(circuit, pauli("Z", [15], 30))])
    assert started.wait(60)
    time.sleep(0.05)
    assert job.cancel()
    assert stopped.wait(10)
