"""Choose how this package's gates are decomposed."""

from qiskit import QuantumCircuit, transpile
from qiskit.quantum_info import Operator
from qiskit.transpiler import PassManager
from qiskit.transpiler.passes import HLSConfig

from qiskit_kraus_series import (
    DecomposeDiagonalGates,
    DecomposeSubtractGates,
    DiagonalContractionGate,
    SubtractGate,
)

circuit = QuantumCircuit(4)
circuit.append(SubtractGate(3, 5), range(3))
circuit.append(DiagonalContractionGate([1, 0.9, 0.7, 0.4, 0.3, 0, 0, 0]), range(4))

# The plugins apply to any call of transpile.
basis = ["cz", "rz", "sx", "x"]
default = transpile(circuit, basis_gates=basis)
config = HLSConfig(subtract=["ripple"], diagonal_contraction=["binary"])
paper = transpile(circuit, basis_gates=basis, hls_config=config, init_method="kraus_series")
print("cz gates:", default.count_ops()["cz"], "against", paper.count_ops()["cz"])

# The passes serve a pass manager of your own.
own_passes = PassManager([DecomposeSubtractGates("qft"), DecomposeDiagonalGates("gray")])
assert Operator(own_passes.run(circuit)) == Operator(circuit)
