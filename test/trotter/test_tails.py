"""Weak long-range couplings are left out where that is better, and count in the error."""

import numpy as np
import pytest
from hypothesis import given, seed, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.primitives.containers.estimator_pub import EstimatorPub
from qiskit.quantum_info import SparseObservable, SparsePauliOp

from qiskit_kraus_series import (
    KrausSeriesError,
    KrausSeriesEstimator,
    KrausSeriesEvolution,
    LindbladEvolution,
    LindbladSystem,
    simulate,
)
from qiskit_kraus_series.device.target.default import DEFAULT_ESTIMATOR
from qiskit_kraus_series.model.system import blocks_of
from qiskit_kraus_series.model.varying.points import Points
from qiskit_kraus_series.planning.program import Program
from qiskit_kraus_series.planning.spreading import string_lengths
from qiskit_kraus_series.synthesis.request import ChannelReading
from qiskit_kraus_series.trotter.tail_error import tail_error
from qiskit_kraus_series.trotter.tails import Tails

from ..benchmarks.scheduled import ScheduledSampler
from ..circuits import pauli
from ..device.transpiler.devices import fake
from ..model.test_local_jumps import band, lowerings
from ..spins import as_qobj, sites, solved


def rydberg(size, reach=np.inf, drive=0.5, power=6, strength=5.0):
    pairs = [(i, j) for j in range(size) for i in range(j) if j - i <= reach]
    terms = [("11", [i, j], strength / (j - i) ** power) for i, j in pairs]
    terms += [("X", [i], drive) for i in range(size)]
    return LindbladSystem(SparseObservable.from_sparse_list(terms, size), lowerings(size), 0.1)


def along(letters, distance, value, size):
    """The sum of a two-site string over all pairs at this distance."""
    terms = [(letters, [q, q + distance], value) for q in range(size - distance)]
    return SparsePauliOp.from_sparse_list(terms, size)


def hopping(distance, value, size):
    return along("XX", distance, value, size) + along("YY", distance, value, size)


def evolution(system, time, steps=None):
    circuit = QuantumCircuit(system.num_qubits)
    synthesis = KrausSeriesEvolution(steps=steps)
    circuit.append(LindbladEvolution(system, time, synthesis=synthesis), circuit.qubits)
    return circuit


@pytest.fixture(scope="module")
def on_boston():
    return KrausSeriesEstimator(ScheduledSampler(fake("Boston")), seed=1)


def coarsest_cut(system, *times):
    (block,) = blocks_of(system)
    return Tails(block.in_pauli_form, Points.after(*times)).cuts[0]


def system_of(block):
    jumps = [jump.pauli_op() for jump in block.jumps]
    return LindbladSystem(block.hamiltonian.pauli_op(), jumps, block.rates)


def true_and_estimated(system, state, time, letters="XYZ"):
    """The coarsest cut's largest error on the way to ``time`` by QuTiP, and its estimate."""
    cut, times = coarsest_cut(system, time), np.linspace(0, time, 6)[1:]
    observables = [op for letter in letters for op in sites(letter, len(state))]
    full, kept = (solved(own, state, times, observables) for own in (system, system_of(cut.block)))
    reading = ChannelReading(
        only_z=letters == "Z", from_level=set(state) <= set("01"), string_weight=1
    )
    return np.abs(full - kept).max(), tail_error(cut, reading)


def test_ten_rydberg_atoms_take_the_gates_of_a_chain_without_tails(on_boston):
    plan = on_boston.plan([(evolution(rydberg(10), 2), sites("Z", 10))], precision=0.02)
    assert plan.two_qubit_gates <= 180


@pytest.mark.filterwarnings("ignore:Steps leave an error")
def test_a_long_rydberg_chain_takes_two_gates_a_bond_in_each_step(on_boston):
    plan = on_boston.plan([(evolution(rydberg(24), 2, 4), sites("Z", 24))], precision=0.05)
    assert plan.two_qubit_gates <= 8 * 23


def test_a_cut_keeps_the_mean_field():
    kept = system_of(coarsest_cut(rydberg(5), 1).block).hamiltonian
    terms = {(p, *qubits): value for p, qubits, value in kept.to_sparse_list()}
    assert terms["Z", 2] == pytest.approx(-(5 + 5 / 64) / 2)
    assert [key[1:] for key in sorted(terms) if key[0] == "ZZ"] == [(q, q + 1) for q in range(4)]


