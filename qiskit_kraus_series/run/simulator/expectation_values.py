"""Expectation values of products of Pauli matrices and projectors in a simulated state."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...model.forms import parity_signs
from ...model.observables import Word
from ...results.rows import row_batches

DENSE_QUBITS = 7
"""Up to this many observed qubits, a statevector is first reduced to their density matrix."""


class _WordMasks(NamedTuple):
    """What a word does to a basis state, apart from flipping the bits under its X and Y.

    The word vanishes unless the ``projected_bits`` equal ``required_ones``. Otherwise it gives a
    factor of -1 for each of the ``sign_bits`` that is set, and of i for each quarter turn.
    """

    number: int
    sign_bits: int
    projected_bits: int
    required_ones: int
    quarter_turns: int


class WordReader:
    """Computes the expectation values of many words of X, Y, Z, 0 and 1 at once.

    Wire w is bit ``bit_of[w]`` of a basis state. Words that flip the same bits read the same
    entries of ρ, and are taken together.
    """

    def __init__(self, words: Sequence[Word], bit_of: dict[int, int]) -> None:
        self._num_bits = len(bit_of)
        self._num_words = len(words)
        self._words_by_flip: dict[int, list[_WordMasks]] = defaultdict(list)
        for number, word in enumerate(words):
            bits = dict.fromkeys("XYZ01", 0)
            for wire, letter in word:
                bits[letter] |= 1 << bit_of[wire]
            masks = _WordMasks(
                number,
                sign_bits=bits["Y"] | bits["Z"],
                projected_bits=bits["0"] | bits["1"],
                required_ones=bits["1"],
                quarter_turns=bits["Y"].bit_count() % 4,
            )
            self._words_by_flip[bits["X"] | bits["Y"]].append(masks)

    def _entries(self) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Yield a bit flip, the numbers of words with it, and ⟨n ^ flip|word|n⟩ by (n, word)."""
        levels = np.arange(1 << self._num_bits)[:, None]
        for flip, words in self._words_by_flip.items():
            for rows in row_batches(len(words), len(levels)):
                batch = np.array(words[rows])
                numbers, sign_bits, projected_bits, required_ones, quarter_turns = batch.T
                passes = (levels & projected_bits) == required_ones
                yield flip, numbers, parity_signs(levels & sign_bits) * passes * 1j**quarter_turns

    def read_density_matrices(self, states: np.ndarray) -> np.ndarray:
        """Return values by (row, word), given a density matrix of the observed qubits per row."""
        values = np.zeros((len(states), self._num_words))
        levels = np.arange(1 << self._num_bits)
        for flip, numbers, entries in self._entries():
            values[:, numbers] = (states[:, levels, levels ^ flip] @ entries).real
        return values

    def read_statevectors(self, vectors: np.ndarray, qubits: Sequence[int]) -> np.ndarray:
        """Return values by (row, word), given a statevector per row and its observed ``qubits``."""
        width = vectors.shape[1].bit_length() - 1
        # By (row, highest qubit, ..., lowest qubit).
        tensor = vectors.reshape(-1, *(2,) * width)
        observed_axes = [width - qubit for qubit in reversed(qubits)]
        tensor = np.moveaxis(tensor, observed_axes, range(1, self._num_bits + 1))
        # By (row, observed bits, other bits).
        states = np.ascontiguousarray(tensor).reshape(len(vectors), 1 << self._num_bits, -1)
        return self.read_mixtures(states)

    def read_mixtures(self, states: np.ndarray) -> np.ndarray:
        """Return values by (row, word) in ρ = Σ|ψ⟩⟨ψ|, given ψ by (row, basis state, vector)."""
        num_rows, num_levels, num_other_levels = states.shape
        reducing_pays = num_other_levels * len(self._words_by_flip) >= num_levels
        if self._num_bits <= DENSE_QUBITS and reducing_pays:
            (occupied,) = np.nonzero(states.any(axis=(0, 2)))
            states = states[:, occupied] if len(occupied) < num_levels else states
            reduced = np.zeros((num_rows, num_levels, num_levels), dtype=complex)
            reduced[:, occupied[:, None], occupied] = states @ states.conj().swapaxes(1, 2)
            return self.read_density_matrices(reduced)
        values = np.zeros((num_rows, self._num_words))
        levels = np.arange(num_levels)
        for flip, numbers, entries in self._entries():
            overlaps = np.vecdot(states[:, levels ^ flip], states)
            values[:, numbers] = (overlaps @ entries).real
        return values
