"""Circuits for |n⟩ → |n − m mod 2^N⟩, for a constant amount m on N qubits.

The first qubit is the least significant bit of n. Ancillas start and end in |0⟩.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ...model.forms import bits_of
from ..sketch import Op, Sketch
from .permutations import undone

Adder = Callable[[Sketch, Sequence[int], int, Sequence[int]], None]
"""Adds to a sketch the gates that subtract an amount from some qubits, given clean ancillas."""


def _odd_part(qubits: Sequence[int], amount: int) -> tuple[Sequence[int], int]:
    """The qubits and the odd amount that are left once the amount's trailing zeros are dropped."""
    amount %= 1 << len(qubits)
    zeros = next(bits_of(amount), len(qubits))
    return qubits[zeros:], amount >> zeros


def fourier(qubits: Sequence[int]) -> tuple[list[Op], list[Op]]:
    """The gates of the quantum Fourier transform without its swaps, and those of its inverse.

    Between them, a phase gate of 2π·m/2^(k+1) on each qubit k adds m.
    """
    forward = []
    for k in reversed(range(len(qubits))):
        forward.append(Op("h", (qubits[k],)))
        forward += [Op("cp", (qubits[j], qubits[k]), np.pi / 2 ** (k - j)) for j in range(k)]
    return forward, undone(forward)


def fourier_phase(amount: int, k: int) -> float:
    """The angle of the phase gate on qubit k that subtracts ``amount`` in the Fourier basis."""
    return 2 * np.pi * (-amount % (2 << k)) / (2 << k)


def qft(sketch: Sketch, qubits: Sequence[int], amount: int, ancillas: Sequence[int] = ()) -> None:
    """Subtract by Draper's Fourier adder, with 2N(N − 1) two-qubit gates and no ancilla."""
    qubits, amount = _odd_part(qubits, amount)
    forward, backward = fourier(qubits)
    turns = [Op("p", (qubit,), fourier_phase(amount, k)) for k, qubit in enumerate(qubits)]
    sketch.extend(forward + turns + backward)


def ripple(sketch: Sketch, qubits: Sequence[int], amount: int, ancillas: Sequence[int]) -> None:
    """Subtract by one decrement for each set bit of the amount, as the method's paper does.

    Where the ancillas are too few, a decrement is a cascade of multi-controlled X gates.
    """
    for bit in bits_of(amount % (1 << len(qubits))):
        register = qubits[bit:]
        if len(register) - 3 <= len(ancillas):
            _borrow_chain(sketch, register, 1, ancillas)
            continue
        for k in range(len(register)):
            sketch.add("mcx" if k else "x", *register[: k + 1])


def carry(sketch: Sketch, qubits: Sequence[int], amount: int, ancillas: Sequence[int]) -> None:
    """Subtract in one pass of borrows, with 7(N − 2) two-qubit gates and N − 3 ancillas.

    With fewer ancillas it falls back on :func:`ripple`.
    """
    odd_qubits, odd_amount = _odd_part(qubits, amount)
    if len(odd_qubits) - 3 > len(ancillas):
        ripple(sketch, qubits, amount, ancillas)
    elif odd_qubits:
        _borrow_chain(sketch, odd_qubits, odd_amount, ancillas)


ADDERS: tuple[Adder, ...] = (carry, ripple, qft)


def _borrow_chain(
    sketch: Sketch, qubits: Sequence[int], amount: int, ancillas: Sequence[int]
) -> None:
    """Subtract an odd amount: compute the borrows upward, then use and uncompute them downward."""
    size = len(qubits)
    # Once the lowest bit is flipped, it is its own borrow. borrows[k] flows into bit k.
    sketch.add("x", qubits[0])
    borrows = [-1, qubits[0], *ancillas[: max(size - 3, 0)], qubits[-1]]

    def add_borrow(k: int, gate: str) -> None:
        # The borrow out of bit k is (not x and b), or else not (x and not b) if the amount has it.
        is_set = amount >> k & 1
        negated = borrows[k] if is_set else qubits[k]
        sketch.add("x", negated)
        sketch.add(gate, qubits[k], borrows[k], borrows[k + 1])
        sketch.add("x", negated)
        if is_set:
            sketch.add("x", borrows[k + 1])

    for k in range(1, size - 1):
        add_borrow(k, "rccx" if k < size - 2 else "ccx")
    for k in reversed(range(1, max(size - 1, min(size, 2)))):
        if k < size - 2:
            # The phases of the two relative-phase Toffolis cancel only in mirror order.
            start = len(sketch.ops)
            add_borrow(k, "rccx")
            sketch.ops[start:] = reversed(sketch.ops[start:])
        sketch.add("cx", borrows[k], qubits[k])
    for bit in bits_of(amount & ~1):
        sketch.add("x", qubits[bit])
