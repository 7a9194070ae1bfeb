"""Devices whose noise is simple enough to work out by hand."""

from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.providers import QubitProperties
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import CouplingMap, InstructionProperties

from qiskit_kraus_series import KrausSeriesEvolution, LindbladEvolution

SECONDS = {"cz": 1e-7, "sx": 3e-8, "x": 3e-8, "measure": 1e-6, "reset": 2e-6}


def line(size, lifetime=1e3, gates=("cz", "rz", "sx", "x"), **errors):
    """A chain of equal qubits, with the errors of the instructions named and no others."""
    coupling = CouplingMap.from_line(size)
    backend = GenericBackendV2(size, list(gates), coupling_map=coupling, control_flow=True, seed=1)
    target = backend.target
    for name in (*gates, "measure", "reset"):
        for qubits in target[name]:
            properties = InstructionProperties(SECONDS.get(name, 0.0), errors.get(name, 0.0))
            target.update_instruction_properties(name, qubits, properties)
    target.qubit_properties = [QubitProperties(lifetime, lifetime)] * size
    return backend


def evolved(system, label, **synthesis):
    """A circuit whose parameter is the time."""
    circuit = QuantumCircuit(system.num_qubits)
    for qubit, letter in enumerate(reversed(label)):
        if letter == "1":
            circuit.x(qubit)
        elif letter == "+":
            circuit.h(qubit)
    settings = KrausSeriesEvolution(**synthesis)
    circuit.append(LindbladEvolution(system, Parameter("t"), synthesis=settings), circuit.qubits)
    return circuit
