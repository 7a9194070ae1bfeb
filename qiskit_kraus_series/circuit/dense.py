"""Instructions that hold whole Kraus operators as arrays. Only the default Estimator runs them.

They spare it the gates that a device would need. There are three:

- ``dilations`` acts on the index qubits, the charge qubits, one filter qubit and the selecting
  qubits, in that order. For each value of the selecting qubits it applies the Sz.-Nagy dilation of
  one Kraus operator, and that operator's shift of the conserved charge.
- ``stinespring`` applies one of several channels, which its last parameter selects.
- ``channels`` applies many small channels in a row, such as the parts of Trotter steps.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import Instruction

DILATIONS, STINESPRING, CHANNELS = "dilations", "stinespring", "channels"
DENSE_INSTRUCTIONS = frozenset({DILATIONS, STINESPRING, CHANNELS})


@dataclass(frozen=True, eq=False)
class Tables:
    """The arrays of a dense instruction, as a template holds them, compared by identity."""

    arrays: tuple[np.ndarray, ...]

    @property
    def size(self) -> int:
        """The count of real numbers in the arrays, if those are complex."""
        return 2 * sum(array.size for array in self.arrays)

    def instruction(self, name: str, num_qubits: int, angles: list[Any]) -> Instruction:
        """The Qiskit instruction, whose parameters are the arrays followed by the angles."""
        return Instruction(name, num_qubits, 0, [*self.arrays, *angles])


class Channels(NamedTuple):
    """The content of a ``channels`` instruction, whose last parameter selects a time or binding.

    Attributes:
        is_wide: Whether the circuit is too wide for an exact simulation to be worth trying.
        error_share: The share of the allowed error that a truncated simulation may leave in this
            circuit, which is one of several if the number of Trotter steps is extrapolated.
        qubits: By (channel, position), the qubits of each channel, padded with -1.
        visits: For each channel, its number v among the distinct channels.
        kinds: For each v, which of the ``tables`` holds its Kraus operators.
        choices: By (v, value of the last parameter), the index into that table.
        tables: Arrays of Kraus operators, whose first axis is that index.
    """

    is_wide: bool
    error_share: float
    qubits: np.ndarray
    visits: np.ndarray
    kinds: np.ndarray
    choices: np.ndarray
    tables: list[np.ndarray]

    @classmethod
    def read(cls, instruction: Instruction) -> Channels:
        """Unpack the parameters of a ``channels`` instruction."""
        (is_wide, error_share), qubits, visits, kinds, choices, *tables, _ = instruction.params
        return cls(bool(is_wide), float(error_share), qubits, visits, kinds, choices, tables)

    def as_tables(self) -> Tables:
        """The arrays in the order in which :meth:`read` expects them."""
        header = np.array([self.is_wide, self.error_share])
        return Tables((header, self.qubits, self.visits, self.kinds, self.choices, *self.tables))


def count_numbers(pub: Any) -> int:
    """The real numbers that a PUB holds, in its parameter values and its dense instructions."""
    numbers = pub.parameter_values.size * pub.circuit.num_parameters
    for name in DENSE_INSTRUCTIONS:
        for item in pub.circuit.get_instructions(name):
            numbers += sum(2 * table.size for table in item.params if isinstance(table, np.ndarray))
    return numbers
