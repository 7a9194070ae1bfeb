"""Building the circuit of a program for one choice of templates, and caching it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from typing import NamedTuple

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit import Instruction, Parameter, ParameterVector
from qiskit.primitives import BindingsArray

from ...circuit.decompositions.filters import fold_filters
from ...circuit.flattening import Writer, empty_like
from ...circuit.lowering import may_be_misbound
from ...circuit.sketch import Template
from ...device.target.description import TargetDescription
from ...device.transpiler.amplification import amplify, spare_qubits
from ...model.observables import Word
from ...results.records import REGISTER
from ..packing.marked import MarkedCircuit
from ..program import Program
from ..slots import Slot
from .ancillas import adapted_to_target, allocate_qubits
from .transpiling import ProgramTranspiler

_ANGLES = "_kraus_series"
"""The name of the parameter vector that holds the templates' angles."""
_MAX_CACHED = 4096
"""The number of circuits at which a program's cache is emptied, to bound its RAM."""
_FEW_ANGLES = 256
"""The most angles of a template that are all treated as sampled, in a circuit with sampled jumps.

Sampled angles are bound anew in each copy of the circuit, which would be slow for a large
template.
"""
_TO_ZERO = {"0": "", "1": "x", "+": "h", "-": "h x", "r": "sx", "l": "sxdg"}
"""For each projector's letter, the gates that take its state to 0."""


class Measurement(NamedTuple):
    """What a Sampler's circuit reads into :data:`REGISTER`: first wires, and then filters.

    Attributes:
        wires: Each wire with the Pauli letter of its basis. The letter ``?`` stands for a basis
            that varies, and is chosen by two more parameters of the circuit.
        widths: The number of bits that are set aside for the filters of each slot.
    """

    wires: tuple[tuple[int, str], ...]
    widths: tuple[int, ...]


class Blueprint(NamedTuple):
    """All that distinguishes one circuit of a program from another.

    Attributes:
        templates: The template in each slot, or ``None`` to leave the slot empty.
        folded: Unless ``None``, gates fold the filters and these projectors of an observable into
            two qubits, which are 0 only if all of them pass.
        measurement: What is measured, if a Sampler runs the circuit.
        observed: The wires that are read, if an Estimator runs it.
        restricted_to: If given, only the gates in the light cone of these wires are kept.
    """

    templates: tuple[Template | None, ...]
    folded: Word | None = None
    measurement: Measurement | None = None
    observed: frozenset[int] = frozenset()
    restricted_to: frozenset[int] | None = None


@dataclass(frozen=True, eq=False)
class AssembledCircuit:
    """A transpiled circuit, and where the program's wires and filters are in it.

    Attributes:
        circuit: The circuit.
        columns: For each of its parameters, and then each marker, the column of a sweep's values.
        wires: The qubit on which each wire ends.
        filters: The qubits on which the filters of each slot end.
        folded: If filters and projectors were folded, the qubits that stand for them all.
        is_drawn: If jumps are sampled, whether each parameter differs between the samples.
        markers: The labels of the barriers that mark where a sampled jump may put a reset.
    """

    circuit: QuantumCircuit
    columns: list[int]
    wires: list[int]
    filters: list[list[int]]
    folded: list[int] | None
    is_drawn: np.ndarray | None
    markers: list[str]

    def runnable(
        self, target: TargetDescription, noise_factor: int = 1
    ) -> QuantumCircuit | MarkedCircuit:
        """Return the circuit with its noise amplified by this factor, ready to add to a draft."""
        spare = spare_qubits(self.circuit, self.wires) if noise_factor > 1 else set()
        circuit = amplify(self.circuit, noise_factor, target.device, spare)
        if self.is_drawn is None:
            return circuit
        return MarkedCircuit(circuit, self.markers, self.is_drawn, target, noise_factor)

    @cached_property
    def read_qubits(self) -> np.ndarray:
        """The qubit that is measured into each bit of :data:`REGISTER`, or -1 for an unused bit."""
        register = next(r for r in self.circuit.cregs if r.name == REGISTER)
        index = {bit: k for k, bit in enumerate(register)}
        qubits = np.full(len(register), -1)
        for item in self.circuit.data:
            if item.clbits and item.clbits[0] in index:
                qubits[index[item.clbits[0]]] = self.circuit.find_bit(item.qubits[0]).index
        return qubits


