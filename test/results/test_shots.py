"""KrausSeriesEstimator around Samplers: shots, honest errors and mitigation."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.primitives import StatevectorSampler
from qiskit.quantum_info import SparsePauliOp
from qiskit.transpiler import generate_preset_pass_manager
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_ibm_runtime.fake_provider import FakeTorino

from qiskit_kraus_series import (
    KrausSeriesError,
    KrausSeriesEstimator,
    LindbladEvolution,
    LindbladSystem,
    simulate,
)
from qiskit_kraus_series.planning.packing.jobs import choose_shot_counts

from ..cases import BEYOND, CLOSED_FORM, OSCILLATOR, series_of
from ..circuits import NUMBER, UNIFORM, equal_shots_cost, oscillator_circuit, oscillator_value, run
from ..doubles import SpySampler
from ..oracle import evolve, final_state, number


@pytest.mark.parametrize("mitigate", [False, True])
@pytest.mark.parametrize("labels", [["ZZZ", "IIZ"], ["XXX", "YIZ", "IIY"], ["IYX"]])
def test_values_agree_within_stds(labels, mitigate):
    times = [0.0, 1.3]
    pub = oscillator_circuit(), [[label] for label in labels], times
    data = run(pub, AerSampler(seed=1), 0.02, mitigate=mitigate).data
    expected = [[oscillator_value(label, time) for time in times] for label in labels]
    assert (np.abs(data.evs - expected) <= 4 * data.stds + 1e-12).all()
    assert data.stds.max() < 0.021


@pytest.mark.parametrize(
    "name", ["shuffled ladder", "cycle with L^4 = 16", "three levels", "thermal"]
)
def test_populations_are_renamed_after_measuring_instead_of_shifted(name):
    case = {**CLOSED_FORM, **BEYOND}[name]
    dim = len(case[0])
    state = np.sqrt(np.arange(1, dim + 1) / sum(range(dim + 1)))
    estimator = KrausSeriesEstimator(AerSampler(seed=2), mitigate=True)
    result = simulate(
        LindbladSystem(*case), state, 1.3, number(dim), estimator=estimator, precision=0.01
    )
    assert abs(result.evs - np.trace(number(dim) @ evolve(*case, state, 1.3))) < 4 * result.stds


def test_measured_in_z_a_term_costs_only_its_multiplexer():
    estimator = KrausSeriesEstimator(AerSampler())
    costs = [estimator.plan([(oscillator_circuit(1.3), o)]).two_qubit_gates for o in ("ZZZ", "ZZX")]
    assert costs == [7, 11]


def test_commuting_observables_share_their_shots():
    estimator = KrausSeriesEstimator(AerSampler())
    one, many = (
        estimator.plan([(oscillator_circuit(1.3), o)]) for o in ("XZY", ["XZY", "XII", "IZY"])
    )
    assert one.shots == many.shots


@pytest.mark.parametrize("mitigate", [False, True])
@pytest.mark.parametrize(
    "make",
    [
        lambda seed: AerSampler(seed=10**5 * seed),
        lambda seed: StatevectorSampler(seed=seed),
        lambda seed: SpySampler(StatevectorSampler(seed=seed)),
    ],
)
def test_the_scatter_over_repeats_matches_stds(make, mitigate):
    observables = [SparsePauliOp(["ZI", "IZ", "ZZ"]), SparsePauliOp(["ZZ", "XI"], [1, 0.3])]
    pub = oscillator_circuit(1.3, num_qubits=2), observables[: 2 - mitigate]
    results = [run(pub, make(seed), 0.06, mitigate=mitigate).data for seed in range(120)]
    scatter = np.std([data.evs for data in results], axis=0)
    np.testing.assert_allclose(
        scatter / np.mean([data.stds for data in results], axis=0), 1, atol=0.2
    )


@pytest.mark.parametrize(("wrap", "gain"), [(lambda sampler: sampler, 7.5), (SpySampler, 6.8)])
def test_far_fewer_shots_than_equal_shots_on_unnormalized_terms(wrap, gain):
    result = run((oscillator_circuit(1.3), NUMBER), wrap(AerSampler(seed=1)), 0.005)
    assert equal_shots_cost() / (result.data.stds**2 * result.metadata["shots"]) >= gain


def test_shots_follow_the_weights_in_few_jobs_of_equal_shots():
    spy, times = SpySampler(AerSampler(seed=1)), np.linspace(0, 5, 6)
    estimator = KrausSeriesEstimator(spy)
    pubs = [(oscillator_circuit(), NUMBER, times)]
    plan = estimator.plan(pubs, precision=0.02)
    assert not spy.calls
    metadata = estimator.run(pubs, precision=0.02).result()[0].metadata
    assert [len({pub.shots for pub in call}) for call in spy.calls] == [1] * len(plan.jobs)
    assert len(plan.jobs) <= 4
    assert plan.shots == metadata["shots"] == spy.shots
    assert plan.num_circuits == metadata["num_circuits"] == sum(pub.size for pub in spy.pubs)
    ideal = sum(term.weight for time in times for term in series_of(OSCILLATOR, time)) / 0.02**2
    assert ideal * 0.99 < plan.shots < ideal * 1.3
    assert plan.num_qubits == 5
    assert f"shots             {plan.shots:,}" in str(plan)


def test_terms_too_light_to_matter_are_skipped_and_counted():
    metadata = run((oscillator_circuit(0.2), "ZZZ"), SpySampler(AerSampler()), 0.05).metadata
    weights = sorted(term.weight for term in series_of(OSCILLATOR, 0.2))
    assert metadata["truncation_error"] == pytest.approx(
        sum(weights[: 8 - metadata["num_circuits"]]), abs=1e-7
    )
    assert 1e-4 < metadata["truncation_error"] <= 0.005


@given(st.lists(st.floats(1, 1e8), min_size=1, max_size=30), st.sampled_from([1, 8]))
def test_every_row_gets_its_shots_from_at_most_four_counts(needs, repeats):
    levels, runs = choose_shot_counts(np.array(needs), np.full(len(needs), repeats), 1e7)
    assert (levels * runs >= np.array(needs) * (1 - 1e-9)).all()
    assert len(set(levels)) <= 4
    assert levels.max() <= 1e7


def test_shots_that_all_agree_still_have_an_error_bar():
    system = LindbladSystem(None, [[0, 1], [0, 0]])
    result = simulate(system, "1", 8.0, "Z", estimator=AerSampler(seed=1), precision=0.05)
    assert 0 < abs(result.evs - (1 - 2 * np.exp(-8))) < result.stds < 0.005


def test_precision_zero_is_refused_and_none_means_the_samplers_shots():
    with pytest.raises(KrausSeriesError, match="precision=0"):
        KrausSeriesEstimator(AerSampler()).run([(oscillator_circuit(1.0), "ZZZ")], precision=0)
    result = run((oscillator_circuit(1.0), "ZZZ"), AerSampler(default_shots=400), None)
    assert result.metadata["target_precision"] == 0.05


def test_a_dynamic_circuit_before_an_evolution():
    circuit = QuantumCircuit(2, 1)
    circuit.x(0)
    circuit.append(LindbladEvolution(LindbladSystem(None, [[0, 1], [0, 0]]), 0.7), [0])
    circuit.measure(0, 0)
    with circuit.if_test((0, 1)):
        circuit.x(1)
    data = run((circuit, "ZI"), AerSampler(seed=1), 0.02).data
    assert abs(data.evs - (1 - 2 * np.exp(-0.7))) < 4 * data.stds


def misreading(seed, zero=0.04, one=0.1):
    noise = NoiseModel()
    noise.add_all_qubit_readout_error(ReadoutError([[1 - zero, zero], [one, 1 - one]]))
    return AerSampler(seed=10**5 * seed, options={"backend_options": {"noise_model": noise}})


@pytest.mark.parametrize("label", ["ZZ", "IY"])
def test_readout_is_corrected_with_the_error_of_the_calibration_in_stds(label):
    circuit = oscillator_circuit(0.7, num_qubits=2)
    del circuit.data[1]
    exact = final_state(circuit).expectation_value(SparsePauliOp(label)).real
    results = [
        run((circuit, label), misreading(seed), 0.05, mitigate=True).data for seed in range(100)
    ]
    evs, stds = np.array([(data.evs, data.stds) for data in results]).T
    assert abs(evs.mean() - exact) < 4 * evs.std() / 10
    assert evs.std() / stds.mean() == pytest.approx(1, abs=0.2)
    assert abs(run((circuit, label), misreading(0), 0.005).data.evs - exact) > 4 * 0.005


def test_a_qubit_that_cannot_be_read_is_refused():
    with pytest.raises(KrausSeriesError, match="cannot be corrected"):
        run((oscillator_circuit(1.0), "ZZZ"), misreading(1, 0.5, 0.5), 0.02, mitigate=True)


def noise_on(qubits, backend):
    """The device's noise on these qubits alone. Aer takes many seconds to read that of all."""
    for name in ("cz", "id", "measure", "reset", "sx", "x"):
        for own in list(backend.target[name]):
            if not qubits.issuperset(own):
                backend.target.update_instruction_properties(name, own, None)
    return NoiseModel.from_backend(backend)


