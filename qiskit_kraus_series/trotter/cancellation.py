"""A circuit of controlled Pauli gates and rotations, in which equal gates cancel.

Two operations commute if they have the same Pauli letter on every qubit that they share. That one
rule finds the gates that cancel, the rotations that can become one ``rzz``, and a shallow order.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cache
from itertools import count
from typing import NamedTuple

import numpy as np

from ..circuit.sketch import Op, Template
from .ladders import Gate, Ladder

_TO_Z = {"X": ("h",), "Y": ("sx",), "Z": ()}
_FROM_Z = {"X": ("h",), "Y": ("sxdg",), "Z": ()}


class Move(NamedTuple):
    """A controlled Pauli gate, a rotation by ``angles``, or the ``piece`` with this index.

    It commutes with each of its ``letters`` on the qubit in that place, unless the letter is "?".
    """

    qubits: tuple[int, ...]
    letters: str
    angles: np.ndarray | None = None
    piece: int | None = None


class _Run(NamedTuple):
    """The numbers of consecutive moves on a wire that have one letter there, and so commute."""

    letter: str
    numbers: list[int]


class CancellingCircuit:
    """A list of moves, in which a new gate cancels an equal one that it can be commuted to."""

    def __init__(self) -> None:
        self.moves: dict[int, Move] = {}
        self._runs: dict[int, list[_Run]] = defaultdict(list)
        self._numbers = count()

    def add(self, move: Move) -> None:
        """Add a move that cancels nothing."""
        number = next(self._numbers)
        self.moves[number] = move
        for qubit, letter in zip(move.qubits, move.letters):
            runs = self._runs[qubit]
            if letter == "?" or not runs or runs[-1].letter != letter:
                runs.append(_Run(letter, []))
            runs[-1].numbers.append(number)

    def apply(self, gates: Iterable[Gate]) -> int:
        """Add the gates, and return how many of them cancelled an earlier one."""
        return sum(map(self._apply, gates))

    def rotate(self, ladder: Ladder, angles: np.ndarray) -> None:
        """Add a rotation about the string that this ladder takes to a single qubit."""
        self.apply(ladder.gates)
        self.add(Move((ladder.qubit,), ladder.letter, angles))
        self.apply(reversed(ladder.gates))

    def rotate_all(self, rotations: list[tuple[Ladder, np.ndarray]]) -> None:
        """Add commuting rotations: the one that adds the fewest gates and cancels most."""

        def cost(index: int) -> tuple[int, int]:
            gates = rotations[index][0].gates
            cancelled = self.apply(gates)
            self.apply(reversed(gates))
            return len(gates) - cancelled, -cancelled

        while rotations:
            self.rotate(*rotations.pop(min(range(len(rotations)), key=cost)))

    def use_two_qubit_rotations(self) -> None:
        """Replace each rotation that stands alone between two equal gates by one of two qubits."""
        run_of = {
            (q, n): run for q, runs in self._runs.items() for run in runs for n in run.numbers
        }
        for qubit, runs in self._runs.items():
            for before, middle, after in zip(runs, runs[1:], runs[2:]):
                rotation = self.moves.get(middle.numbers[0])
                if len(middle.numbers) > 1 or rotation is None or rotation.angles is None:
                    continue
                for pair in self._equal_gates(before, after):
                    gate = self.moves[pair[0]]
                    other, letter = next(p for p in zip(gate.qubits, gate.letters) if p[0] != qubit)
                    if run_of[other, pair[0]] is run_of[other, pair[1]]:
                        del self.moves[pair[0]], self.moves[pair[1]]
                        letters = rotation.letters + letter
                        self.moves[middle.numbers[0]] = Move(
                            (qubit, other), letters, rotation.angles
                        )
                        break

    def in_parallel(self) -> list[Move]:
        """Return the moves in an order in which each gate comes as early as commutation allows.

        A device's scheduler commutes no gates, so without this overlapping terms would wait for
        each other.
        """
        letters: dict[int, str] = {}
        # For each wire: when its latest run may begin, when that run ends, and its busy times.
        begins, ends = defaultdict[int, int](int), defaultdict[int, int](int)
        busy: dict[int, set[int]] = defaultdict(set)
        timed = []
        for move in self.moves.values():
            for qubit, letter in zip(move.qubits, move.letters):
                if letter == "?" or letters.get(qubit) != letter:
                    letters[qubit], begins[qubit] = letter, ends[qubit]
            time, length = max(begins[q] for q in move.qubits), int(len(move.qubits) > 1)
            while length and any(time in busy[qubit] for qubit in move.qubits):
                time += 1
            for qubit in move.qubits:
                busy[qubit].update(range(time, time + length))
                ends[qubit] = max(ends[qubit], time + length)
            timed.append((time, length, move))
        return [move for *_, move in sorted(timed, key=lambda item: item[:2])]

    def _apply(self, gate: Gate) -> bool:
        first, second = (self._runs[qubit] for qubit in gate.qubits)
        for number in reversed(second[-1].numbers) if first and second else ():
            if self._gate(number) == gate and number in first[-1].numbers:
                del self.moves[number]
                for runs in (first, second):
                    runs[-1].numbers.remove(number)
                    if not runs[-1].numbers:
                        runs.pop()
                return True
        self.add(Move(*gate))
        return False

    def _gate(self, number: int) -> Gate | None:
        """Return the move with this number if it is still there and is a controlled Pauli gate."""
        move = self.moves.get(number)
        is_gate = move is not None and move.angles is None and move.piece is None
        return Gate(*move[:2]) if move and is_gate else None

    def _equal_gates(self, before: _Run, after: _Run) -> Iterator[tuple[int, int]]:
        for first in before.numbers:
            for second in after.numbers:
                if self._gate(first) and self._gate(first) == self._gate(second):
                    yield first, second


@cache
def template_of(letters: str) -> Template:
    """Return a rotation about one letter, or the controlled Pauli gate with two."""
    wires = tuple(range(len(letters)))
    before, after = (
        [Op(name, (wire,)) for wire in wires for name in names[letters[wire]]]
        for names in (_TO_Z, _FROM_Z)
    )
    return Template((*before, Op("cz" if len(wires) == 2 else "rz", wires), *after), len(wires))
