"""The user's qubits stay where they were put."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp
from qiskit.transpiler import Layout, generate_preset_pass_manager
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_ibm_runtime.fake_provider import FakeGuadalupeV2

from qiskit_kraus_series import KrausSeriesEstimator, KrausSeriesSampler, LindbladEvolution

from ...circuits import DAMPED, ghz, pauli
from ...oracle import final_state

BACKEND, HOMES = FakeGuadalupeV2(), [13, 14]
LABELS = ["XX", "IZ", "YX"]


def evolved(circuit, qubits):
    for qubit in qubits:
        circuit.append(LindbladEvolution(DAMPED, 0.7), [qubit])
    return circuit


def manager(level, **options):
    return generate_preset_pass_manager(level, BACKEND, seed_transpiler=1, **options)


def by_initial_layout(level):
    return (
        evolved(ghz(2), [0, 1]),
        list(map(SparsePauliOp, LABELS)),
        manager(level, initial_layout=HOMES),
    )


def by_layout_object(level):
    circuit, observables, _ = by_initial_layout(level)
    return (
        circuit,
        observables,
        manager(level, initial_layout=Layout(dict(zip(circuit.qubits, HOMES)))),
    )


def as_wide_as_the_device(level):
    circuit = QuantumCircuit(16).compose(evolved(ghz(2), [0, 1]), HOMES)
    circuit.barrier()
    return (
        circuit,
        [SparsePauliOp(label).apply_layout(HOMES, 16) for label in LABELS],
        manager(level),
    )


def transpiled_first(level):
    own = manager(level, initial_layout=HOMES)
    isa = own.run(ghz(2))
    return (
        evolved(isa, isa.layout.final_index_layout()),
        [SparsePauliOp(p).apply_layout(isa.layout) for p in LABELS],
        own,
    )


@pytest.mark.parametrize("level", [1, 3])
@pytest.mark.parametrize(
    "way", [by_initial_layout, by_layout_object, as_wide_as_the_device, transpiled_first]
)
def test_ancillas_come_from_the_nearest_idle_qubits(way, level):
    circuit, observables, own = way(level)
    job = KrausSeriesEstimator(pass_manager=own).run([(circuit, observables)])
    state = final_state(evolved(ghz(2), [0, 1]))
    np.testing.assert_allclose(
        job.result()[0].data.evs,
        [state.expectation_value(SparsePauliOp(p)).real for p in LABELS],
        atol=1e-8,
    )
    for pub in job.plan.jobs[0]:
        start = pub.circuit.layout.initial_index_layout(filter_ancillas=True)
        assert start[0] == 13
        assert set(HOMES) <= set(start) <= {*HOMES, 12, 11, 10, 15}
        assert {12, 11} & set(start)


def test_an_idle_qubit_that_is_observed_is_no_ancilla():
    circuit = QuantumCircuit(16)
    circuit.x(0)
    pub = evolved(circuit, [0]), [pauli("Z", [1], 16), pauli("ZZ", [0, 1], 16)]
    for primitive, precision in ((None, 0), (AerSampler(seed=1), 0.02)):
        data = (
            KrausSeriesEstimator(primitive, pass_manager=manager(1))
            .run([pub], precision=precision)
            .result()[0]
            .data
        )
        assert (np.abs(data.evs - [1, 1 - 2 * np.exp(-0.35)]) < 4 * data.stds + 1e-9).all()


def test_our_sampler_keeps_the_layout_too():
    circuit, _, own = by_initial_layout(2)
    job = KrausSeriesSampler(pass_manager=own, seed=1).run([circuit.measure_all(False)], shots=2000)
    found = np.bincount(job.result()[0].data.meas.array.ravel(), minlength=4) / 2000
    np.testing.assert_allclose(found, final_state(circuit).probabilities(), atol=0.04)
    assert all(pub.circuit.layout.initial_index_layout()[0] == 13 for pub in job.plan.jobs[0])
