"""More independent blocks than a device has idle neighbors for their ancillas."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import SparsePauliOp
from qiskit.transpiler import CouplingMap, generate_preset_pass_manager
from qiskit_aer.primitives import EstimatorV2 as AerEstimator
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_ibm_runtime import SamplerV2 as RuntimeSampler

from qiskit_kraus_series import KrausSeriesEstimator, LindbladEvolution, LindbladSystem, models

from ..baths import ONE_EXPONENT
from ..device.transpiler.devices import chain, evolving, fake, planned, qubits_of
from ..oracle import final_state
from ..spins import sites


def with_baths(size):
    baths = [(ONE_EXPONENT, z) for z in sites("Z", size)]
    return LindbladSystem(0.5 * SparsePauliOp.sum(sites("X", size)), baths=baths)


def relaxing(size):
    return models.qubit_relaxation(np.linspace(2, 4, size), np.linspace(1, 3, size))


def bonds(letters, size):
    return [SparsePauliOp.from_sparse_list([(letters, bond, 1)], size) for bond in chain(size)]


def gates(circuits):
    """The two-qubit gates that one or another of the circuits has."""
    assert not any("reset" in circuit.count_ops() for circuit in circuits)
    return {circuit.count_ops()["cz"] for circuit in circuits}


def on_line(size, layout=None):
    backend = GenericBackendV2(size, coupling_map=CouplingMap.from_line(size), noise_info=False)
    return generate_preset_pass_manager(1, backend, initial_layout=layout, seed_transpiler=1)


@pytest.mark.parametrize(
    ("name", "system", "size", "expected"),
    [
        ("Boston", with_baths, 64, {64}),
        ("Boston", with_baths, 100, {50}),
        ("Fez", relaxing, 140, {46, 47}),
    ],
)
def test_each_block_keeps_its_one_gate(name, system, size, expected):
    assert gates(planned(fake(name), evolving(system(size), 1))) == expected


def test_two_circuits_take_twice_the_shots():
    estimator = KrausSeriesEstimator(AerSampler(), pass_manager=on_line(6))
    fitting, crowded = (
        estimator.plan([(evolving(with_baths(size), 1), sites("Z", size))], precision=0.1).shots
        for size in (3, 5)
    )
    assert crowded == 2 * fitting


def test_words_on_neighbors_repeat_only_the_block_between_two_circuits():
    estimator = KrausSeriesEstimator(RuntimeSampler(fake("Boston")))
    plan = estimator.plan([(evolving(with_baths(80), 1), bonds("ZZ", 80))], precision=0.1)
    assert gates([pub.circuit for job in plan.jobs for pub in job]) == {40, 41}


def test_the_qubits_of_a_layout_stay_and_lend_each_other_their_places():
    backend = fake("Boston")
    manager = generate_preset_pass_manager(2, backend, initial_layout=list(range(100)))
    circuits = planned(backend, evolving(with_baths(100), 1), manager=manager)
    assert gates(circuits) == {20, 40}
    read = {qubit for circuit in circuits for (qubit,) in qubits_of(circuit, "measure")}
    assert read >= set(range(100))


def entangled():
    """Four qubits with gates before and after, which a line of seven cannot give four ancillas."""
    circuit = QuantumCircuit(4)
    for qubit in range(4):
        circuit.ry(0.5 + 0.4 * qubit, qubit)
    circuit.cx(1, 2)
    circuit.barrier()
    circuit.append(LindbladEvolution(relaxing(4), 0.7), circuit.qubits)
    circuit.cx(0, 1)
    return circuit


def exact(circuit, observables):
    state = final_state(circuit)
    return [state.expectation_value(observable).real for observable in observables]


@pytest.mark.parametrize("layout", [None, [1, 2, 3, 4]])
def test_gates_before_and_after_the_evolution_give_the_exact_values(layout):
    circuit, observables = entangled(), [*sites("X", 4), *bonds("ZZ", 4)[2:]]
    estimator = KrausSeriesEstimator(AerEstimator(), pass_manager=on_line(7, layout))
    job = estimator.run([(circuit, observables)], precision=0)
    assert job.result()[0].data.evs == pytest.approx(exact(circuit, observables), abs=1e-6)
    assert not any("reset" in pub.circuit.count_ops() for pubs in job.plan.jobs for pub in pubs)


@pytest.mark.parametrize("mitigate", [False, True, "zne"])
def test_shots_give_the_values_of_sites_and_of_their_sum(mitigate):
    circuit, observables = entangled(), [*sites("Z", 4), SparsePauliOp.sum(sites("Z", 4))]
    estimator = KrausSeriesEstimator(
        AerSampler(seed=1), pass_manager=on_line(7), mitigate=mitigate, seed=1
    )
    data = estimator.run([(circuit, observables)], precision=0.05).result()[0].data
    assert (np.abs(data.evs - exact(circuit, observables)) < 4 * data.stds).all()
    assert data.stds[:-1].max() < 0.06