@pytest.mark.parametrize(("mitigate", "limit"), [(False, 0.035), (True, 0.02)])
def test_populations_under_the_noise_of_a_device(mitigate, limit, monkeypatch):
    times, levels = np.linspace(0, 5, 6), [np.diag(row) for row in np.eye(8)]
    backend, run_aer, used = FakeTorino(), AerSampler.run, set()

    def spy(sampler, pubs, **options):
        for circuit in (pub.circuit for pub in pubs):
            used.update(circuit.find_bit(q).index for item in circuit.data for q in item.qubits)
        return run_aer(sampler, pubs, **options)

    def populations(noise):
        estimator = KrausSeriesEstimator(
            AerSampler.from_backend(AerSimulator.from_backend(backend, noise_model=noise), seed=1),
            pass_manager=generate_preset_pass_manager(2, backend, seed_transpiler=1),
            mitigate=mitigate,
        )
        system = LindbladSystem(*OSCILLATOR)
        return simulate(system, UNIFORM, times, levels, estimator=estimator, precision=0.01)

    monkeypatch.setattr(AerSampler, "run", spy)
    populations(None)
    noisy_qubits = set(used)
    result = populations(noise_on(noisy_qubits, FakeTorino()))
    assert used == noisy_qubits
    exact = [evolve(*OSCILLATOR, UNIFORM, time).diagonal().real for time in times]
    assert np.abs(result.evs.T - exact).sum(axis=1).mean() / 2 <= limit


