"""A system with its initial state, on no more levels than that state can reach."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Gate
from qiskit.quantum_info import Statevector

from .. import limits
from ..circuit.exact_gates import each_by_matrix
from ..circuit.occupation import linked_entries, occupied_entries
from ..circuit.state_preparation import checked_circuit, label_circuit, purified_circuit, read_label
from ..device.target.default import DEFAULT_ESTIMATOR
from ..methods.choice import best_route, expected_error
from ..methods.evolution import KrausSeriesEvolution
from ..methods.refusals import Refusal
from ..model.blocks import Block
from ..model.forms import Entries, Form
from ..model.observables import Word, as_words, to_matrix
from ..model.sites import gather
from ..model.states import read_state
from ..model.structure.reach import MOST_LEVELS, Encoding, encode, encode_words, reachable
from ..model.system import LindbladSystem, blocks_of, system_of
from ..synthesis.request import Request
from ..synthesis.routes.route import Estimate
from ..trotter.route import why_not_steps

_OCCUPIED = 1e-14
"""A level counts as occupied if its amplitude is above this, which is some tens of roundings."""


@dataclass(frozen=True, eq=False)
class Problem:
    """A system and the circuit that prepares its initial state, both on the qubits that are run.

    A block whose state can reach only a few of its levels is encoded on fewer qubits.

    Attributes:
        system: The system, on the first qubits of the circuit.
        circuit: The preparation of the state. Further qubits purify a mixed state.
        may_drop_levels: Whether the user has left the method, order and construction to us.
        encodings: The reachable levels of each block that is encoded, and its new qubits.
        qubit_of: If there are encodings, the new place of each of the user's other qubits.
        may_split: Whether the system is taken block by block, as it is without an order.
        columns: The matrix A with ρ = A A†, if the state was given as an array.
        keeps_unitaries: Whether the default Estimator will simulate the circuit, so that a matrix
            costs no more than a gate.
    """

    system: LindbladSystem
    circuit: QuantumCircuit
    may_drop_levels: bool
    encodings: list[Encoding] = field(default_factory=list)
    qubit_of: dict[int, int] = field(default_factory=dict)
    may_split: bool = True
    columns: np.ndarray | None = None
    keeps_unitaries: bool = False

    @classmethod
    def read(
        cls,
        system: LindbladSystem,
        state: Any,
        synthesis: Any,
        request: Request,
        *,
        also: Sequence[Form] = (),
        dry_run: bool = False,
    ) -> Problem:
        """Check the user's state, and encode the system on the levels that it can reach.

        ``also`` holds operators on all qubits that will act on the state besides the system's own,
        as those of a correlation do.
        """
        if not isinstance(synthesis, KrausSeriesEvolution):
            synthesis = KrausSeriesEvolution()
        may_split = synthesis.order is None
        may_drop = may_split and synthesis.method == "auto" and synthesis.construction == "default"
        # A plan is in gates, even for the default Estimator.
        keeps = request.target == DEFAULT_ESTIMATOR and not dry_run
        whole = cls(system, QuantumCircuit(), may_drop, may_split=may_split, keeps_unitaries=keeps)
        given: str | np.ndarray
        if isinstance(state, QuantumCircuit):
            circuit = checked_circuit(state, system.dims)
            if _must_keep(circuit, system):
                return replace(whole, circuit=circuit)
            given = Statevector(each_by_matrix(circuit)).data[:, None]
        elif isinstance(state, str):
            given = read_label(state, system.dims)
        else:
            given = read_state(state, system.dims)
        problem = whole._on_reachable_levels(given, request, also)
        if not problem.encodings and isinstance(state, QuantumCircuit):
            return replace(problem, circuit=circuit)
        if isinstance(given, str):
            circuit = problem._prepare(given) if problem.encodings else label_circuit(given)
            return replace(problem, circuit=circuit)
        return problem.starting_from(problem._place(given) if problem.encodings else given)

    def starting_from(self, columns: np.ndarray) -> Problem:
        """Return the problem with the state A A†, for ``columns`` A on the encoded qubits."""
        # One matrix would join the light cones of separate blocks.
        is_whole = self.keeps_unitaries and len(blocks_of(self.system)) == 1
        return replace(self, circuit=purified_circuit(columns, is_whole), columns=columns)

    def _on_reachable_levels(
        self, state: str | np.ndarray, request: Request, also: Sequence[Form]
    ) -> Problem:
        """Return the problem with each block encoded that gains by it, but no circuit yet."""
        blocks = blocks_of(self.system) if self.may_drop_levels else []
        if also and len(blocks) > 1:
            return self
        encodings, restricted, others, first = [], [], [], 0
        for block in blocks:
            if (found := _restrict(block, state, first, also, request)) is None:
                others.append(block)
                continue
            encoding, block = found
            encodings.append(encoding)
            if block.acts:
                restricted.append(block)
            first += block.num_qubits
        if not encodings:
            return self
        encoded = {qubit for encoding in encodings for qubit in encoding.qubits}
        rest = [qubit for qubit in range(self.system.num_qubits) if qubit not in encoded]
        qubit_of = {qubit: first + k for k, qubit in enumerate(rest)}
        moved = [replace(b, qubits=tuple(qubit_of[q] for q in b.qubits)) for b in others]
        system = system_of([*restricted, *moved], first + len(rest))
        return replace(self, system=system, encodings=encodings, qubit_of=qubit_of)

    def observable(self, operator: Entries | dict[Word, complex], name: str) -> dict[Word, complex]:
        """Return an operator on the user's qubits as Pauli strings and projectors on those run."""
        if self.encodings and isinstance(operator, Entries):
            return as_words(self.matrix(operator), name)
        words = as_words(operator, name)
        return encode_words(words, self.encodings, self.qubit_of) if self.encodings else words

    def system_for(self, *products: Sequence[dict[Word, complex]]) -> LindbladSystem:
        """Return the system, with its blocks told which entries of ρ are measured.

        What is measured must be a product of one operator from each of the lists. A route can then
        skip the other entries.
        """
        blocks = list(blocks_of(self.system)) if self.may_drop_levels else []
        for number, block in enumerate(blocks):
            if block.memory is not None:
                continue
            if block.charges is not None or (
                2 < block.num_qubits <= limits.DENSE_QUBITS and block.paulis is None
            ):
                patterns, band = [_pattern(block, operators) for operators in products], None
                if block.charges is not None:
                    charges = block.charges[0].copy()
                    charges[block.numbering.idle] = block.numbering.charge.values[-1]
                    gaps = np.abs(np.subtract.outer(charges, charges))
                    band = sum(int(gaps[pattern].max()) for pattern in patterns)
                blocks[number] = replace(
                    block, band=band, measured=patterns[0] if len(patterns) == 1 else None
                )
        changed = any(new is not old for new, old in zip(blocks, blocks_of(self.system)))
        return system_of(blocks, self.system.num_qubits) if changed else self.system

    def for_limit(
        self,
        system: LindbladSystem,
        operators: Sequence[dict[Word, complex]],
        *,
        before: Sequence[dict[Word, complex]] = (),
        after: Sequence[dict[Word, complex]] = (),
    ) -> LindbladSystem:
        """Return the system for t = ∞, told which entries of ρ are filled and which are read.

        An undamped oscillation is then refused only if it can show. In a correlation one or two
        operators act on the two sides of ρ: ``before`` this evolution and after an earlier one, or
        ``after`` it and before a later one.
        """
        if not self.may_split:
            return system
        state = self.circuit if self.columns is None else self.columns
        blocks = []
        for block in blocks_of(system):
            if block.is_pauli_channel or block.num_qubits > limits.CHARGE_QUBITS:
                blocks.append(block)
                continue
            occupied, read = occupied_entries(state, block.qubits), entries_read(block, operators)
            if before and occupied is not None:
                occupied = linked_entries(block, occupied, backward=False)
                for operator in before:
                    occupied = (_pattern(block, [operator]) @ occupied).T
                occupied |= occupied.T
            if after:
                read = linked_entries(block, read, backward=True)
                for operator in after:
                    inserted = entries_read(block, [operator])
                    read = (read | inserted | read @ inserted).T
                read |= read.T
            blocks.append(replace(block, scope=replace(block.scope, occupied=occupied, read=read)))
        return system_of(blocks, system.num_qubits)

    def matrix(self, operator: Entries) -> Entries:
        """Return a matrix on the user's qubits, restricted to the encoded levels."""
        places = self.places(np.arange(operator.dim))
        (levels,) = np.nonzero(places >= 0)
        return operator.renumbered(levels, places[levels], 2**self.system.num_qubits)

    def places(self, states: np.ndarray) -> np.ndarray:
        """Return the encoded index of each of the user's basis states, or -1 if it is dropped."""
        if not self.encodings:
            return states
        places = sum(((states >> old & 1) << new for old, new in self.qubit_of.items()), 0 * states)
        for encoding in self.encodings:
            levels = gather(states, encoding.qubits).tolist()
            own = np.array([encoding.place_of.get(level, -1) for level in levels])
            places = np.where((own < 0) | (places < 0), -1, places | own << encoding.new[0])
        return places

    def _place(self, state: np.ndarray) -> np.ndarray:
        """Return the columns of a state with their rows at the encoded indices."""
        places = self.places(np.arange(len(state)))
        columns = np.zeros((2**self.system.num_qubits, state.shape[1]), complex)
        columns[places[places >= 0]] = state[places >= 0]
        return columns

    def _prepare(self, state: str) -> QuantumCircuit:
        """Return the circuit that prepares a labeled product state on the encoded qubits."""
        size = self.system.num_qubits
        letters, circuit = state[::-1], QuantumCircuit(size)
        rest = "".join(letters[qubit] for qubit in self.qubit_of)[::-1]
        circuit.compose(label_circuit(rest), list(self.qubit_of.values()), inplace=True)
        for encoding in self.encodings:
            vector = np.zeros((1 << len(encoding.new), 1), dtype=complex)
            for level, amplitude in _amplitudes(letters, encoding.qubits):
                vector[encoding.place_of[level]] = amplitude
            circuit.compose(purified_circuit(vector), encoding.new, inplace=True)
        return circuit


