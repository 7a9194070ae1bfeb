"""Dense factors as single instructions. Only the default Estimator takes them.

``dilations``, on [index qubits, charge qubits, a filter, selecting qubits], applies for each value
of the selecting qubits one operator's Sz.-Nagy dilation and its shift of the charge.
``stinespring`` applies one of several channels, chosen by its last parameter.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from qiskit.circuit import Instruction

DILATIONS, STINESPRING = "dilations", "stinespring"


@dataclass(frozen=True, eq=False)
class Tables:
    """The arrays of such an instruction, within a template."""

    arrays: tuple[np.ndarray, ...]

    @property
    def size(self) -> int:
        return 2 * sum(array.size for array in self.arrays)

    def instruction(self, name: str, num_qubits: int, angles: list[Any]) -> Instruction:
        return Instruction(name, num_qubits, 0, [*self.arrays, *angles])


def count_numbers(pub: Any) -> int:
    """The angles of a PUB, and the numbers in its dense factors."""
    numbers = pub.parameter_values.size * pub.circuit.num_parameters
    for name in (DILATIONS, STINESPRING):
        for item in pub.circuit.get_instructions(name):
            numbers += sum(2 * table.size for table in item.params if isinstance(table, np.ndarray))
    return numbers
