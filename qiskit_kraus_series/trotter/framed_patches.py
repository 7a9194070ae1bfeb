"""Wide parts within the small patches on which the Trotter error is estimated.

What such parts do outside a patch matters only through which of their strings anticommute there. A
Clifford frame gathers that onto a few *extra* qubits, and the patch is then exact for the parts
that it holds. Within the patch each part acts through its core, since its frame only permutes the
Pauli strings.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import lru_cache

import numpy as np

from ..model.blocks import Block
from ..model.forms import PauliString, PauliSum, letters_of
from ..model.structure.frames import (
    Algebra,
    Frame,
    FrameGate,
    algebras_spanning,
    frame_of,
    paulis_on,
)
from ..pauli.tensors import PauliTensor
from ..pauli.transfer import from_kraus
from ..synthesis.frame_gates import matrix_of, standard_gates


def _algebras_outside(strings: Iterable[PauliString], qubits: Sequence[int]) -> list[Algebra]:
    outside = ~sum(1 << qubit for qubit in qubits)
    return algebras_spanning(dict.fromkeys((x & outside, z & outside) for x, z in strings))


def count_extra_qubits(strings: Iterable[PauliString], qubits: Sequence[int]) -> int:
    """Return how many qubits it takes to stand for what the strings do outside these."""
    return sum(len(algebra) == 3 for algebra in _algebras_outside(strings, qubits))


def on_patch(
    parts: Sequence[Block], strings: Iterable[PauliString], qubits: Sequence[int]
) -> list[Block]:
    """Return the parts on a register of a patch's ``qubits``, followed by its extra ones.

    ``strings`` are those of all the parts, on the block's qubits. A string outside that commutes
    with all the others there is conserved, and is taken to be 1.
    """
    algebras = _algebras_outside(strings, qubits)
    frame = frame_of(algebras)
    register = [*qubits, *(home for home, own in zip(frame.homes, algebras) if len(own) == 3)]

    def gather(mask: int) -> int:
        return sum((mask >> qubit & 1) << place for place, qubit in enumerate(register))

    def moved(part: Block) -> Block:
        def move(operator: PauliSum) -> PauliSum:
            terms: dict[PauliString, complex] = defaultdict(complex)
            in_frame = frame.operator(operator.on(dict(enumerate(part.qubits))))
            for (x, z), value in in_frame.terms.items():
                terms[gather(x), gather(z)] += value
            return PauliSum(len(register), {s: value for s, value in terms.items() if value})

        return part.mapped(tuple(range(len(register))), move, sites=())

    return list(map(moved, parts))


def core_labels(gates: tuple[FrameGate, ...], qubit: int, size: int) -> list[str]:
    """Return the strings on a patch that are X, Y and Z on one qubit of a frame, qubit 0 first."""
    frame = Frame(gates, ())
    strings = (letters_of(frame.original(string)[0]) for string in paulis_on(qubit))
    return ["".join(letters.get(axis, "I") for axis in range(size)) for letters in strings]


def applied_in_frame(
    observables: PauliTensor,
    matrices: np.ndarray,
    qubits: tuple[int, ...],
    gates: tuple[FrameGate, ...],
) -> PauliTensor:
    """Return the observables after ``matrices``, which act on some qubits of a frame."""
    if not gates:
        return observables.applied(matrices, qubits)
    order = tuple(sorted(observables.qubits))
    (into, signs_into), (out, signs_out) = _permutations(gates, order)
    inside = PauliTensor(observables.in_order(order).take(into, -1) * signs_into, order)
    array = inside.applied(matrices, qubits).in_order(order)
    return PauliTensor(array.take(out, -1) * signs_out, order)


@lru_cache(maxsize=256)
def _permutations(
    gates: tuple[FrameGate, ...], order: tuple[int, ...]
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the source and the sign of each Pauli string, into the frame and out of it."""
    numbers = PauliTensor(np.arange(1.0, 4 ** len(order) + 1), order)
    for gate in gates:
        unitary = matrix_of(standard_gates(gate), len(gate.qubits))
        numbers = numbers.applied(from_kraus(unitary[None]).round(), gate.qubits)
    signed = numbers.in_order(order)
    sources, signs = np.abs(signed).astype(int) - 1, np.sign(signed)
    inverse = np.argsort(sources)
    return [(sources, signs), (inverse, signs[inverse])]