def _must_keep(circuit: QuantumCircuit, system: LindbladSystem) -> bool:
    """Whether to run the user's own preparation, which is replaced only if no exact route fits."""
    is_unitary = all(isinstance(i.operation, Gate) or i.name == "barrier" for i in circuit.data)
    if not is_unitary or system.num_qubits > limits.OPERATOR_QUBITS:
        return True
    if any(block.memory and block.num_qubits > 2 for block in blocks_of(system)):
        # A hierarchy on all the levels may pass its limit, which is known only once it is tried.
        return False
    estimates = (
        _best_estimate(block, Request(target=DEFAULT_ESTIMATOR)) for block in blocks_of(system)
    )
    return all(estimate is not None and not estimate.bias for estimate in estimates)


def _restrict(
    block: Block, state: str | np.ndarray, first: int, also: Sequence[Form], request: Request
) -> tuple[Encoding, Block] | None:
    """Return the block on its reachable levels, from qubit ``first`` on; ``None`` if no better."""
    if block.num_qubits < 2 or block.paulis is not None:
        return None
    if block.memory is not None and block.memory.maps is not None:
        return None
    if isinstance(state, str):
        if 2 ** sum(state[-1 - qubit] not in "01" for qubit in block.qubits) > MOST_LEVELS:
            return None
        occupied = [level for level, _ in _amplitudes(state[::-1], block.qubits)]
    else:
        occupied = gather(
            np.flatnonzero(np.abs(state).max(axis=1) > _OCCUPIED), block.qubits
        ).tolist()
    if also and 2**block.num_qubits != getattr(also[0], "dim", 0):
        return None
    levels = reachable(replace(block, jumps=(*block.jumps, *also)), occupied)
    if not levels or (found := encode(block, levels, first)) is None:
        return None
    if block.memory is not None:
        return found
    # Packed levels are no longer local, so a block that is best run by steps stays as it is.
    encoding, packed = found
    if _is_better_by_steps(block, packed, request):
        return None
    # If no route takes the packed levels either, the refusal must speak of the user's own terms.
    scope = replace(packed.scope, why_not_steps=why_not_steps(block, request))
    return encoding, replace(packed, scope=scope)


