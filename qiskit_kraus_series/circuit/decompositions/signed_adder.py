"""Subtraction that is right only up to signs, for a multiplexer to follow and mend.

Every flip is a Ry multiplexer with 2^k - 1 links for k controls. Borrows are held in ancillas
every few bits, and one of them may be left for the following multiplexer to clean.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import accumulate, combinations, pairwise

import numpy as np

from ...model.forms import parity_signs
from ..sketch import Op
from .gray import gray_path
from .transforms import walsh


@dataclass(frozen=True, eq=False)
class SignedAdder:
    """Gates, and by the number they put out, the sign and the borrow left in the first ancilla."""

    ops: tuple[Op, ...]
    signs: np.ndarray
    leftover: np.ndarray


@cache
def best_chunks(size: int, num_ancillas: int, dirty: bool) -> tuple[int, tuple[int, ...]]:
    """The two-qubit gates of the cheapest cut of bits 1, 2, ... into chunks, and their lengths."""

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
    """Subtract an odd amount; with ``dirty``, the first ancilla may keep a borrow."""
    size = len(qubits)
    chunks = best_chunks(size, len(ancillas), dirty)[1]
    starts = list(accumulate(chunks, initial=1))
    numbers = np.arange(1 << size)
    results = (numbers - amount) % (1 << size)
    # The first ancilla holds the dearest borrow, since that one may stay.
    ranking = sorted(range(len(chunks) - 1), key=lambda index: -chunks[index])
    holders = [qubits[0], *(ancillas[ranking.index(index)] for index in range(len(ranking)))]
    wires = {qubit: numbers >> k & 1 for k, qubit in enumerate(qubits)}
    wires |= {holder: np.zeros_like(numbers) for holder in holders[1:]}
    signs = np.ones(len(numbers))
    ops: list[Op] = []

    def write(target: int, wanted: np.ndarray, chunk: int, stop: int) -> None:
        controls = (holders[chunk], *qubits[starts[chunk] : stop])
        index = np.sum([wires[control] << k for k, control in enumerate(controls)], axis=0)
        flips = wires[target] ^ wanted
        table = np.zeros(1 << len(controls))
        table[index] = flips
        if len(controls) == 1:
            ops.extend([Op("cx", (*controls, target))] + [Op("x", (target,))] * int(table[0]))
        else:
            terms = walsh(np.pi * table)
            path, parities = gray_path(
                "ry", target, controls, (terms != 0).tobytes(), ends="open_end"
            )
            angles = iter(terms[parities].tolist())
            ops.extend(op._replace(angle=next(angles)) if op.name == "ry" else op for op in path)
            # Ry(π) negates |1⟩, and the open end leaves a Z.
            signs[:] *= (1 - 2 * (flips & wires[target])) * parity_signs(
                index & parities[-1] * wanted
            )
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
