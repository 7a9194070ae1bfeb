"""Amplified circuits do the same, take as much longer, and err as much more."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.primitives import BackendSamplerV2
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Operator
from qiskit.transpiler import CouplingMap, InstructionProperties
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, pauli_error

from qiskit_kraus_series import KrausSeriesEstimator
from qiskit_kraus_series.device.target.device import Device
from qiskit_kraus_series.device.transpiler.amplification import amplify, spare_qubits


def line(size, gate="cz", readout=0.02):
    backend = GenericBackendV2(
        size,
        basis_gates=[gate, "rz", "sx", "x"],
        coupling_map=CouplingMap.from_line(size, bidirectional=gate == "cz"),
        control_flow=True,
        seed=1,
    )
    target = backend.target
    for qubit, error in enumerate(np.broadcast_to(readout, size)):
        target.update_instruction_properties(
            "measure", (qubit,), InstructionProperties(1e-6, error)
        )
        target.update_instruction_properties("reset", (qubit,), InstructionProperties(2e-6))
    for pair in target[gate]:
        target.update_instruction_properties(gate, pair, InstructionProperties(1e-7, 1e-4))
    return backend, Device(backend.coupling_map, target)


BACKEND, DEVICE = line(3)


def random_circuit(seed, names):
    rng, circuit = np.random.default_rng(seed), QuantumCircuit(3, 2)
    for name in rng.choice(names, 20):
        qubit = int(rng.integers(2))
        arguments = {
            "cz": (qubit, qubit + 1),
            "rz": (rng.normal(), qubit),
            "delay": (160, qubit),
            "measure": (qubit, qubit),
        }
        getattr(circuit, name)(*arguments.get(name, (qubit,)))
    return circuit


@given(st.integers(0, 10**6), st.sampled_from([3, 5]))
def test_the_unitary_stays(seed, factor):
    circuit = random_circuit(seed, ["cz", "rz", "sx", "x", "delay"])
    assert Operator(amplify(circuit, factor, DEVICE)).equiv(Operator(circuit))


@given(st.integers(0, 10**6), st.sampled_from([1, 3, 5]))
def test_the_whole_schedule_is_stretched(seed, factor):
    circuit = random_circuit(seed, ["cz", "rz", "sx", "x", "delay", "reset", "measure"])
    circuit.x(range(3))
    seconds = amplify(circuit, factor, DEVICE).estimate_duration(BACKEND.target)
    assert seconds == pytest.approx(factor * circuit.estimate_duration(BACKEND.target), rel=1e-3)


def test_markers_and_final_measurements_stay_as_they_are():
    circuit = QuantumCircuit(3, 1)
    circuit.x(0)
    circuit.barrier(0, label="here")
    circuit.cz(0, 1)
    circuit.measure(0, 0)
    names = [item.label or item.name for item in amplify(circuit, 3, DEVICE)]
    assert names == ["x", "x", "x", "here", "cz", "cz", "cz", "measure"]


def test_a_block_is_amplified_on_its_own_qubits():
    backend, device = line(3)
    backend.target.update_instruction_properties("reset", (2,), InstructionProperties(5e-6))
    circuit = QuantumCircuit(3, 1)
    with circuit.if_test((0, 1)):
        circuit.reset(2)
    (block,) = amplify(circuit, 3, device)[0].operation.blocks
    assert block[1].operation.duration * backend.dt == pytest.approx(1e-5, rel=1e-3)


def test_a_delay_obeys_the_clock_of_the_device():
    backend, device = line(2)
    target, circuit = backend.target, QuantumCircuit(2)
    circuit.reset(0)
    target.granularity, target.pulse_alignment, target.acquire_alignment = 2, 7, 16
    assert amplify(circuit, 3, device)[1].operation.duration % 112 == 0
    target.min_length = 10**6
    assert amplify(circuit, 3, device)[1].operation.duration >= 10**6
    target.dt = None
    assert amplify(circuit, 3, device)[1].operation.duration == pytest.approx(4e-6)
    assert amplify(circuit, 3, None) == circuit


def failing_resets(probability):
    noise = NoiseModel(basis_gates=["cz", "cx", "ecr", "rz", "sx", "x"])
    flip = pauli_error([("X", probability), ("I", 1 - probability)])
    noise.add_all_qubit_quantum_error(flip, "reset")
    return noise


@pytest.mark.parametrize("gate", ["cz", "cx", "ecr"])
@pytest.mark.parametrize("probability", [0, 0.02])
def test_a_neighbor_triples_the_error_of_a_reset(gate, probability):
    backend, device = line(2, gate)
    circuit = QuantumCircuit(2)
    circuit.x(0)
    circuit.reset(0)
    amplified = amplify(circuit, 3, device, spare_qubits(circuit, []))
    for item in amplified:
        qubits = tuple(amplified.find_bit(qubit).index for qubit in item.qubits)
        assert backend.target.instruction_supported(item.name, qubits)
    assert amplified.estimate_duration(backend.target) == pytest.approx(6e-6, rel=0.15)
    amplified.save_probabilities([0])
    simulator = AerSimulator(method="density_matrix", noise_model=failing_resets(probability))
    _, flipped = simulator.run(amplified).result().data()["probabilities"]
    assert flipped == pytest.approx((1 - (1 - 2 * probability) ** 3) / 2, abs=1e-12)


@pytest.mark.parametrize(
    ("size", "readout", "taken", "borrowed"),
    [
        (3, 0.02, [0], {2}),
        (3, [0.02, 0.02, 0.3], [], {0}),
        (3, [0.02, 0.02, 0.3], [0], set()),
        (14, 0.02, range(3, 14), set()),
        (30, 0.02, range(2, 30), {0}),
    ],
    ids=["the user's", "the better", "a bad one", "simulated", "wide"],
)
def test_which_neighbor_is_borrowed(size, readout, taken, borrowed):
    circuit = QuantumCircuit(size)
    circuit.reset(1)
    amplified = amplify(circuit, 3, line(size, readout=readout)[1], spare_qubits(circuit, taken))
    assert set(range(size)) - spare_qubits(amplified, []) == {1} | borrowed


def test_extrapolation_removes_the_error_of_a_reset():
    backend, _ = line(2, readout=0.04)
    noisy = AerSimulator.from_backend(backend, noise_model=failing_resets(0.04), seed_simulator=1)
    circuit = QuantumCircuit(1)
    circuit.h(0)
    circuit.reset(0)
    plain, extrapolated = (
        KrausSeriesEstimator(BackendSamplerV2(backend=noisy), mitigate=mitigate)
        .run([(circuit, "Z")], precision=0.015)
        .result()[0]
        .data.evs
        for mitigate in (True, "zne")
    )
    assert plain == pytest.approx(0.92, abs=0.02)
    assert extrapolated == pytest.approx(1, abs=0.03)
