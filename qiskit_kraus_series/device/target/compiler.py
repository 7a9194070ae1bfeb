"""The pass manager that transpiles circuits for the wrapped primitive, with what it has learned."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.providers import BackendV2
from qiskit.transpiler import TranspilerError, generate_preset_pass_manager

from ...circuit.lowering import TRANSPILER_LOCK
from .device import Device


class _CircuitShape(NamedTuple):
    """The width of a circuit, and which instructions it has on which qubits."""

    num_qubits: int
    instructions: frozenset[tuple[str, tuple[int, ...]]]


class Compiler:
    """A pass manager and the device that it transpiles for. Each primitive keeps one for life.

    Attributes:
        pass_manager: The user's pass manager, or Qiskit's preset for the backend.
        is_users: Whether the user gave the pass manager.
        device: The device that it transpiles for, or ``None`` if it does not lay circuits out.
        placements: The qubits that earlier circuits were given. Circuits that couple the same
            qubits share a placement, so that the runs of one extrapolation see the same noise.
    """

    def __init__(self, pass_manager: Any, backend: BackendV2 | None, is_users: bool) -> None:
        self.pass_manager, self.is_users = pass_manager, is_users
        self.device = Device.of(pass_manager, backend)
        self.placements: dict[bytes, np.ndarray | None] = {}
        self._accepted: dict[_CircuitShape, bool] = {}

    @classmethod
    def of(cls, pass_manager: Any, backend: BackendV2 | None) -> Compiler | None:
        """The user's pass manager, or else Qiskit's preset if the backend has a coupling map."""
        if pass_manager is not None:
            return cls(pass_manager, backend, is_users=True)
        if backend is None or backend.coupling_map is None:
            return None
        preset = generate_preset_pass_manager(2, backend, seed_transpiler=0)
        return cls(preset, backend, is_users=False)

    def accepts(self, circuit: QuantumCircuit) -> bool:
        """Whether the pass manager can transpile this circuit. Each shape is tried only once."""
        instructions = frozenset(
            (item.name, tuple(circuit.find_bit(qubit).index for qubit in item.qubits))
            for item in circuit.data
        )
        outline = _CircuitShape(circuit.num_qubits, instructions)
        if outline not in self._accepted:
            try:
                with TRANSPILER_LOCK:
                    self.pass_manager.run(circuit)
                self._accepted[outline] = True
            except TranspilerError:
                self._accepted[outline] = False
        return self._accepted[outline]
