"""Building a program's circuit for one choice of templates, once."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from typing import Any, NamedTuple

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Instruction, Parameter, ParameterVector
from qiskit.primitives import BindingsArray

from ...circuit.decompositions.filters import fold_filters
from ...circuit.flattening import Writer
from ...circuit.lowering import may_be_misbound
from ...circuit.sketch import Template
from ...device.target.description import TargetDescription
from ...device.transpiler.amplification import amplify, spare_qubits
from ...model.observables import Word
from ...results.records import REGISTER
from ..packing.marked import MarkedCircuit
from ..program import Program
from ..slots import Slot
from .ancillas import adapted_to_target, arrange
from .transpiling import Placer

_ANGLES = "_kraus_series"
_MOST_KEPT = 4096
_FEW_ANGLES = 256
_TO_ZERO = {"0": "", "1": "x", "+": "h", "-": "h x", "r": "sx", "l": "sxdg"}


class Measurement(NamedTuple):
    """What is read into :data:`REGISTER`: the wires, then ``widths[slot]`` filters for each slot.

    Each wire has the Pauli letter it is read in, or ``?`` for a basis given by two more values.
    """

    wires: tuple[tuple[int, str], ...]
    widths: tuple[int, ...]


class Blueprint(NamedTuple):
    """A template or ``None`` for each slot, and how the circuit ends.

    ``folded`` are projectors to fold with the filters, and ``observed`` the wires that an
    Estimator will read. With ``only``, the circuit holds no gates but those in these wires' past.
    """

    templates: tuple[Template | None, ...]
    folded: Word | None = None
    measurement: Measurement | None = None
    observed: frozenset[int] = frozenset()
    only: frozenset[int] | None = None


class _Key(NamedTuple):
    positions: tuple[int, ...]
    wires: tuple[tuple[int, ...], ...]
    blueprint: Blueprint


@dataclass(frozen=True, eq=False)
class Built:
    """A circuit for the primitive, with the columns of a sweep's values that it takes.

    ``wires`` and ``filters[slot]`` say on which of its qubits the program's wires and each slot's
    filters end. Where filters and projectors are folded, the qubits ``folded`` stand for them all.
    If angles are drawn, ``is_drawn`` tells their parameters, and the last columns are those of the
    resets with the ``markers`` for labels.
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
        spare = spare_qubits(self.circuit, self.wires) if noise_factor > 1 else set()
        circuit = amplify(self.circuit, noise_factor, target.device, spare)
        if self.is_drawn is None:
            return circuit
        return MarkedCircuit(circuit, self.markers, self.is_drawn, target, noise_factor)

    @cached_property
    def read_qubits(self) -> np.ndarray:
        """The qubit measured into each bit of :data:`REGISTER`, or -1."""
        register = next(r for r in self.circuit.cregs if r.name == REGISTER)
        index = {bit: k for k, bit in enumerate(register)}
        qubits = np.full(len(register), -1)
        for item in self.circuit.data:
            if item.clbits and item.clbits[0] in index:
                qubits[index[item.clbits[0]]] = self.circuit.find_bit(item.qubits[0]).index
        return qubits


