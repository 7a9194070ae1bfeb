"""Circuits for |n⟩ → ±|n − m mod 2^N⟩, whose signs a following multiplexer can correct for free.

The first qubit is the least significant bit of n. Each bit is flipped by an Ry multiplexer, which
takes 2^k − 1 two-qubit gates for k controls. To keep k small, the bits are cut into *chunks*, and
an ancilla holds the borrow into each. One ancilla may be left *dirty*, still holding its borrow,
for the following multiplexer to clean.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import accumulate, combinations, pairwise

import numpy as np

from ...model.forms import parity_signs
from ..sketch import Op
from .gray import fixed_ry_multiplexer


@dataclass(frozen=True, eq=False)
class SignedAdder:
    """The gates of a subtraction up to signs.

    Attributes:
        ops: The gates, all with fixed angles.
        signs: For each number that is put out, its sign.
        leftover: For each number that is put out, the bit that is left in the first ancilla.
    """

    ops: tuple[Op, ...]
    signs: np.ndarray
    leftover: np.ndarray


@cache
def best_chunks(size: int, num_ancillas: int, dirty: bool) -> tuple[int, tuple[int, ...]]:
    """The two-qubit gates of the cheapest adder on ``size`` qubits, and the lengths of its chunks.

    The chunks cover the bits from 1 upward, since bit 0 is only negated.
    """

    def cost(chunks: tuple[int, ...]) -> int:
        borrows = [(2 << length) - 1 for length in chunks[:-1]]
        flips = sum((2 << length) - 2 - length for length in chunks)
        return flips + 2 * sum(borrows) - dirty * max(borrows, default=0)

    cuts = (
        tuple(high - low for low, high in pairwise((1, *inner, size)))
        for count in range(min(num_ancillas, max(size - 2, 0)) + 1)
        for inner in combinations(range(2, size), count)
    )
    best = min(cuts, key=cost)
    return cost(best), best


@lru_cache(maxsize=1024)
def signed_adder(
    qubits: tuple[int, ...], amount: int, ancillas: tuple[int, ...], dirty: bool
) -> SignedAdder:
    """Subtract an odd amount, up to signs. With ``dirty``, the first ancilla may keep a borrow."""
    size = len(qubits)
    chunks = best_chunks(size, len(ancillas), dirty)[1]
    starts = list(accumulate(chunks, initial=1))
    numbers = np.arange(1 << size)
    results = (numbers - amount) % (1 << size)
    # The first ancilla holds the most costly borrow, since that one may stay.
    ranking = sorted(range(len(chunks) - 1), key=lambda index: -chunks[index])
    holders = [qubits[0], *(ancillas[ranking.index(index)] for index in range(len(ranking)))]
    # By qubit, the bit that it holds for each input number.
    wires = {qubit: numbers >> k & 1 for k, qubit in enumerate(qubits)}
    wires |= {holder: np.zeros_like(numbers) for holder in holders[1:]}
    signs = np.ones(len(numbers))
    ops: list[Op] = []

    def write(target: int, wanted: np.ndarray, chunk: int, stop: int) -> None:
        """Set the target to the wanted bits, controlled by a chunk and its borrow."""
        controls = (holders[chunk], *qubits[starts[chunk] : stop])
        index = np.sum([wires[control] << k for k, control in enumerate(controls)], axis=0)
        flips = wires[target] ^ wanted
        table = np.zeros(1 << len(controls))
        table[index] = flips
        if len(controls) == 1:
            ops.extend([Op("cx", (*controls, target))] + [Op("x", (target,))] * int(table[0]))
        else:
            gates, last = fixed_ry_multiplexer(target, controls, np.pi * table, "open_end")
            ops.extend(gates)
            # Ry(π) negates |1⟩, and the open end leaves a Z.
            signs[:] *= (1 - 2 * (flips & wires[target])) * parity_signs(index & last * wanted)
        wires[target] = wanted

    for chunk, stop in enumerate(starts[1:-1]):
        write(holders[chunk + 1], 1 * (numbers % (1 << stop) < amount % (1 << stop)), chunk, stop)
    for chunk in reversed(range(len(chunks))):
        for k in reversed(range(starts[chunk], starts[chunk + 1])):
            write(qubits[k], results >> k & 1, chunk, k)
        if chunk and not (dirty and holders[chunk] == ancillas[0]):
            write(holders[chunk], np.zeros_like(numbers), chunk - 1, starts[chunk])
    ops.append(Op("x", qubits[:1]))
    leftover = wires[ancillas[0]] if len(chunks) > 1 else np.zeros_like(numbers)
    return SignedAdder(tuple(ops), np.roll(signs, -amount), np.roll(leftover, -amount))
