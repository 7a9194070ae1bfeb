"""Dense factors as single instructions. Only the default Estimator takes them.

``dilations``, on [index qubits, charge qubits, a filter, selecting qubits], applies for each value
of the selecting qubits one operator's Sz.-Nagy dilation and its shift of the charge.
``stinespring`` applies one of several channels, chosen by its last parameter.
``channels`` applies many small channels in a row, as in :class:`Channels`.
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
    """The arrays of such an instruction, within a template."""

    arrays: tuple[np.ndarray, ...]

    @property
    def size(self) -> int:
        return 2 * sum(array.size for array in self.arrays)

    def instruction(self, name: str, num_qubits: int, angles: list[Any]) -> Instruction:
        return Instruction(name, num_qubits, 0, [*self.arrays, *angles])


class Channels(NamedTuple):
    """Small channels in a row, at each of several points, which the last parameter chooses among.

    Channel k acts on ``qubits[k]``, padded with -1. Equal ones share a number v =
    ``visits[k]``, and their operators are ``tables[kinds[v]][choices[v, point]]``.

    With ``is_wide``, no exact simulation is worth trying. A simulation that truncates may leave
    ``error_share`` times the error that is allowed in the sum of all counts of steps.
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
        (is_wide, error_share), qubits, visits, kinds, choices, *tables, _ = instruction.params
        return cls(bool(is_wide), float(error_share), qubits, visits, kinds, choices, tables)

    def as_tables(self) -> Tables:
        header = np.array([self.is_wide, self.error_share])
        return Tables((header, self.qubits, self.visits, self.kinds, self.choices, *self.tables))


def count_numbers(pub: Any) -> int:
    """The angles of a PUB, and the numbers in its dense factors."""
    numbers = pub.parameter_values.size * pub.circuit.num_parameters
    for name in DENSE_INSTRUCTIONS:
        for item in pub.circuit.get_instructions(name):
            numbers += sum(2 * table.size for table in item.params if isinstance(table, np.ndarray))
    return numbers
