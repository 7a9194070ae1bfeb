"""From an assembled circuit to one that the primitive runs, on the device's qubits."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np
from qiskit import QuantumCircuit
from qiskit.transpiler import TranspilerError

from ...circuit.lowering import lower, may_be_misbound
from ...exceptions import KrausSeriesError
from ...target.description import TargetDescription
from ...transpiler.placement import active, chosen_layout, run_placed


class Placer:
    """Transpiles the circuits that stand for the user's ``source``."""

    def __init__(self, source: QuantumCircuit, target: TargetDescription) -> None:
        self._source, self._target = source, target

    @cached_property
    def _homes(self) -> list[int] | None:
        """The device's qubit for each of the user's, if they have chosen."""
        circuit, compiler = self._source, self._target.compiler
        if compiler is None or compiler.device is None:
            return None
        if circuit.layout is None and (chosen := chosen_layout(compiler.pass_manager, circuit)):
            return chosen
        is_as_wide = circuit.num_qubits == compiler.device.num_qubits
        if is_as_wide and (circuit.layout is not None or len(active(circuit)) < circuit.num_qubits):
            return list(range(circuit.num_qubits))
        return None

    def finish(
        self, circuit: QuantumCircuit, wires: Sequence[int], observed: Iterable[int]
    ) -> tuple[QuantumCircuit, list[int]]:
        """The circuit for the primitive, and where its qubits end. ``wires`` are the user's."""
        ends, compiler = list(range(circuit.num_qubits)), self._target.compiler
        if compiler is None:
            return circuit if self._target.instructions.runs_any_gate else lower(circuit), ends
        manager, device = compiler.pass_manager, compiler.device
        try:
            if device is not None and (self._homes or circuit.num_qubits > device.num_qubits):
                needed = active(circuit) | {wires[wire] for wire in observed}
                homes = dict(zip(wires, self._homes or ()))
                if len(homes) < device.num_qubits >= len(needed | set(homes)):
                    # While there is room, even an idle qubit of the user's keeps its place.
                    needed |= set(homes)
                result, ends = run_placed(manager, device.coupling, circuit, homes, needed)
            elif (result := manager.run(circuit)).layout is not None:
                ends = result.layout.final_index_layout()
        except TranspilerError as error:
            raise KrausSeriesError(
                f"A circuit of {circuit.num_qubits} qubits, ancillas included, could not be "
                f"transpiled: {error.message} The backend must have idle qubits for the ancillas."
            ) from error
        # Only a simulator's target keeps such gates, so lowering breaks no device's rules.
        return lower(result) if may_be_misbound(result) else result, ends

    def room(self, observed: frozenset[int]) -> float:
        """The widest circuit that fits, where the user's idle qubits take no place."""
        circuit, device = self._source, self._target.device
        if device is None:
            return np.inf
        return device.num_qubits + circuit.num_qubits - len(active(circuit) | observed)
