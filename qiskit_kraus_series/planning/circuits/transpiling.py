"""From an assembled circuit to one that the primitive runs, on the device's qubits."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cached_property, partial

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CONTROL_FLOW_OP_NAMES, Parameter
from qiskit.transpiler import TransformationPass, TranspilerError

from ...circuit.lowering import lower, may_be_misbound
from ...device.placement.pass_managers import active, chosen_layout, leaves_layout_open, run_placed
from ...device.placement.routing import dead_gates, dead_links
from ...device.target.description import TargetDescription
from ...device.target.device import DEAD, Device
from ...device.transpiler.native_instructions import (
    OpenUnboundGates,
    unbound_rzz,
    with_best_resets,
    with_rzz_in_range,
)
from ...exceptions import KrausSeriesError, warn_caller


class Placer:
    """Transpiles the circuits that stand for the user's ``source``."""

    def __init__(self, source: QuantumCircuit, target: TargetDescription) -> None:
        self._source, self._target = source, target
        self._warned: dict[str, set[tuple[int, ...]]] = defaultdict(set)

    @cached_property
    def homes(self) -> list[int] | None:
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

    @cached_property
    def _calibrated(self) -> Device | None:
        """The device, even where the pass manager takes no layout from us."""
        device, backend = self._target.device, self._target.backend
        if device is None and backend is not None and backend.coupling_map is not None:
            return Device(backend.coupling_map, backend.target)
        return device

    @cached_property
    def _way_off_dead_parts(self) -> str:
        compiler = self._target.compiler
        if self.homes:
            return "Choose other qubits, or leave the layout to the primitive."
        if compiler is not None and compiler.device and leaves_layout_open(compiler.pass_manager):
            return "Use fewer qubits, or another device."
        return "The pass manager chose them: give none, or a preset without a layout_method."

    def forward(self, circuit: QuantumCircuit) -> tuple[QuantumCircuit, list[int]]:
        """For a circuit without evolutions, whose angles and resets are the user's to choose."""
        qubits = range(circuit.num_qubits)
        return self._checked(*self._transpile(circuit, qubits, qubits))

    def finish(
        self, circuit: QuantumCircuit, wires: Sequence[int], observed: Iterable[int], is_part: bool
    ) -> tuple[QuantumCircuit, list[int]]:
        """The circuit for the primitive, and where its qubits end. ``wires`` are the user's.

        If it ``is_part`` of the user's circuit, ancillas may take the places of the other qubits.
        """
        device = self._target.device
        transpile = partial(self._transpile, circuit, wires, observed, is_part=is_part)
        if device is None or not device.has_rzz:
            result, ends = transpile()
        else:
            # The templates keep their own angles in range; of other parameters nothing is known.
            safe = {angle for angle in unbound_rzz(circuit) if isinstance(angle, Parameter)}
            safe -= set(self._source.parameters)
            result, ends = transpile(OpenUnboundGates(safe))
            if not unbound_rzz(result) <= safe:
                # The transpiler has merged some.
                result, ends = transpile(OpenUnboundGates(set()))
            result = with_rzz_in_range(result)
        return self._checked(with_best_resets(result, self._target), ends)

    def room(self, observed: frozenset[int], part: frozenset[int] | None) -> float:
        """The widest circuit that fits, where the user's idle qubits take no place.

        So do those outside the ``part`` of the wires that it holds, if that is given.
        Where ancillas can be used again, that is better than to take a dead part of the device.
        """
        circuit, device = self._source, self._target.device
        if device is None:
            return np.inf
        size = device.num_usable if self._target.has("reset") else device.num_qubits
        taken = (
            active(circuit) | observed if part is None else part & set(range(circuit.num_qubits))
        )
        return size + circuit.num_qubits - len(taken)

    def _transpile(
        self,
        circuit: QuantumCircuit,
        wires: Sequence[int],
        observed: Iterable[int],
        first: TransformationPass | None = None,
        *,
        is_part: bool = False,
    ) -> tuple[QuantumCircuit, list[int]]:
        ends, compiler = list(range(circuit.num_qubits)), self._target.compiler
        if compiler is None:
            return circuit if self._target.instructions.runs_any_gate else lower(circuit), ends
        try:
            if (device := compiler.device) is not None:
                homes, needed = dict(zip(wires, self.homes or ())), set(ends)
                if homes or is_part or circuit.num_qubits > device.num_qubits:
                    needed = active(circuit) | {wires[wire] for wire in observed}
                if not is_part and len(homes) < device.num_qubits >= len(needed | set(homes)):
                    # While there is room, even an idle qubit of the user's keeps its place.
                    needed |= set(homes)
                result, ends = run_placed(compiler, circuit, homes, needed, first)
                if homes and device.has_dead_couplers:
                    self._warn_of_layout(dead_links(circuit, homes, device))
            elif (result := compiler.pass_manager.run(circuit)).layout is not None:
                ends = result.layout.final_index_layout()
        except TranspilerError as error:
            raise self._refusal(circuit, error) from error
        # Only a simulator's target keeps such gates, so lowering breaks no device's rules.
        return lower(result) if may_be_misbound(result) else result, ends

    def _refusal(self, circuit: QuantumCircuit, error: TranspilerError) -> KrausSeriesError:
        names = set(circuit.count_ops())
        if "initialize" in names:
            names.add("reset")
        for name in sorted(names & {"reset", *CONTROL_FLOW_OP_NAMES}):
            if not self._target.has(name):
                return KrausSeriesError(
                    f"{self._target.device_name} has no {name}, which the circuit needs. Write "
                    "the circuit without it, or use a device that has it."
                )
        return KrausSeriesError(
            f"A circuit of {circuit.num_qubits} qubits, ancillas included, could not be "
            f"transpiled: {error.message} The backend must have idle qubits for the ancillas."
        )

    def _warn_of_layout(self, pairs: set[tuple[int, ...]]) -> None:
        self._warn_once(
            "layout",
            pairs,
            "Your layout puts qubits that interact on the dead coupler(s) {}. Swaps go around "
            "them where there is a live way. Choose other qubits, or leave the layout to the "
            "primitive.",
        )

    def _checked(
        self, circuit: QuantumCircuit, ends: list[int]
    ) -> tuple[QuantumCircuit, list[int]]:
        """Warn of gates that the calibration says will fail."""
        device = self._calibrated
        if device is None or not device.is_noisy or circuit.num_qubits > device.num_qubits:
            return circuit, ends
        dead = dead_gates(circuit, device)
        for size, kind in ((2, "coupler"), (1, "qubit")):
            self._warn_once(
                kind,
                {qubits for qubits in dead if len(qubits) == size},
                f"A circuit has gates on the dead {kind}(s) {{}}, whose calibrated error is "
                f"{DEAD:.0%} or more. Results there will be noise, which stds do not show. "
                + self._way_off_dead_parts,
            )
        return circuit, ends

    def _warn_once(self, kind: str, places: set[tuple[int, ...]], message: str) -> None:
        if new := places - self._warned[kind]:
            self._warned[kind] |= new
            warn_caller(message.format(", ".join("-".join(map(str, q)) for q in sorted(new))))