def depolarizing(seed):
    noise = NoiseModel()
    noise.add_all_qubit_quantum_error(depolarizing_error(0.02, 2), ["cx", "cz"])
    return AerSampler(seed=10**5 * seed, options={"backend_options": {"noise_model": noise}})


def test_extrapolation_removes_most_of_the_gate_noise():
    pub, exact = (oscillator_circuit(0.7), "IIX"), oscillator_value("IIX", 0.7)
    plain, extrapolated = (
        run(pub, depolarizing(1), 0.004, mitigate=m).data.evs - exact for m in (True, "zne")
    )
    assert abs(extrapolated) < abs(plain) / 2


def test_the_stds_of_an_extrapolation_match_its_scatter():
    pub = oscillator_circuit(0.7, num_qubits=1), "X"
    results = [run(pub, depolarizing(seed), 0.06, mitigate="zne").data for seed in range(100)]
    evs, stds = np.array([(data.evs, data.stds) for data in results]).T
    assert evs.std() / stds.mean() == pytest.approx(1, abs=0.2)
    assert run(pub, mitigate="zne").data.evs == pytest.approx(run(pub).data.evs)
    with pytest.raises(KrausSeriesError, match="mitigate must be one of 'zne'"):
        KrausSeriesEstimator(mitigate="pec")