def test_weak_rates_go_and_each_site_keeps_its_own():
    system = LindbladSystem(None, lowerings(7), band(7, 1, 0.3, 0.01, 0.003))
    kept = system_of(coarsest_cut(system, 1).block)
    assert len(kept.rates) == 6 + 7
    decay = sum(g * (op.adjoint() @ op) for op, g in zip(kept.jump_operators, kept.rates))
    assert decay.to_matrix()[8, [8, 16, 32]] == pytest.approx([1, 0.3, 0])
    true, estimated = true_and_estimated(system, "+++++++", 1)
    assert estimated / 15 < true < estimated


@seed(1)
@settings(max_examples=5, deadline=None, database=None)
@given(st.integers(0, 10**6), st.floats(0.3, 4), st.sampled_from(["Z", "XYZ"]))
def test_the_estimate_covers_random_tails(number, time, letters):
    rng, size = np.random.default_rng(number), 5
    terms = [
        ("".join(rng.choice(list("XYZ"), 2)), [i, j], rng.uniform(0.5, 1) / (j - i) ** 6)
        for j in range(size)
        for i in range(j)
    ]
    terms += [(rng.choice(list("XYZ")), [q], rng.normal()) for q in range(size)]
    system = LindbladSystem(SparsePauliOp.from_sparse_list(terms, size), lowerings(size), 0.05)
    state = "".join(rng.choice(list("01" if number % 2 else "01+r"), size))
    true, estimated = true_and_estimated(system, state, time, letters)
    assert true < 1.2 * estimated


def test_a_resonance_of_distant_sites_is_seen_at_a_long_time():
    size, energies = 8, [1.0, -1, 0.5, -0.5, 0, -0.8, 0.7, 1.0]
    fields = sum(energy * z for energy, z in zip(energies, sites("Z", size)))
    far = 3e-3 * (pauli("XX", [0, 7], size) + pauli("YY", [0, 7], size))
    system = LindbladSystem(along("ZZ", 1, 0.05, size) + fields + far)
    true, estimated = true_and_estimated(system, "00000001", 40, "Z")
    assert 0.1 < true < estimated


def test_the_only_driven_site_counts_although_its_tails_are_the_lightest():
    size = 8
    drive = 0.2 * pauli("X", [0], size) - 0.8 * pauli("Z", [0], size)
    system = LindbladSystem(along("ZZ", 1, 1, size) + along("ZZ", 2, 1e-3, size) + drive)
    true, estimated = true_and_estimated(system, "0" * size, 10, "Z")
    assert estimated / 2 < true < 1.2 * estimated


def test_a_very_long_time_and_a_long_string_raise_the_estimate():
    def estimate(time, weight):
        cut = coarsest_cut(rydberg(8, 2, power=20), time)
        return tail_error(cut, ChannelReading(only_z=True, string_weight=weight))

    assert estimate(1, 6) == pytest.approx(3 * estimate(1, 2))
    assert estimate(1000, 1) > 2 * 1000 * 2 * 5 / 4 / 2**20


def test_a_weak_term_too_wide_for_steps_is_left_out():
    system = rydberg(6, 1)
    wide = system.hamiltonian + 1e-6 * pauli("XXXXX", range(5), 6)
    system = LindbladSystem(wide, system.jump_operators, system.rates)
    result = simulate(system, "0" * 6, [0.3], sites("Z", 6))
    assert 0 < result.metadata["tail_error"] < 1e-5


def test_a_run_without_noise_keeps_its_accuracy():
    system, observables = rydberg(7, power=8), [*sites("X", 7), *sites("Z", 7)]
    result = simulate(system, "0+0r010", [0.5], observables)
    error = np.abs(result.evs - solved(system, "0+0r010", [0.5], observables)).max()
    assert 0 < result.metadata["tail_error"] < result.metadata["step_error"] < 5e-5
    assert error < result.metadata["step_error"]


def test_driven_tails_count_with_their_peak():
    def pulse(time):
        return 30 * np.exp(-(((time - 0.21) / 0.02) ** 2))

    size, tail = 6, along("ZZ", 2, 1e-2, 6)
    fixed = hopping(1, 1.0, size) + sum(sites("X", size))
    system, observables = LindbladSystem([fixed, [tail, pulse]]), sites("X", size)
    cut = coarsest_cut(system, 0.5)
    assert cut.block.drive is None
    kept, hamiltonian = system_of(cut.block), [as_qobj(fixed), [as_qobj(tail), pulse]]
    times = np.linspace(0.01, 0.5, 50)
    full = solved(kept, "+0r" * 2, times, observables, hamiltonian)
    true = np.abs(full - solved(kept, "+0r" * 2, times, observables)).max()
    assert 1e-3 < true < tail_error(cut, ChannelReading(string_weight=1))


