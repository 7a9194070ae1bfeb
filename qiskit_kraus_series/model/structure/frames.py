"""Clifford frames, in which operators of any weight act on few qubits.

Two anticommuting Pauli strings obey the algebra of one qubit, so a Clifford circuit turns them into
Pauli operators on a single qubit. A stabilizer pump, or the loss of a fermion with its
Jordan-Wigner string, is plain amplitude damping in that frame. Only bit masks are used here, so
nothing grows exponentially with the weight.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations, pairwise, product
from typing import NamedTuple

from ..blocks import Block
from ..forms import PauliString, PauliSum, bits_of, support

Algebra = tuple[PauliString, ...]
"""The Pauli strings that become X, Y and Z of one qubit, or a single string that becomes Z."""


def anticommute(first: PauliString, second: PauliString) -> bool:
    """Return whether two Pauli strings anticommute."""
    return ((first[0] & second[1]) ^ (first[1] & second[0])).bit_count() % 2 == 1


def times(first: PauliString, second: PauliString) -> PauliString:
    """Return the product of two Pauli strings, without its phase."""
    return first[0] ^ second[0], first[1] ^ second[1]


def _phase(first: PauliString, second: PauliString) -> int:
    """Return the power of i in the product of two Pauli strings."""
    ys = [(x & z).bit_count() for x, z in (first, second, times(first, second))]
    return ys[0] + ys[1] - ys[2] + 2 * (first[1] & second[0]).bit_count()


def paulis_on(qubit: int) -> Algebra:
    """Return X, Y and Z on one qubit."""
    bit = 1 << qubit
    return (bit, 0), (bit, bit), (0, bit)


class FrameGate(NamedTuple):
    """A Clifford gate that is its own inverse, given by two one-qubit Pauli operators A and B.

    On two qubits it is (1 + A + B - AB)/2, which is ``cz`` for two Z and ``cx`` for Z and X. On one
    qubit it is (A + B)/√2, which exchanges A and B as a Hadamard gate does X and Z.
    """

    first: PauliString
    second: PauliString

    @property
    def qubits(self) -> tuple[int, ...]:
        """The qubits that the gate acts on, in rising order."""
        return support(times(self.first, self.second))

    @property
    def is_diagonal(self) -> bool:
        """Whether the gate only turns the phases of basis states."""
        return not (self.first[0] or self.second[0])

    def commutes_with(self, other: FrameGate) -> bool:
        """Return whether the two gates hold the same Pauli operator wherever they meet."""
        return not any(anticommute(mine, theirs) for mine in self for theirs in other)

    def conjugate(self, string: PauliString) -> tuple[PauliString, int]:
        """Return the string that the gate turns this one into, and its sign."""
        with_first, with_second = anticommute(string, self.first), anticommute(string, self.second)
        if not (with_first or with_second):
            return string, 1
        both = times(self.first, self.second)
        if anticommute(self.first, self.second):
            return (string, -1) if with_first and with_second else (times(string, both), 1)
        if with_first and with_second:
            return times(string, both), 1 if _phase(string, both) % 4 else -1
        return times(string, self.second if with_first else self.first), 1


@dataclass(frozen=True)
class Frame:
    """A Clifford circuit U, under which an operator O becomes U·O·U†.

    Attributes:
        gates: The gates in circuit order. Those on one qubit come last.
        homes: The qubit on which each of the algebras that the frame was made for ends up.
    """

    gates: tuple[FrameGate, ...]
    homes: tuple[int, ...]

    @property
    def couplings(self) -> list[FrameGate]:
        """The gates on two qubits."""
        return [gate for gate in self.gates if not anticommute(*gate)]

    def string(self, string: PauliString) -> tuple[PauliString, int]:
        """Return a Pauli string in the frame, and its sign."""
        return _through(self.gates, string)

    def operator(self, operator: PauliSum) -> PauliSum:
        """Return an operator in the frame."""
        terms = {}
        for string, value in operator.terms.items():
            image, sign = self.string(string)
            terms[image] = sign * value
        return PauliSum(operator.num_qubits, terms)

    def block(self, block: Block) -> Block:
        """Return a block, which must be in Pauli form, in the frame. Each qubit is then a site."""
        return block.mapped(block.qubits, self.operator, sites=())

    def original(self, string: PauliString) -> tuple[PauliString, int]:
        """Return the string that becomes this one in the frame, and its sign."""
        return _through(reversed(self.gates), string)


def _through(gates: Iterable[FrameGate], string: PauliString) -> tuple[PauliString, int]:
    sign = 1
    for gate in gates:
        string, own = gate.conjugate(string)
        sign *= own
    return string, sign


def algebras_spanning(strings: Iterable[PauliString]) -> list[Algebra]:
    """Return algebras that commute with each other, and whose products give all these strings.

    This is the symplectic Gram-Schmidt process. Their number is the fewest qubits that the strings
    can be brought onto. The product of the first anticommuting pair becomes Z, so that a jump
    (P + iQ)/2 becomes a lowering or raising operator.
    """
    left, found = [string for string in strings if any(string)], list[Algebra]()
    while pair := next((pair for pair in combinations(left, 2) if anticommute(*pair)), None):
        p, q = pair
        found.append((p, q, times(p, q)))
        left = [times(s, p) if anticommute(s, q) else s for s in left]
        left = [times(s, q) if anticommute(s, p) else s for s in left]
    reduced: list[tuple[PauliString, PauliString]] = []
    for string in sorted(left, key=lambda s: (s[0] | s[1]).bit_count()):
        rest = string
        for (x, z), known in reduced:
            if rest[0] & x or rest[1] & z:
                rest = times(rest, known)
        if any(rest):
            pivot = (rest[0] & -rest[0], 0) if rest[0] else (0, rest[1] & -rest[1])
            reduced.append((pivot, rest))
            found.append((string,))
    return found


def frame_of(algebras: Sequence[Algebra]) -> Frame:
    """Return a shallow frame that brings each algebra onto a qubit of its own.

    The algebras must be independent and commute with each other. The lightest is shortened gate by
    gate, each time by the gate that leaves the least weight in all of them together. For the
    stabilizers of a graph state, that gives one ``cz`` for each edge.
    """
    left = dict(enumerate(algebras))
    gates: list[FrameGate] = []
    ends: dict[int, Algebra] = {}
    while left:
        # Single strings go last, since a gate on their qubit would spread them again.
        number = min(left, key=lambda n: (len(left[n]) == 1, len(_qubits(left[n]))))
        while len(_qubits(left[number])) > 1:
            gates.append(gate := _best_gate(left[number], list(left.values())))
            left = {n: _conjugated(algebra, gate) for n, algebra in left.items()}
        ends[number] = left.pop(number)
        # Another string can only hold the same letter there, and is as good without it.
        rest = ~(1 << _qubits(ends[number])[0])
        left = {n: tuple((x & rest, z & rest) for x, z in own) for n, own in left.items()}
    gates = _in_layers(gates)
    homes = tuple(_qubits(ends[number])[0] for number in range(len(algebras)))
    for number, home in enumerate(homes):
        if (axis := ends[number][-1]) != (z := paulis_on(home)[2]):
            gates.append(FrameGate(axis, z))
    return Frame(tuple(gates), homes)


def _qubits(algebra: Algebra) -> list[int]:
    (x, z), (other_x, other_z) = algebra[0], algebra[-1]
    return list(bits_of(x | z | other_x | other_z))


def _conjugated(algebra: Algebra, gate: FrameGate) -> Algebra:
    return tuple(gate.conjugate(string)[0] for string in algebra)


def _weight_change(strings: Iterable[PauliString], gate: FrameGate) -> int:
    """Return by how much the gate raises the strings' total weight."""
    images = ((string, gate.conjugate(string)[0]) for string in strings)
    return sum((u | v).bit_count() - (x | z).bit_count() for (x, z), (u, v) in images)