def _is_better_by_steps(block: Block, packed: Block, request: Request) -> bool:
    """Whether Trotter steps on the whole block beat every route on its ``packed`` levels."""
    best = _best_estimate(packed, request)
    if best is not None and expected_error(best, request) == 0:
        return False
    whole = _best_estimate(block, request)
    if whole is None:
        return False
    if best is None or best.bias:
        return True
    return whole.bias > 0 and expected_error(whole, request) < expected_error(best, request)


def _best_estimate(block: Block, request: Request) -> Estimate | None:
    """Return the estimate of the block's best route, or ``None`` if it has no route."""
    choice = best_route(block, request)
    return None if isinstance(choice, Refusal) else choice.estimate


def _pattern(block: Block, operators: Sequence[dict[Word, complex]]) -> np.ndarray:
    """Return a mask of the entries of the block's ρ that the operators, or the trace, read."""
    return entries_read(block, operators) | np.eye(2**block.num_qubits, dtype=bool)


def entries_read(
    block: Block, operators: Sequence[dict[Word, complex]], mirrored: bool = True
) -> np.ndarray:
    """Return a mask of the entries of the block's ρ that the operators read, beyond its trace.

    Unless ``mirrored``, it marks only the operators' own entries, without their transposes.
    """
    position = {qubit: k for k, qubit in enumerate(block.qubits)}
    pattern = np.zeros((2**block.num_qubits,) * 2, dtype=bool)
    for operator in operators:
        by_rest: dict[Word, dict[Word, complex]] = defaultdict(dict)
        for word, coefficient in operator.items():
            own = tuple((position[q], p) for q, p in word if q in position)
            by_rest[tuple(factor for factor in word if factor[0] not in position)][own] = (
                coefficient
            )
        for terms in (terms for terms in by_rest.values() if set(terms) != {()}):
            sizes = np.abs(to_matrix(terms, len(position)))
            pattern |= sizes > 1e-13 * sizes.max()
    return pattern | pattern.T if mirrored else pattern


def _amplitudes(letters: str, qubits: tuple[int, ...]) -> list[tuple[int, complex]]:
    """Return the levels and amplitudes of a product state on these qubits.

    ``letters`` is the state's label reversed, so that it starts at qubit 0.
    """
    kets = {letter: Statevector.from_label(letter).data for letter in set(letters)}
    factors = [
        [(bit << k, a) for bit, a in enumerate(kets[letters[q]]) if a] for k, q in enumerate(qubits)
    ]
    return [
        (sum(n for n, _ in picked), np.prod([a for _, a in picked])) for picked in product(*factors)
    ]
