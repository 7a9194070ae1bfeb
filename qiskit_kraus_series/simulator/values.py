"""Expectation values of words in the states that Aer saved."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from ..systems.forms import parity_signs
from ..systems.observables import Word

_DENSE_QUBITS = 7
"""Up to this many observed qubits, a statevector is first reduced to their density matrix."""
_TABLE = 2**21


class Meter:
    """Words of X, Y, Z, 0 and 1, with qubit q as bit ``bit_of[q]`` of a state's index."""

    def __init__(self, words: Sequence[Word], bit_of: dict[int, int]) -> None:
        self.size, self.count = len(bit_of), len(words)
        self.by_flip = defaultdict(list)
        for number, word in enumerate(words):
            masks = dict.fromkeys("XYZ01", 0)
            for qubit, letter in word:
                masks[letter] |= 1 << bit_of[qubit]
            x, y, z, zero, one = masks.values()
            self.by_flip[x | y].append((number, y | z, zero | one, one, y.bit_count() % 4))

    def _entries(self) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """A flip, the numbers of some words with it, and ⟨n ^ flip|word|n⟩ by (n, word)."""
        levels, step = np.arange(1 << self.size)[:, None], max(_TABLE >> self.size, 1)
        for flip, members in self.by_flip.items():
            for start in range(0, len(members), step):
                numbers, signs, fixed, ones, turns = np.array(members[start : start + step]).T
                yield (
                    flip,
                    numbers,
                    parity_signs(levels & signs) * (levels & fixed == ones) * 1j**turns,
                )

    def mixed(self, states: np.ndarray) -> np.ndarray:
        """Values by (row, word), from density matrices."""
        table, levels = np.zeros((len(states), self.count)), np.arange(1 << self.size)
        for flip, numbers, entries in self._entries():
            table[:, numbers] = (states[:, levels, levels ^ flip] @ entries).real
        return table

    def pure(self, vectors: np.ndarray, qubits: Sequence[int]) -> np.ndarray:
        """The same from statevectors, of which ``qubits`` are observed."""
        width = vectors.shape[1].bit_length() - 1
        axes = [width - qubit for qubit in reversed(qubits)]
        tensor = np.moveaxis(vectors.reshape(-1, *(2,) * width), axes, range(1, self.size + 1))
        # By (row, observed bits, other bits).
        states = np.ascontiguousarray(tensor).reshape(len(vectors), 1 << self.size, -1)
        if self.size <= _DENSE_QUBITS and states.shape[2] * len(self.by_flip) >= states.shape[1]:
            return self.mixed(states @ states.conj().swapaxes(1, 2))
        table, levels = np.zeros((len(states), self.count)), np.arange(1 << self.size)
        for flip, numbers, entries in self._entries():
            overlaps = np.vecdot(states[:, levels ^ flip], states)
            table[:, numbers] = (overlaps @ entries).real
        return table
