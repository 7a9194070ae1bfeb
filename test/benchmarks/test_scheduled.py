"""The benchmarks' noise model, against formulas and against Aer's own channels."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Gate, IfElseOp, Instruction, Measure, Parameter, Reset
from qiskit.circuit.library import CXGate, RYGate, RZZGate, XGate
from qiskit.providers import QubitProperties
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import DensityMatrix
from qiskit.transpiler import InstructionProperties, Target
from qiskit_aer.noise import depolarizing_error, thermal_relaxation_error

from .scheduled import ScheduledSampler, assign_wires, blocks_of, microseconds

T1, T2, MISREAD, GATE_ERROR = 8e-6, 5e-6, 0.1, 0.06
RESET_2 = Instruction("reset_2", 1, 0, [])


class Toy(GenericBackendV2):
    """Four qubits, on which only resets and two-qubit gates take time."""

    @property
    def target(self):
        target = Target(num_qubits=4, qubit_properties=[QubitProperties(T1, T2)] * 4)
        singles = [(q,) for q in range(4)]
        pairs = [(a, b) for a in range(4) for b in range(4) if a != b]
        for operation, places, seconds, error in [
            (XGate(), singles, 0.0, 0.0),
            (RYGate(Parameter("a")), singles, 0.0, 0.0),
            (CXGate(), pairs, 1e-6, GATE_ERROR),
            (RZZGate(Parameter("a")), pairs, 1e-6, GATE_ERROR),
            (Measure(), singles, 0.0, MISREAD),
            (Reset(), singles, 3e-6, None),
            (RESET_2, singles, 2e-6, None),
        ]:
            properties = {place: InstructionProperties(seconds, error) for place in places}
            target.add_instruction(operation, properties)
        target.add_instruction(IfElseOp, name="if_else")
        return target


TOY = Toy(4, seed=1)


def ones(pub, shots=20_000, shots_per_trajectory=1):
    """How often each classical bit reads 1, over all rows."""
    sampler = ScheduledSampler(TOY, seed=1, shots_per_trajectory=shots_per_trajectory)
    (result,) = sampler.run([pub], shots=shots).result()
    bits = result.join_data().to_bool_array(order="little")
    return bits.reshape(-1, bits.shape[-1]).mean(axis=0)


def read(chance):
    return MISREAD + (1 - 2 * MISREAD) * np.asarray(chance)


@pytest.mark.parametrize(
    ("rows", "shots", "shared", "slack"),
    [(1, 100_000, 1, 0.005), (200, 4, 1, 0.05), (200, 16, 4, 0.05)],
)
@pytest.mark.parametrize(("reset", "seconds"), [(Reset(), 3e-6), (RESET_2, 2e-6)])
def test_a_neighbor_relaxes_while_a_reset_errs(reset, seconds, rows, shots, shared, slack):
    circuit = QuantumCircuit(4, 2)
    circuit.ry(Parameter("a"), 2)
    circuit.cx(2, 0)
    circuit.append(reset, [0])
    circuit.ry(0.7, 0)
    circuit.rzz(0.9, 0, 2)
    circuit.cx(0, 2)
    circuit.measure([0, 2], [0, 1])

    ideal = QuantumCircuit(2)
    gate_noise = depolarizing_error(4 / 3 * GATE_ERROR, 2).to_quantumchannel()
    ideal.ry(2.2, 1)
    ideal.cx(1, 0)
    ideal.append(gate_noise, [0, 1])
    ideal.append(thermal_relaxation_error(1, 1, np.inf, MISREAD).to_quantumchannel(), [0])
    ideal.append(thermal_relaxation_error(T1, T2, seconds).to_quantumchannel(), [1])
    ideal.ry(0.7, 0)
    ideal.rzz(0.9, 0, 1)
    ideal.append(gate_noise, [0, 1])
    ideal.cx(0, 1)
    ideal.append(gate_noise, [0, 1])
    expected = read([DensityMatrix(ideal).probabilities([q])[1] for q in (0, 1)])

    assert microseconds(circuit, TOY.target) == pytest.approx(3 + 1e6 * seconds)
    found = ones((circuit, np.full((rows, 1), 2.2)), shots, shared)
    assert found == pytest.approx(expected, abs=slack)


def test_a_delay_dephases():
    circuit = QuantumCircuit(1, 1)
    circuit.ry(np.pi / 2, 0)
    circuit.delay(4, 0, unit="us")
    circuit.ry(np.pi / 2, 0)
    circuit.measure(0, 0)
    assert ones(circuit) == pytest.approx(read([(1 + np.exp(-4e-6 / T2)) / 2]), abs=0.01)


def test_a_misreading_is_fed_forward_but_leaves_the_qubit_alone():
    circuit = QuantumCircuit(2, 3)
    circuit.measure(0, 0)
    with circuit.if_test((0, 1)):
        circuit.x(1)
    circuit.measure([0, 1], [1, 2])
    assert ones(circuit, 4000) == pytest.approx(read([0, 0, MISREAD]), abs=0.02)


def test_ancillas_that_are_reset_share_one_of_aers_qubits():
    circuit = QuantumCircuit(4, 1)
    for ancilla in (1, 2, 3):
        circuit.cx(0, ancilla)
        circuit.reset(ancilla)
    circuit.measure(0, 0)
    assert set(assign_wires(blocks_of(circuit, TOY.target)).values()) == {0, 1}


def test_a_gate_that_the_device_lacks_is_refused():
    circuit = QuantumCircuit(1)
    circuit.append(Gate("h", 1, []), [0])
    circuit.measure_all()
    with pytest.raises(ValueError, match="no h on"):
        ones(circuit)
