"""The default Sampler: Aer's, by the method that suits each circuit."""

from __future__ import annotations

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import SamplerPub, SamplerPubResult

from .. import limits
from ..circuit.lowering import NOISE_INSTRUCTIONS
from ..results.plan import active_qubits
from .aer import UNCHECKED, too_entangled
from .cones import MPS, Subcircuit, read_actions
from .trial import try_chain
from .work import OVERHEAD, Watch, density_work, statevector_work

_STATEVECTOR_QUBITS = 20
"""Wider circuits are first tried as a matrix product state."""
_SHOT_WORK = 2e3
_STABILIZER = frozenset(
    {"id", "x", "y", "z", "h", "s", "sdg", "sx", "sxdg", "cx", "cy", "cz", "swap"}
    | {"measure", "reset", "barrier", "delay"}
)
"""Aer runs a circuit of only these without a statevector."""


def sample(pub: SamplerPub, rng: np.random.Generator, watch: Watch) -> SamplerPubResult:
    from qiskit_aer.primitives import SamplerV2

    method, work = _choose(pub, watch, np.inf)
    own = {"method": method, "max_parallel_experiments": 0}
    options = {"backend_options": own | (UNCHECKED if method == MPS else {})}
    with watch.doing(work):
        return SamplerV2(seed=int(rng.integers(2**31)), options=options).run([pub]).result()[0]


def sampling_work(pub: SamplerPub, patience: float) -> float:
    """An estimate, for which a trial may take work of ``patience``."""
    return _choose(pub, Watch(), patience)[1]


def _choose(pub: SamplerPub, watch: Watch, patience: float) -> tuple[str, float]:
    """Aer's method, and the work of the whole PUB."""
    circuit = pub.circuit
    width = active_qubits(circuit)
    shots = pub.shots or 1024
    names = set(circuit.count_ops())
    passes = shots if _branches(circuit) else 1
    # Aer fuses gates, so that each costs about as much as one on a single qubit.
    one_pass = np.inf
    if width <= limits.STATEVECTOR_QUBITS:
        one_pass = len(circuit) * statevector_work(width, 1) / 2
    if width <= _STATEVECTOR_QUBITS:
        method, work = "automatic", passes * one_pass
        # A density matrix passes a reset once for all shots. For noise, Aer takes one by itself.
        mixed = 2**width <= shots and not circuit.has_control_flow_op()
        if mixed and "reset" in names and width < limits.NOISY_QUBITS:
            method, work = "density_matrix", len(circuit) * density_work(width, 1, False)
        elif mixed and not names.isdisjoint(NOISE_INSTRUCTIONS):
            work = len(circuit) * density_work(width, 1, True)
        elif names <= _STABILIZER:
            work = passes * len(circuit) * width
    else:
        actions = read_actions(circuit, {})[0]
        bound = Subcircuit(actions, [], [], circuit.num_qubits).entanglement if actions else 0
        values = pub.parameter_values.as_array(circuit.parameters).reshape(pub.size, -1)
        columns = dict(zip(circuit.parameters, values.T))
        chain = try_chain(
            circuit,
            columns,
            watch,
            bound=bound,
            rival=one_pass,
            patience=patience,
            runs=passes * pub.size,
        )
        if chain is not None:
            # Gates are handed over once for all shots.
            method, work = MPS, passes * max(chain - OVERHEAD * len(circuit), 0) / 4
        elif width <= limits.STATEVECTOR_QUBITS:
            method, work = "statevector", passes * one_pass
        else:
            raise too_entangled(width)
    return method, pub.size * (work + OVERHEAD * len(circuit) + _SHOT_WORK * shots)


def _branches(circuit: QuantumCircuit) -> bool:
    """Whether a pure state has to go through the circuit once for each shot."""
    if circuit.has_control_flow_op():
        return True
    measured = set()
    for item in circuit.data:
        if item.name == "reset" or item.name in NOISE_INSTRUCTIONS:
            return True
        if item.name == "measure":
            measured.update(item.qubits)
        elif measured and item.name != "barrier" and not measured.isdisjoint(item.qubits):
            return True
    return False
