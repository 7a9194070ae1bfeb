"""The default Sampler, which is Aer's with the simulation method that suits each circuit."""

from __future__ import annotations

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import SamplerPub, SamplerPubResult

from ... import limits
from ...circuit.lowering import NOISE_INSTRUCTIONS
from ...device.target.default import QUICK_STATEVECTOR_QUBITS
from ...results.plan import active_qubits
from ...results.records import values_of_pub
from .actions import read_actions
from .aer import DENSITY_MATRIX, MPS, NO_MEMORY_CHECK, STATEVECTOR, too_entangled
from .layouts import bond_bits, pure_layout
from .mps_trial import try_mps
from .work import OVERHEAD, Watch, density_work, statevector_work

_SHOT_WORK = 2e3
"""The work of recording one shot."""
_STABILIZER = frozenset(
    {"id", "x", "y", "z", "h", "s", "sdg", "sx", "sxdg", "cx", "cy", "cz", "swap"}
    | {"measure", "reset", "barrier", "delay"}
)
"""Aer runs a circuit of only these without a statevector."""


def sample(pub: SamplerPub, rng: np.random.Generator, watch: Watch) -> SamplerPubResult:
    """Simulate a PUB and return its shots."""
    from qiskit_aer.primitives import SamplerV2

    method, work = _choose_method(pub, watch, np.inf)
    options: dict[str, object] = {"method": method, "max_parallel_experiments": 0}
    if method == MPS:
        options |= NO_MEMORY_CHECK
    with watch.doing(work):
        sampler = SamplerV2(seed=int(rng.integers(2**31)), options={"backend_options": options})
        return sampler.run([pub]).result()[0]


def sampling_work(pub: SamplerPub, trial_budget: float) -> float:
    """Estimate the work of :func:`sample`. A trial run may take work of ``trial_budget``."""
    _, work = _choose_method(pub, Watch(), trial_budget)
    return work


def _choose_method(pub: SamplerPub, watch: Watch, trial_budget: float) -> tuple[str, float]:
    """Return Aer's method for a PUB, and the work of the whole PUB."""
    circuit = pub.circuit
    width = active_qubits(circuit)
    shots = pub.shots or 1024
    passes = shots if _branches(circuit) else 1
    if width <= QUICK_STATEVECTOR_QUBITS:
        method, work = _for_few_qubits(circuit, width, shots, passes)
    else:
        method, work = _for_many_qubits(pub, width, passes, watch, trial_budget)
    return method, pub.size * (work + OVERHEAD * len(circuit) + _SHOT_WORK * shots)


def _for_few_qubits(
    circuit: QuantumCircuit, width: int, shots: int, passes: int
) -> tuple[str, float]:
    """Return Aer's method for a narrow circuit, and the work of one row of parameter values.

    ``passes`` is the number of times that a pure state must go through the circuit.
    """
    names = set(circuit.count_ops())
    # A density matrix passes a reset once for all shots. For noise, Aer takes one by itself.
    density_pays = 2**width <= shots and not circuit.has_control_flow_op()
    if density_pays and "reset" in names and width < limits.NOISY_QUBITS:
        return DENSITY_MATRIX, len(circuit) * density_work(width, 1, is_channel=False)
    if density_pays and not names.isdisjoint(NOISE_INSTRUCTIONS):
        return "automatic", len(circuit) * density_work(width, 1, is_channel=True)
    if names <= _STABILIZER:
        return "automatic", passes * len(circuit) * width
    return "automatic", passes * _statevector_pass(circuit, width)


def _for_many_qubits(
    pub: SamplerPub, width: int, passes: int, watch: Watch, trial_budget: float
) -> tuple[str, float]:
    """Return Aer's method for a wide circuit, and the work of one row of parameter values.

    A matrix product state is tried first, since it may be cheaper, or the only way.
    """
    circuit = pub.circuit
    actions, _ = read_actions(circuit, {})
    statevector_pass = _statevector_pass(circuit, width)
    mps_pass = try_mps(
        circuit,
        dict(zip(circuit.parameters, values_of_pub(pub).T)),
        watch,
        bond_bits=bond_bits(pure_layout(actions, [], circuit.num_qubits)) if actions else 0,
        rival_work=statevector_pass,
        trial_budget=trial_budget,
        runs=passes * pub.size,
    )
    if mps_pass is not None:
        # Gates are handed over once for all shots.
        return MPS, passes * max(mps_pass - OVERHEAD * len(circuit), 0) / 4
    if width > limits.STATEVECTOR_QUBITS:
        raise too_entangled(width)
    return STATEVECTOR, passes * statevector_pass


def _statevector_pass(circuit: QuantumCircuit, width: int) -> float:
    """Return the work of taking a statevector through the circuit, or infinity if too wide."""
    if width > limits.STATEVECTOR_QUBITS:
        return np.inf
    # Aer fuses gates, so that each costs about as much as one on a single qubit.
    return len(circuit) * statevector_work(width, 1) / 2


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