def _best_gate(algebra: Algebra, everything: list[Algebra]) -> FrameGate:
    """Return a gate that makes this algebra lighter, and all of them as light as it can.

    Of equally good gates, that on the nearest qubits is taken, and then that farthest from where
    the algebra will end up. A long string thus shrinks from its ends, by gates between neighbors.
    """
    qubits, (x, z), (other_x, other_z) = _qubits(algebra), algebra[0], algebra[-1]
    # The algebra ends up on one of the qubits where its strings anticommute.
    cores = list(bits_of((x & other_z) ^ (z & other_x))) or [qubits[len(qubits) // 2]]
    pairs = {*pairwise(qubits), *((min(pair), max(pair)) for pair in product(qubits, cores))}
    best: tuple[tuple[int, ...], FrameGate] | None = None
    for a, b in sorted(pair for pair in pairs if pair[0] != pair[1]):
        mask = 1 << a | 1 << b
        nearby = [s for own in everything for s in own if (s[0] | s[1]) & mask]
        for gate in map(FrameGate._make, product(paulis_on(a), paulis_on(b))):
            if _weight_change(algebra, gate) < 0:
                remaining = _qubits(_conjugated(algebra, gate))
                span = remaining[-1] - remaining[0]
                rank = _weight_change(nearby, gate), b - a, span
                best = (rank, gate) if best is None or rank < best[0] else best
    assert best is not None
    return best[1]


def _in_layers(gates: list[FrameGate]) -> list[FrameGate]:
    """Return the gates in an order of low depth, each as early as commuting with others allows."""
    placed: dict[int, dict[int, FrameGate]] = defaultdict(dict)
    layers = []
    for gate in gates:
        met = [item for qubit in gate.qubits for item in placed[qubit].items()]
        layer = 1 + max((own for own, other in met if not gate.commutes_with(other)), default=-1)
        while any(layer in placed[qubit] for qubit in gate.qubits):
            layer += 1
        for qubit in gate.qubits:
            placed[qubit][layer] = gate
        layers.append(layer)
    return [gate for _, gate in sorted(zip(layers, gates))]