class Assembler:
    """Keeps the circuits of one program, so that later runs transpile nothing again.

    Unless the user has chosen the pass manager, a circuit that is already transpiled and has
    no evolution stays on its qubits.
    """

    def __init__(self, program: Program, target: TargetDescription) -> None:
        self.program, self.target = program, target
        self._placer = Placer(program.circuit, target)
        self._built: dict[_Key, Built] = {}

    @property
    def homes(self) -> list[int] | None:
        """The device's qubit for each of the user's, if they have chosen."""
        return self._placer.homes

    @cached_property
    def _unchanged(self) -> tuple[QuantumCircuit, list[int]]:
        circuit = self.program.plain
        assert circuit is not None
        is_chosen = self.target.compiler is not None and self.target.compiler.is_users
        if circuit.layout is not None and not is_chosen and not may_be_misbound(circuit):
            return circuit, list(range(circuit.num_qubits))
        return self._placer.forward(circuit)

    def unchanged(self, program: Program) -> tuple[QuantumCircuit, list[int], BindingsArray]:
        """For a program without evolutions: its circuit, where its qubits end, and its values."""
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

    def build(self, slots: list[Slot], blueprint: Blueprint) -> Built:
        if self.target.device is None:
            blueprint = blueprint._replace(observed=frozenset())
        if any(template.table_size for template in blueprint.templates if template):
            return self._assemble(slots, blueprint)
        positions = tuple(slot.place.position for slot in slots)
        key = _Key(positions, tuple(slot.wires for slot in slots), blueprint)
        if key not in self._built:
            if len(self._built) >= _MOST_KEPT:
                self._built.clear()
            self._built[key] = self._assemble(slots, blueprint)
        return self._built[key]

    def _assemble(self, slots: list[Slot], blueprint: Blueprint) -> Built:
        program, (templates, folded, measurement, observed, only) = self.program, blueprint
        present = {n: (slots[n], t) for n, t in enumerate(templates) if t is not None}
        present = adapted_to_target(present, self.target)
        past = None if only is None else program.past(only)
        room = self._placer.room(observed, past and past.wires)
        wires, ancillas, used, width = arrange(program.num_wires, present, self.target, room)
        filters: list[list[int]] = [[] for _ in slots]
        by_position = defaultdict(list)
        for number, (slot, template) in present.items():
            qubits = [*(wires[wire] for wire in slot.wires), *ancillas.get(number, ())]
            filters[number] = [qubits[qubit] for qubit in template.filters]
            by_position[slot.place.position].append((template, qubits, used.get(number, ())))
        every_filter = [qubit for qubits in filters for qubit in qubits]
        must_fold = folded is not None and len(every_filter) + len(folded) > 3

        circuit = _empty_like(program.circuit, width + must_fold)
        turned = sum(letter == "?" for _, letter in measurement.wires) if measurement else 0
        size = sum(template.num_angles for _, template in present.values()) + 2 * turned
        parameters = ParameterVector(_ANGLES, size)
        angles = iter(parameters)
        writer, channels = Writer(circuit, wires), set(program.channels)
        for position, statement in enumerate(program.statements):
            for template, qubits, dirty in by_position.get(position, ()):
                for qubit in dirty:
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
            _measure(circuit, measurement, wires, filters, angles)

        circuit, ends = self._placer.finish(circuit, wires, observed, is_part=past is not None)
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
        is_drawn = _is_drawn(program, [template for _, template in present.values()], turned)
        return Built(
            circuit,
            columns + [column[label] for label in markers],
            [ends[wire] for wire in wires],
            [[ends[qubit] for qubit in qubits] for qubits in filters],
            None if folded is None else [ends[qubit] for qubit in every_filter],
            None if is_drawn is None else is_drawn[columns],
            markers,
        )


def _is_drawn(program: Program, templates: list[Template], turned: int) -> np.ndarray | None:
    """By column, whether it differs among the rows of one binding; ``None`` if nothing is drawn."""
    if not any(template.is_drawn.any() for template in templates):
        return None
    parts = [np.zeros(len(program.gate_parameters), dtype=bool)]
    for template in templates:
        # Other factors of a drawn circuit may be drawn too, as whole options.
        is_own = template.is_drawn.any() or template.num_angles > _FEW_ANGLES
        parts.append(template.is_drawn if is_own else np.ones(template.num_angles, dtype=bool))
    return np.concatenate([*parts, np.ones(2 * turned, dtype=bool)])


def _empty_like(source: QuantumCircuit, width: int) -> QuantumCircuit:
    name = next(
        f"q{n or ''}" for n in count() if all(r.name != f"q{n or ''}" for r in source.cregs)
    )
    circuit = QuantumCircuit(QuantumRegister(width, name), source.clbits, *source.cregs)
    for variable in source.iter_declared_vars():
        circuit.add_uninitialized_var(variable)
    for stretch in source.iter_declared_stretches():
        circuit.add_stretch(stretch)
    return circuit


def _measure(
    circuit: QuantumCircuit,
    measurement: Measurement,
    wires: list[int],
    filters: list[list[int]],
    angles: Any,
) -> None:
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