class Assembler:
    """Builds and caches the circuits of one program, so that later runs transpile nothing again.

    A circuit that is already transpiled and has no evolution stays on its qubits, unless the user
    has chosen the pass manager.
    """

    def __init__(self, program: Program, target: TargetDescription) -> None:
        self.program, self.target = program, target
        self._transpiler = ProgramTranspiler(program.circuit, target)
        self._assembled: dict[
            tuple[Blueprint, tuple[tuple[int, tuple[int, ...]], ...]], AssembledCircuit
        ] = {}

    @property
    def user_layout(self) -> list[int] | None:
        """The device's qubit for each of the user's qubits, if they have chosen a layout."""
        return self._transpiler.user_layout

    @cached_property
    def _unchanged(self) -> tuple[QuantumCircuit, list[int]]:
        circuit = self.program.plain
        assert circuit is not None
        is_chosen = self.target.compiler is not None and self.target.compiler.is_users
        if circuit.layout is not None and not is_chosen and not may_be_misbound(circuit):
            return circuit, list(range(circuit.num_qubits))
        return self._transpiler.transpile_plain(circuit)

    def unchanged(self, program: Program) -> tuple[QuantumCircuit, list[int], BindingsArray]:
        """Return a program without evolutions as a circuit, its final layout and its values.

        ``program`` has the gates of this assembler's program, but may have other parameter values.
        """
        (circuit, positions), values, shape = self._unchanged, program.values, program.shape
        circuit = circuit.copy()
        circuit.metadata, circuit.global_phase = program.circuit.metadata, 0
        column = {parameter.name: k for k, parameter in enumerate(program.circuit.parameters)}
        names = tuple(parameter.name for parameter in circuit.parameters)
        table = values[:, [column[name] for name in names]].reshape(*shape, len(names))
        if shape and not names:
            # No parameter is left in the circuit, but Aer counts its runs by the values bound.
            circuit.global_phase = Parameter(_ANGLES)
            names, table = (_ANGLES,), np.zeros((*shape, 1))
        return circuit, positions, BindingsArray({names: table} if names else None, shape)

    def build(self, slots: list[Slot], blueprint: Blueprint) -> AssembledCircuit:
        """Return the circuit for a blueprint. It is cached unless it holds large matrices."""
        if self.target.device is None:
            blueprint = blueprint._replace(observed=frozenset())
        if any(template.table_size for template in blueprint.templates if template):
            return self._assemble(slots, blueprint)
        key = blueprint, tuple((slot.place.position, slot.wires) for slot in slots)
        if key not in self._assembled:
            if len(self._assembled) >= _MAX_CACHED:
                self._assembled.clear()
            self._assembled[key] = self._assemble(slots, blueprint)
        return self._assembled[key]

    def _assemble(self, slots: list[Slot], blueprint: Blueprint) -> AssembledCircuit:
        program, (templates, folded, measurement, observed, restricted_to) = self.program, blueprint
        filled = {n: (slots[n], t) for n, t in enumerate(templates) if t is not None}
        filled = adapted_to_target(filled, self.target)
        past = None if restricted_to is None else program.past(restricted_to)
        max_width = self._transpiler.max_width(observed, past and past.wires)
        wires, ancillas, reused, width = allocate_qubits(
            program.num_wires, filled, self.target, max_width
        )
        filters: list[list[int]] = [[] for _ in slots]
        by_position = defaultdict(list)
        for number, (slot, template) in filled.items():
            qubits = [*(wires[wire] for wire in slot.wires), *ancillas.get(number, ())]
            filters[number] = [qubits[qubit] for qubit in template.filters]
            by_position[slot.place.position].append((template, qubits, reused.get(number, ())))
        every_filter = [qubit for qubits in filters for qubit in qubits]
        # Folding leaves two qubits to filter on, so it is not worth its gates for three.
        must_fold = folded is not None and len(every_filter) + len(folded) > 3

        circuit = empty_like(program.circuit, width + must_fold)
        num_rotated = sum(letter == "?" for _, letter in measurement.wires) if measurement else 0
        size = sum(template.num_angles for _, template in filled.values()) + 2 * num_rotated
        parameters = ParameterVector(_ANGLES, size)
        angles = iter(parameters)
        writer, channels = Writer(circuit, wires), set(program.channels)
        for position, statement in enumerate(program.statements):
            for template, qubits, to_reset in by_position.get(position, ()):
                for qubit in to_reset:
                    circuit.reset(qubit)
                template.append_to(circuit, qubits, angles)
            if position not in channels and (past is None or position in past.positions):
                writer.append(statement)
        for wire, letter in folded or ():
            for name in _TO_ZERO[letter].split():
                getattr(circuit, name)(wires[wire])
            every_filter.append(wires[wire])
        if must_fold:
            every_filter = list(fold_filters(circuit, every_filter, width))
        if measurement is not None:
            _append_measurement(circuit, measurement, wires, filters, angles)

        circuit, ends = self._transpiler.transpile(
            circuit, wires, observed, is_partial=past is not None
        )
        if self.target.instructions.needs_superop and (resets := circuit.get_instructions("reset")):
            # Aer picks its method by the instructions, and only a density matrix takes this one.
            identity = Instruction("superop", 1, 0, [np.eye(4, dtype=complex)])
            circuit.append(identity, resets[0].qubits)
        # No result depends on the phase, and Aer fails on one whose parameters cancel.
        circuit.global_phase = 0
        column = {p.name: k for k, p in enumerate([*program.gate_parameters, *parameters])}
        columns = [column[parameter.name] for parameter in circuit.parameters]
        labels = (item.label for item in circuit.get_instructions("barrier"))
        markers = [label for label in labels if label and label.startswith(_ANGLES)]
        is_drawn = _sampled_columns(
            program, [template for _, template in filled.values()], num_rotated
        )
        return AssembledCircuit(
            circuit,
            columns + [column[label] for label in markers],
            [ends[wire] for wire in wires],
            [[ends[qubit] for qubit in qubits] for qubits in filters],
            None if folded is None else [ends[qubit] for qubit in every_filter],
            None if is_drawn is None else is_drawn[columns],
            markers,
        )


