"""The public gate that subtracts a constant from a register."""

from __future__ import annotations

from numbers import Integral
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Gate

from ..exceptions import InputError
from ..model.numbers import read_count
from .decompositions.adders import Adder, carry, qft
from .sketch import Sketch


class SubtractGate(Gate):
    r"""Subtraction of a constant, as a permutation of the basis states with no phases.

    .. math::

        |n\rangle \mapsto |n - m \bmod 2^N\rangle

    Qubit 0 is the least significant bit of :math:`n`.

    Args:
        num_qubits: The number of qubits :math:`N`.
        amount: The integer :math:`m`. A negative one adds.
        label: The text to draw.

    Raises:
        KrausSeriesError: If ``num_qubits`` is not a positive integer, or ``amount`` no integer.

    Examples:
        >>> from qiskit.quantum_info import Statevector
        >>> from qiskit_kraus_series import SubtractGate
        >>> five, three = Statevector.from_label("101"), Statevector.from_label("011")
        >>> five.evolve(SubtractGate(3, 2)) == three
        True
    """

    def __init__(self, num_qubits: int, amount: int, *, label: str | None = None) -> None:
        num_qubits = read_count(num_qubits, "num_qubits", 1)
        if not isinstance(amount, Integral):
            raise InputError(f"amount must be an integer, not {amount!r}.")
        super().__init__("subtract", num_qubits, [int(amount) % 2**num_qubits], label=label)

    @property
    def amount(self) -> int:
        """The constant subtracted, reduced modulo :math:`2^N`."""
        return int(self.params[0])

    def _define(self) -> None:
        adder = carry if self.num_qubits <= 3 else qft
        self.definition = subtract_circuit(self.num_qubits, self.amount, adder, 0)

    def inverse(self, annotated: bool = False) -> SubtractGate:
        """Invert the gate.

        Args:
            annotated: Ignored, since the inverse is a gate of this class.

        Returns:
            The gate that adds the same amount.
        """
        return SubtractGate(self.num_qubits, -self.amount)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.roll(np.eye(2**self.num_qubits, dtype=dtype or complex), -self.amount, axis=0)


def subtract_circuit(
    num_qubits: int, amount: int, adder: Adder, num_ancillas: int
) -> QuantumCircuit:
    """The circuit of a ``SubtractGate`` by this adder. The ancillas that it uses come last."""
    sketch = Sketch(num_qubits)
    adder(sketch, range(num_qubits), amount, range(num_qubits, num_qubits + num_ancillas))
    return sketch.circuit()
