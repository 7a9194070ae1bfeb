"""Transpiling a plan's circuits, on the user's layout if there is one."""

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


class ProgramTranspiler:
    """Transpiles the circuits that stand for one circuit of the user's, the ``source``.

    It warns once of each dead qubit or coupler that any of them uses.
    """

    def __init__(self, source: QuantumCircuit, target: TargetDescription) -> None:
        self._source, self._target = source, target
        self._warned: dict[str, set[tuple[int, ...]]] = defaultdict(set)

    @cached_property
    def user_layout(self) -> list[int] | None:
        """The device's qubit for each qubit of the source, if the user has chosen a layout."""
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
    def _calibrated_device(self) -> Device | None:
        """The device with its calibration, even if the pass manager accepts no layout from us."""
        device, backend = self._target.device, self._target.backend
        if device is None and backend is not None and backend.coupling_map is not None:
            return Device(backend.coupling_map, backend.target)
        return device

    @cached_property
    def _advice_on_dead_parts(self) -> str:
        compiler = self._target.compiler
        if self.user_layout:
            return "Choose other qubits, or leave the layout to the primitive."
        if compiler is not None and compiler.device and leaves_layout_open(compiler.pass_manager):
            return "Use fewer qubits, or another device."
        return "The pass manager chose them: give none, or a preset without a layout_method."

    def transpile_plain(self, circuit: QuantumCircuit) -> tuple[QuantumCircuit, list[int]]:
        """Return a circuit without evolutions transpiled, and the final position of each qubit.

        Its angles and resets are left as the user chose them.
        """
        qubits = range(circuit.num_qubits)
        result, ends = self._run_pass_manager(circuit, qubits, qubits)
        self._warn_of_dead_gates(result)
        return result, ends

    def transpile(
        self,
        circuit: QuantumCircuit,
        wires: Sequence[int],
        observed: Iterable[int],
        is_partial: bool,
    ) -> tuple[QuantumCircuit, list[int]]:
        """Return an assembled circuit transpiled, and the final position of each of its qubits.

        Args:
            circuit: The circuit with its ancillas.
            wires: Its qubit for each wire of the program.
            observed: The wires that an Estimator will read, which need a qubit even if idle.
            is_partial: Whether it holds only a part of the source. Ancillas may then take the
                places of the qubits that are left out.
        """
        device = self._target.device
        run = partial(self._run_pass_manager, circuit, wires, observed, is_partial=is_partial)
        if device is None or not device.has_rzz:
            result, ends = run()
        else:
            # A native rzz takes angles in 0..π/2 only. The templates keep theirs in that range,
            # but the user's parameters may take any value, so their gates are decomposed.
            safe = {angle for angle in unbound_rzz(circuit) if isinstance(angle, Parameter)}
            safe -= set(self._source.parameters)
            result, ends = run(OpenUnboundGates(safe))
            if not unbound_rzz(result) <= safe:
                # The transpiler has merged gates, and the sum of their angles may be out of range.
                result, ends = run(OpenUnboundGates(set()))
            result = with_rzz_in_range(result)
        result = with_best_resets(result, self._target)
        self._warn_of_dead_gates(result)
        return result, ends

    def max_width(self, observed: frozenset[int], part: frozenset[int] | None) -> float:
        """Return the width of the widest circuit that fits on the device.

        The source's idle qubits count toward the width but take no place on the device. Nor do
        those outside ``part``, if the circuit holds only these wires. If the device has a reset,
        its dead qubits do not count, since reusing an ancilla is better than taking one of those.
        """
        circuit, device = self._source, self._target.device
        if device is None:
            return np.inf
        size = device.num_usable if self._target.has("reset") else device.num_qubits
        taken = (
            active(circuit) | observed if part is None else part & set(range(circuit.num_qubits))
        )
        return size + circuit.num_qubits - len(taken)

    def _run_pass_manager(
        self,
        circuit: QuantumCircuit,
        wires: Sequence[int],
        observed: Iterable[int],
        first: TransformationPass | None = None,
        *,
        is_partial: bool = False,
    ) -> tuple[QuantumCircuit, list[int]]:
        """Transpile, with the pass ``first`` ahead of the others, and track the qubits."""
        ends, compiler = list(range(circuit.num_qubits)), self._target.compiler
        if compiler is None:
            return circuit if self._target.instructions.runs_any_gate else lower(circuit), ends
        try:
            if (device := compiler.device) is not None:
                fixed, needed = dict(zip(wires, self.user_layout or ())), set(ends)
                if fixed or is_partial or circuit.num_qubits > device.num_qubits:
                    needed = active(circuit) | {wires[wire] for wire in observed}
                if not is_partial and len(fixed) < device.num_qubits >= len(needed | set(fixed)):
                    # While there is room, even an idle qubit of the user's keeps its place.
                    needed |= set(fixed)
                result, ends = run_placed(compiler, circuit, fixed, needed, first)
                if fixed and device.has_dead_couplers:
                    self._warn_of_layout(dead_links(circuit, fixed, device))
            elif (result := compiler.pass_manager.run(circuit)).layout is not None:
                ends = result.layout.final_index_layout()
        except TranspilerError as error:
            raise self._refusal(circuit, error) from error
        # Only a simulator's target keeps such gates, so lowering breaks no device's rules.
        return lower(result) if may_be_misbound(result) else result, ends

    def _refusal(self, circuit: QuantumCircuit, error: TranspilerError) -> KrausSeriesError:
        """Return an error that says why a circuit could not be transpiled, and what would help."""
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

    def _warn_of_dead_gates(self, circuit: QuantumCircuit) -> None:
        """Warn of gates that the calibration says will fail."""
        device = self._calibrated_device
        if device is None or not device.is_noisy or circuit.num_qubits > device.num_qubits:
            return
        dead = dead_gates(circuit, device)
        for size, kind in ((2, "coupler"), (1, "qubit")):
            self._warn_once(
                kind,
                {qubits for qubits in dead if len(qubits) == size},
                f"A circuit has gates on the dead {kind}(s) {{}}, whose calibrated error is "
                f"{DEAD:.0%} or more. Results there will be noise, which stds do not show. "
                + self._advice_on_dead_parts,
            )

    def _warn_once(self, kind: str, places: set[tuple[int, ...]], message: str) -> None:
        if new := places - self._warned[kind]:
            self._warned[kind] |= new
            warn_caller(message.format(", ".join("-".join(map(str, q)) for q in sorted(new))))
