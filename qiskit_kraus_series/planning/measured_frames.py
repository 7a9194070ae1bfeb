"""Measuring in a Clifford frame, in place of running the gates that lead out of it.

A Clifford circuit turns a Pauli string into another. If an evolution ends with the inverse of a
frame and is then measured, each string can be measured in the frame instead. The stabilizer of a
pump is one qubit there, so that saves readout errors as well as gates.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

from ..model.blocks import Block
from ..model.forms import letters_of, string_of
from ..model.observables import Observable, Word
from ..model.structure.frames import Frame
from ..synthesis.routes.frame import frame_for
from .slots import Slots


def is_lighter_in_frame(block: Block, wires: Sequence[int], words: Iterable[Word]) -> bool:
    """Return whether the block has a frame in which no measured word covers more qubits.

    A projector would become a sum of strings, so none may lie on the block's ``wires``.
    """
    if (frame := frame_for(block)) is None:
        return False
    position = {wire: k for k, wire in enumerate(wires)}
    return all(
        all(letter in "XYZ" for wire, letter in word if wire in position)
        and len(_in_frame(word, frame, wires)[0]) <= len(word)
        for word in words
    )


def measure_in_frames(
    slots: Slots, observables: list[Observable]
) -> tuple[Slots, list[Observable]]:
    """Return the slots without the gates that close a frame, and the observables in the frames."""
    for place, expansion in slots.expansions.items():
        if expansion.measured_in is None:
            continue
        frame, qubits = expansion.measured_in
        wires = [slots.program.statements[place.position].wires[qubit] for qubit in qubits]
        closing = set(expansion.factors[-len(frame.gates) :])
        kept = [slot for slot in slots.slots if slot.place != place or slot.factor not in closing]
        slots = replace(slots, slots=kept)
        observables = [_observable_in_frame(terms, frame, wires) for terms in observables]
    return slots, observables


def _observable_in_frame(terms: Observable, frame: Frame, wires: Sequence[int]) -> Observable:
    images = ((_in_frame(word, frame, wires), value) for word, value in terms.items())
    return {image: sign * value for (image, sign), value in images}


def _in_frame(word: Word, frame: Frame, wires: Sequence[int]) -> tuple[Word, int]:
    """Return a word in the frame of a block on these wires, and its sign."""
    inside = {wires.index(wire): letter for wire, letter in word if wire in wires}
    image, sign = frame.string(string_of("".join(inside.values()), list(inside)))
    outside = [(wire, letter) for wire, letter in word if wire not in wires]
    moved = [(wires[qubit], letter) for qubit, letter in letters_of(image).items()]
    return tuple(sorted(outside + moved)), sign
