"""The default Sampler: Aer's, by the method that suits each circuit."""

from __future__ import annotations

import numpy as np
from qiskit.primitives import SamplerPub, SamplerPubResult

from .. import limits
from ..results.plan import active_qubits
from .aer import UNCHECKED, bonds_fit, too_entangled
from .cones import MPS, Cone, read_actions

_STATEVECTOR_QUBITS = 20
"""Wider circuits are first tried as a matrix product state."""


def sample(pub: SamplerPub, rng: np.random.Generator) -> SamplerPubResult:
    from qiskit_aer.primitives import SamplerV2

    own = {"method": (method := _method(pub)), "max_parallel_experiments": 0}
    options = {"backend_options": own | (UNCHECKED if method == MPS else {})}
    return SamplerV2(seed=int(rng.integers(2**31)), options=options).run([pub]).result()[0]


def _method(pub: SamplerPub) -> str:
    circuit, width = pub.circuit, active_qubits(pub.circuit)
    if width <= _STATEVECTOR_QUBITS:
        # A density matrix passes a reset once for all shots.
        resets = "reset" in circuit.count_ops() and not circuit.has_control_flow_op()
        once = width < limits.NOISY_QUBITS and 2**width <= (pub.shots or 1024)
        return "density_matrix" if resets and once else "automatic"
    actions = read_actions(circuit, {})[0]
    bound = Cone(actions, [], [], circuit.num_qubits).entanglement if actions else 0
    values = pub.parameter_values.as_array(circuit.parameters).reshape(
        pub.parameter_values.size, -1
    )
    if bonds_fit(circuit, dict(zip(circuit.parameters, values.T)), bound):
        return MPS
    if width > limits.STATEVECTOR_QUBITS:
        raise too_entangled(width)
    return "statevector"
