"""The Kraus operators by which the simulator runs a ``dilations`` instruction."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from qiskit.circuit import Instruction


class FilteredOperators(NamedTuple):
    """The operators that a ``dilations`` instruction applies where its filter qubit reads 0.

    The instruction's selecting qubits are in equal superposition and are never read, so they only
    weigh the operators, and need not be simulated.

    Attributes:
        num_indices: The number of states of the index qubits.
        places: The place of each level of the system in the order by (charge, index).
        families: Operators that shift the charge by the same amount, each as (rows, columns,
            values by (operator, entry)). Rows and columns are places.
        amplitude: The factor of every operator.
    """

    num_indices: int
    places: np.ndarray
    families: list[tuple[np.ndarray, np.ndarray, np.ndarray]]
    amplitude: float

    @classmethod
    def read(cls, instruction: Instruction) -> FilteredOperators:
        (index_bits, width, scale), places, *tables = instruction.params
        families = [(rows, cols, values) for (rows, cols), values in zip(tables[::2], tables[1::2])]
        num_selecting = instruction.num_qubits - int(width) - 1
        return cls(1 << int(index_bits), places, families, (scale * 2**num_selecting) ** -0.5)

    @property
    def num_operators(self) -> int:
        return sum(len(values) for _, _, values in self.families)

    def apply(self, vectors: np.ndarray) -> np.ndarray:
        """Return Kψ by (operator K, level, vector ψ), given ``vectors[level, vector]``."""
        dim, side = len(vectors), self.num_indices
        levels = np.argsort(self.places)
        # By (charge, index, vector).
        before = self.amplitude * vectors[levels].reshape(dim // side, side, -1)
        # The levels come first in RAM, where a mixture of state vectors wants them.
        after = np.empty((dim, self.num_operators, vectors.shape[1]), dtype=complex)
        start = 0
        for rows, cols, values in self.families:
            # By (place after, operator, index before).
            blocks = np.zeros((dim, len(values), side), dtype=complex)
            blocks[rows, :, cols % side] = values.T
            shifted = np.roll(before, rows[0] // side - cols[0] // side, axis=0)
            product = blocks.reshape(len(before), -1, side) @ shifted
            after[levels, start : start + len(values)] = product.reshape(dim, len(values), -1)
            start += len(values)
        return after.swapaxes(0, 1)

    def as_channel(self) -> np.ndarray:
        """Return a channel on the system and the filter qubit, by (operator, row, column).

        The probability that the operators leave goes to the filter's state 1.
        """
        dim = len(self.places)
        passing = self.apply(np.eye(dim))
        stacked = passing.reshape(-1, dim)
        kraus = np.zeros((len(passing) + 2, 2 * dim, 2 * dim), dtype=complex)
        kraus[:-2, :dim, :dim] = passing
        kraus[-2, dim:, :dim] = (
            np.linalg.cholesky(np.eye(dim) - stacked.conj().T @ stacked).conj().T
        )
        kraus[-1, dim:, dim:] = np.eye(dim)
        return kraus
