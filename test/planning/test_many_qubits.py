"""Independent blocks, light cones, sampled terms and inverse channels."""

import itertools

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import PauliLindbladMap, QubitSparsePauli, SparsePauliOp, Statevector
from qiskit_aer.noise import PauliLindbladError
from qiskit_aer.primitives import EstimatorV2 as AerEstimator
from qiskit_aer.primitives import SamplerV2 as AerSampler

from qiskit_kraus_series import (
    KrausSeriesEstimator,
    LindbladEvolution,
    LindbladSystem,
    models,
    simulate,
)
from qiskit_kraus_series.circuit.decompositions.filters import fold_filters

from ..circuits import ghz, pauli, relaxing_chain

MPS = {"backend_options": {"method": "matrix_product_state"}}


@pytest.mark.parametrize(
    ("size", "dilation", "circuits"),
    [(10, "sz-nagy", 9), (100, "sz-nagy", 9), (100, "stinespring", 1)],
)
def test_a_ghz_chain_with_t1_and_t2(size, dilation, circuits):
    circuit, observables, expected = relaxing_chain(size, dilation=dilation)
    pub = circuit, [*observables, sum(observables)]
    (result,) = KrausSeriesEstimator(AerEstimator(options=MPS)).run([pub]).result()
    np.testing.assert_allclose(result.data.evs, [*expected, expected.sum()], atol=1e-8)
    assert result.metadata["num_circuits"] == circuits


def test_cones_that_share_shots_through_a_sampler():
    circuit, observables, expected = relaxing_chain(12)
    estimator = KrausSeriesEstimator(AerSampler(seed=1, options=MPS))
    data = estimator.run([(circuit, observables)], precision=0.02).result()[0].data
    assert (np.abs(data.evs - expected) < 4 * data.stds).all()
    assert data.stds.max() < 0.021


def test_blocks_outside_the_cone_are_dropped():
    circuit, _, _ = relaxing_chain(60)
    circuit.cx(7, 30)
    plan = KrausSeriesEstimator().plan([(circuit, pauli("Z", [30], 60))])
    assert (plan.num_circuits, plan.num_qubits) == (9, 62)


def random_map(size, count, rate):
    rng = np.random.default_rng(1)
    starts, rates = rng.integers(size - 1, size=count), rng.uniform(0, rate, count)
    terms = [("".join(rng.choice(list("XYZ"), 2)), [q, q + 1], r) for q, r in zip(starts, rates)]
    return PauliLindbladMap.from_sparse_list(terms, size)


def fidelity(noise, observable):
    return noise.pauli_fidelity(QubitSparsePauli(observable.paulis[0]))


def test_a_thousand_generators_on_a_hundred_qubits_mid_circuit():
    noise, circuit = random_map(100, 1000, 0.002), ghz(100)
    circuit.append(
        LindbladEvolution(LindbladSystem.from_pauli_lindblad_map(noise), 1.0), range(100)
    )
    circuit.cx(range(0, 100, 2), range(1, 100, 2))
    local = [pauli("Z", [q], 100) for q in range(1, 100, 2)]
    wide = pauli("X" * 50, range(0, 100, 2), 100)
    exact, sampled = (
        KrausSeriesEstimator(seed=1).run([(circuit, local), (circuit, wide, None, 0.05)]).result()
    )
    expected = [fidelity(noise, pauli("ZZ", [q, q + 1], 100)) for q in range(0, 100, 2)]
    np.testing.assert_allclose(exact.data.evs, expected, atol=1e-10)
    assert exact.metadata["num_circuits"] == 16
    assert (
        abs(sampled.data.evs - fidelity(noise, SparsePauliOp("X" * 100)))
        < 4 * sampled.data.stds
        < 0.22
    )


