"""Many evolutions between gates, and dilation="auto"."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.primitives import StatevectorEstimator
from qiskit.quantum_info import Pauli
from qiskit_aer.primitives import EstimatorV2 as AerEstimator
from qiskit_aer.primitives import SamplerV2 as AerSampler

from qiskit_kraus_series import (
    KrausSeriesEstimator,
    KrausSeriesSampler,
    LindbladEvolution,
    LindbladSystem,
    models,
    simulate,
)

from ..cases import BEYOND, OSCILLATOR, random_lindbladian
from ..circuits import DECAY, run
from ..doubles import SpyEstimator, SpySampler
from ..oracle import final_state

SYSTEMS = {
    "decay": DECAY,
    "driven": LindbladSystem(*BEYOND["driven qubit"]),
    "dephasing": models.pauli_channel({"Z": 0.2}),
    "oscillator": LindbladSystem(*OSCILLATOR),
    "dense": LindbladSystem(*random_lindbladian(8, 1)),
}


def chain(name, count):
    system, rng = SYSTEMS[name], np.random.default_rng(1)
    circuit = QuantumCircuit(system.num_qubits)
    for _ in range(count):
        circuit.ry(rng.uniform(0, 1), circuit.qubits)
        circuit.append(LindbladEvolution(system, rng.uniform(0.01, 0.05)), circuit.qubits)
    label = "Z" + "I" * (system.num_qubits - 1)
    return (circuit, label), final_state(circuit).expectation_value(Pauli(label)).real


@pytest.mark.parametrize(
    ("name", "count"),
    [("decay", 100), ("driven", 100), ("dephasing", 100), ("oscillator", 20), ("dense", 20)],
)
def test_a_long_chain_is_exact(name, count):
    pub, expected = chain(name, count)
    assert run(pub).data.evs == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("name", ["decay", "dephasing"])
def test_one_evolution_that_is_repeated_counts_each_time(name):
    circuit = QuantumCircuit(1)
    wait = LindbladEvolution(SYSTEMS[name], 0.02)
    for _ in range(40):
        circuit.ry(0.3, 0)
        circuit.append(wait, [0])
    expected = final_state(circuit).expectation_value(Pauli("Z")).real
    assert run((circuit, "Z")).data.evs == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("primitive", [AerEstimator(), SpyEstimator(AerEstimator())])
def test_aers_estimator_is_made_to_hold_a_density_matrix(primitive):
    pub, expected = chain("driven", 30)
    assert run(pub, primitive).data.evs == pytest.approx(expected, abs=1e-7)
    plan = KrausSeriesEstimator().plan([pub])
    assert plan.reconstruct(AerEstimator().run(plan.jobs[0]).result())[0].data.evs == pytest.approx(
        expected, abs=1e-7
    )


def test_a_statevector_estimator_gets_fresh_ancillas():
    pub, expected = chain("decay", 16)
    assert run(pub, StatevectorEstimator()).data.evs == pytest.approx(expected)


@pytest.mark.parametrize(
    ("name", "count", "width"), [("decay", 100, 2), ("driven", 100, 3), ("oscillator", 20, 6)]
)
def test_on_a_sampler_neither_shots_nor_width_grow(name, count, width):
    pub, expected = chain(name, count)
    job = KrausSeriesEstimator(SpySampler(AerSampler(seed=1))).run([pub], precision=0.06)
    data = job.result()[0].data
    assert abs(data.evs - expected) < 4 * data.stds
    assert job.plan.shots <= 1.1 / 0.06**2
    assert job.plan.num_qubits <= width


def test_our_sampler_wastes_no_shot_on_a_chain():
    (circuit, _), expected = chain("driven", 40)
    (result,) = (
        KrausSeriesSampler(seed=1).run([circuit.measure_all(inplace=False)], shots=4000).result()
    )
    assert result.data.meas.expectation_values("Z") == pytest.approx(expected, abs=0.06)
    assert result.metadata["shots_run"] == 4000


def test_a_short_chain_keeps_its_cheaper_gates():
    plan = KrausSeriesEstimator(AerSampler()).plan([chain("decay", 3)[0]], precision=0.01)
    assert plan.two_qubit_gates == 3


@pytest.mark.parametrize(("size", "count", "gates"), [(2, 3, 12), (3, 2, 22), (4, 2, 46)])
def test_sampled_terms_are_kept_where_weight_one_would_be_far_deeper(size, count, gates):
    circuit, system = QuantumCircuit(size), models.thermal_oscillator(size, 2, 0.4, 0.2)
    for _ in range(count):
        circuit.h(range(size))
        circuit.append(LindbladEvolution(system, 1.0), range(size))
    plan = KrausSeriesEstimator(AerSampler(), seed=1).plan([(circuit, "X" * size)], precision=0.03)
    assert plan.two_qubit_gates <= gates


@pytest.mark.parametrize("size", [10, 12])
def test_a_projector_on_many_decaying_qubits(size):
    result = simulate(models.qubit_relaxation([1.0] * size), "1" * size, 0.1, "1" * size)
    assert result.evs[0, 0] == pytest.approx(np.exp(-0.1 * size))
    assert result.metadata["num_circuits"] == 1