def test_the_default_estimator_runs_a_chain_with_more_partners_than_steps_take():
    assert rydberg(20).analyze().method == "steps"
    result = simulate(rydberg(20), "0" * 20, [0.5], sites("Z", 20)[:1])
    reported = result.metadata["step_error"] + result.metadata["simulation_error"]
    # By this time the first atom knows nothing of the eighth.
    expected = solved(rydberg(7), "0" * 7, [0.5], sites("Z", 7)[:1])
    assert np.abs(result.evs - expected).max() < reported < 3e-3


def test_an_ising_model_with_negligible_tails_keeps_its_route():
    size = 14
    hamiltonian = sum(along("ZZ", r, 1 / r**13, size) for r in range(1, size))
    system, time = LindbladSystem(hamiltonian, lowerings(size), 0.2), 0.8
    circuit = QuantumCircuit(size)
    circuit.h(0)
    circuit.compose(evolution(system, time), inplace=True)
    result = KrausSeriesEstimator().run([(circuit, sites("X", size)[0])]).result()[0]
    assert result.metadata["method"] == "fused"
    phase = 2 * time * sum(1 / r**13 for r in range(1, size))
    error = abs(result.data.evs - np.cos(phase) * np.exp(-0.1 * time))
    assert error < result.metadata["step_error"] < 1e-3


def test_tails_that_must_go_but_matter_give_a_warning_or_a_refusal():
    estimator, observable = KrausSeriesEstimator(), sites("X", 20)[10]
    with pytest.warns(UserWarning, match="leaving out the weakest"):
        estimator.plan([(evolution(rydberg(20, power=3), 0.2), observable)])
    with pytest.raises(KrausSeriesError, match="more others than the limit of 16"):
        estimator.plan([(evolution(rydberg(20, power=1), 1), observable)])


def test_the_gradient_by_a_weak_coupling_is_not_lost_with_it():
    size, weak = 6, Parameter("weak")
    fixed, tail = hopping(1, 0.5, size) + along("ZZ", 4, 1e-7, size), hopping(2, 1, size)
    system, observable = LindbladSystem([fixed, [tail, weak]], lowerings(size), 0.1), sites("Y", 6)
    circuit = QuantumCircuit(size)
    circuit.h(2)
    circuit.compose(evolution(system, 0.3), inplace=True)
    result = KrausSeriesEstimator().gradient([(circuit, observable[0], [0.0])]).result()[0]
    up, down = (
        solved(LindbladSystem(fixed + x * tail, lowerings(6), 0.1), "000+00", [0.3], observable)[0]
        for x in (1e-3, -1e-3)
    )
    assert result.data.evs.item() == pytest.approx((up - down).item() / 2e-3, abs=2e-3)
    assert abs(result.data.evs.item()) > 0.1


def test_a_derivative_keeps_the_couplings_that_it_varies():
    size, weak = 6, Parameter("weak")
    hamiltonian = [hopping(1, 1, size) + hopping(3, 1e-3, size), [hopping(2, 1, size), weak]]
    (block,) = blocks_of(LindbladSystem(hamiltonian, lowerings(size), band(size, 1, 1e-4)))
    nodes = Points(np.array([[0, -1e-3, 1], [0, 1e-3, 1]]))
    plain, varied = (Tails(block.in_pauli_form, nodes, flag).cuts[0] for flag in (False, True))
    assert not plain.block.drive
    assert len(varied.block.hamiltonian.terms) == 2 * (5 + 4)
    assert len(varied.block.jumps) == size


def test_a_later_evolution_with_tails_does_not_spread_an_observable_over_the_whole_chain():
    circuit = evolution(rydberg(20), 0.05, 1)
    circuit.rx(0.3, circuit.qubits)
    circuit.compose(evolution(rydberg(20), 0.05, 1), inplace=True)
    program = Program.read(EstimatorPub.coerce((circuit, "Z" * 20)), DEFAULT_ESTIMATOR)
    assert max(string_lengths(program, [((10, "Z"),)]).values()) <= 2