def _sampled_columns(
    program: Program, templates: list[Template], num_rotated: int
) -> np.ndarray | None:
    """Return whether each column of a sweep differs between samples of the jumps at one binding.

    The result is ``None`` if no jumps are sampled. ``num_rotated`` wires have a basis that varies.
    """
    if not any(template.is_drawn.any() for template in templates):
        return None
    parts = [np.zeros(len(program.gate_parameters), dtype=bool)]
    for template in templates:
        # The terms of a factor without sampled jumps may still be sampled, as whole options.
        is_own = template.is_drawn.any() or template.num_angles > _FEW_ANGLES
        parts.append(template.is_drawn if is_own else np.ones(template.num_angles, dtype=bool))
    return np.concatenate([*parts, np.ones(2 * num_rotated, dtype=bool)])


def _append_measurement(
    circuit: QuantumCircuit,
    measurement: Measurement,
    wires: list[int],
    filters: list[list[int]],
    angles: Iterator[Parameter],
) -> None:
    """Measure the wires in their bases, and then the filters, into a new register."""
    register = ClassicalRegister(max(len(measurement.wires) + sum(measurement.widths), 1), REGISTER)
    circuit.add_register(register)
    reads = []
    for bit, (wire, letter) in enumerate(measurement.wires):
        if letter == "?":
            circuit.rz(next(angles), wires[wire])
            circuit.ry(next(angles), wires[wire])
        elif letter != "Z":
            (circuit.h if letter == "X" else circuit.sx)(wires[wire])
        reads.append((wires[wire], bit))
    start = len(reads)
    for qubits, width in zip(filters, measurement.widths):
        reads += zip(qubits, count(start))
        start += width
    for qubit, bit in reads:
        circuit.measure(qubit, register[bit])
