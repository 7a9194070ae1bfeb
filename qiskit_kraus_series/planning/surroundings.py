"""What a program does before and after each channel, as far as a route can make use of that."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from ..model.blocks import Block
from ..model.observables import Word, basis_of
from ..synthesis.request import ChannelReading
from .measured_frames import is_lighter_in_frame
from .program import Program
from .slots import CLASSICAL
from .spreading import string_lengths

_KEEP_LEVELS = {"id", "x", "y", "z", "rz", "cx", "ccx", "swap", "reset", "barrier", "delay"}


class Surroundings:
    """The state before each channel of a program, and the measurements after it.

    Args:
        program: The program.
        words: The Pauli strings and projectors that are measured.
        reading: What the whole run asks of its channels.
        reads_bits: Whether the measurements are read as bits, on a Sampler.
    """

    def __init__(
        self, program: Program, words: Sequence[Word], reading: ChannelReading, reads_bits: bool
    ) -> None:
        self._words, self._reading, self._reads_bits = words, reading, reads_bits
        names = [statement.operation.name for statement in program.statements]
        self._first_coherent = next(
            n for n, name in enumerate([*names, ""]) if name not in _KEEP_LEVELS
        )
        self._last_on = {
            wire: position
            for position, statement in enumerate(program.statements)
            for wire in statement.wires
            if not statement.is_marker
        }
        bases = [basis_of(word) for word in words]
        self._turned = {wire for basis in bases for wire, letter in basis.items() if letter != "Z"}
        self._measures_wires = any(bases) and CLASSICAL not in self._turned
        self._lengths = string_lengths(program, None if CLASSICAL in self._turned else words)

    def reading_of(
        self, position: int, wires: Sequence[int], block: Block | None = None
    ) -> ChannelReading:
        """Return the reading of a block on these wires, in the channel at this position."""
        is_last = all(self._last_on.get(wire) == position for wire in wires)
        only_z = is_last and self._measures_wires and self._turned.isdisjoint(wires)
        is_measured = is_last and self._measures_wires
        return replace(
            self._reading,
            string_weight=self._lengths.get(position, 1),
            from_level=position <= self._first_coherent,
            only_z=only_z,
            in_frame=is_measured
            and block is not None
            and is_lighter_in_frame(block, wires, self._words),
            in_z=only_z and self._reads_bits,
        )