@pytest.mark.parametrize(
    ("make", "time"),
    [
        (lambda seed: None, 1.0),
        (lambda seed: AerSampler(seed=10**5 * seed), 1.0),
        (lambda seed: AerSampler(seed=10**5 * seed), -0.3),
    ],
)
def test_the_variance_of_sampled_terms_is_in_stds(make, time):
    noise, circuit = random_map(6, 12, 0.08), ghz(6)
    circuit.append(LindbladEvolution(LindbladSystem.from_pauli_lindblad_map(noise), time), range(6))
    observables = [SparsePauliOp("X" * 6), SparsePauliOp("Z" * 6)]
    pub = circuit, sum(observables) / 2, None, 0.11
    # The terms are drawn: another seed takes other circuits.
    plans = [KrausSeriesEstimator(make(s), seed=s).plan([pub]) for s in range(4)]
    assert len({plan.num_circuits for plan in plans}) > 1
    results = [KrausSeriesEstimator(make(s), seed=s).run([pub]).result()[0].data for s in range(70)]
    evs, stds = np.array([(data.evs, data.stds) for data in results]).T
    exact = np.mean([fidelity(noise, op) ** time for op in observables])
    assert abs(evs.mean() - exact) < 4 * evs.std() / np.sqrt(70)
    assert evs.std() / stds.mean() == pytest.approx(1, abs=0.2)


def test_overlapping_wide_cones_share_one_sample():
    noise, circuit = random_map(30, 200, 0.01), ghz(30)
    circuit.append(LindbladEvolution(LindbladSystem.from_pauli_lindblad_map(noise), 1.0), range(30))
    observables = [pauli("Z" * 12, range(q, q + 12), 30) for q in range(0, 18, 3)]
    (result,) = KrausSeriesEstimator(seed=1).run([(circuit, observables)], precision=0.1).result()
    errors = result.data.evs - [fidelity(noise, op) for op in observables]
    assert (np.abs(errors) < 4 * result.data.stds).all()
    assert result.metadata["num_circuits"] <= 200


@pytest.mark.parametrize("size", [12, 24])
@pytest.mark.parametrize("primitive", [None, AerSampler(seed=1, options=MPS)])
def test_sampled_terms_with_many_filters(primitive, size):
    estimator = KrausSeriesEstimator(primitive, seed=1)
    result = simulate(
        models.qubit_relaxation([50] * size),
        "1" * size,
        0.7,
        "Z" * size,
        estimator=estimator,
        precision=0.06,
    )
    assert abs(result.evs - (1 - 2 * np.exp(-0.014)) ** size) < 4 * result.stds < 0.27


@pytest.mark.parametrize("count", range(4, 10))
def test_folded_filters_read_zero_exactly_when_all_did(count):
    circuit = QuantumCircuit(count + 1)
    folded = fold_filters(circuit, range(count), count)
    others = np.random.default_rng(0).normal(size=2**count) * (np.arange(2**count) > 0)
    for state, passing in ((np.eye(2**count)[0], 1), (others, 0)):
        result = Statevector(np.pad(state, (0, 2**count))).evolve(circuit)
        assert result.probabilities(folded)[0] == pytest.approx(passing, abs=1e-13)


def test_an_ising_chain_with_dephasing_is_never_made_dense():
    bonds = sum(pauli("ZZ", pair, 100) for pair in itertools.pairwise(range(100)))
    system = LindbladSystem(0.3 * bonds, [pauli("Z", [q], 100) for q in range(100)], 0.1)
    result = simulate(system, "+" * 100, [0.5, 2.0], pauli("X", [40], 100))
    np.testing.assert_allclose(
        result.evs[0], np.cos(0.6 * result.times) ** 2 * np.exp(-0.2 * result.times)
    )


def test_a_negative_time_undoes_the_same_noise_on_aer():
    rates = {"XII": 0.05, "IZZ": 0.1, "YYI": 0.08, "IIX": 0.03}
    circuit = ghz(3)
    circuit.append(PauliLindbladError(list(rates), list(rates.values())), range(3))
    circuit.append(LindbladEvolution(models.pauli_channel(rates), Parameter("t")), range(3))
    aer = AerEstimator(options={"backend_options": {"method": "density_matrix"}})
    evs = (
        KrausSeriesEstimator(aer)
        .run([(circuit, [["XXX"], ["ZZI"], ["IZZ"]], [0, -1])])
        .result()[0]
        .data.evs
    )
    assert evs[2, 0] < 0.85
    np.testing.assert_allclose(evs[:, 1], 1, atol=1e-10)


def test_signed_weights_get_the_shots_for_their_precision():
    result = simulate(
        models.pauli_channel({"X": 0.5}),
        "+",
        -1.0,
        "Z",
        estimator=AerSampler(seed=1),
        precision=0.02,
    )
    assert abs(result.evs) < 4 * result.stds
    assert result.stds == pytest.approx(0.02, rel=0.1)
