"""Narrowing a light cone by dropping what only turns phases that no observable depends on.

A wire is "coherent" at some point of the circuit if the observables depend on more than its
populations there. In an Ising model few wires are, and a site's channel then needs only the
coherent ones among its neighbors.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...circuit.lowering import DIAGONAL_GATES
from ...model.observables import Word
from .actions import Action
from .subcircuit import Subcircuit

_ROUNDING = 1e-14
"""Entries of Kraus operators below this are taken for the rounding of double precision."""
_MOST_MISSING = 1e-10
"""A channel that loses more of the trace is a series cut by ``order``, and is left as it is."""
_MOST_ENTRIES = 2**20
"""A channel is left as it is if ``_entries_read`` would hold more numbers."""


def narrowed(subcircuit: Subcircuit, words: list[Word]) -> Subcircuit:
    """Return a subcircuit, often on fewer wires, that gives the same values for these words."""
    needed = set(subcircuit.observed)
    # Z and the projectors on 0 and 1 read only populations.
    coherent = {wire for word in words for wire, letter in word if letter not in "Z01"}
    kept = []
    for action in reversed(subcircuit.actions):
        if needed.isdisjoint(action.wires):
            continue
        if action.kraus is None:
            if action.name not in DIAGONAL_GATES:
                coherent.update(action.wires)
            elif coherent.isdisjoint(action.wires):
                continue
        elif not coherent.issuperset(action.wires):
            action, coherent_before = _narrowed_channel(action.kraus, action.wires, coherent)
            coherent.update(coherent_before)
        if action.wires:
            needed.update(action.wires)
            kept.append(action)
    return replace(subcircuit, actions=kept[::-1])


def _narrowed_channel(
    kraus: np.ndarray, wires: tuple[int, ...], coherent: set[int]
) -> tuple[Action, list[int]]:
    """Return the channel on only the wires that matter, and those that are coherent before it.

    An incoherent wire does not matter if the channel never flips it, and does the same to the
    entries that are read whether it is 0 or 1.
    """
    gram = np.einsum("kab,kac->bc", kraus.conj(), kraus, optimize=True)
    missing = np.abs(gram - np.eye(len(gram))).max()
    entries = 8 ** len(wires) * 2 ** len(coherent.intersection(wires))
    if entries > _MOST_ENTRIES or missing > _MOST_MISSING:
        return Action(None, wires, kraus), list(wires)
    # What truncation left out is in the reported error, and may differ between a wire's states.
    slack = _ROUNDING + 2 * missing
    for wire in [wire for wire in wires if wire not in coherent]:
        bit = wires.index(wire)
        others = wires[:bit] + wires[bit + 1 :]
        is_set = (np.arange(kraus.shape[-1]) >> bit) & 1 == 1
        flips_wire = is_set[:, None] != is_set
        if np.abs(kraus[:, flips_wire]).max() > _ROUNDING:
            continue
        at_zero = kraus[:, ~is_set][:, :, ~is_set]
        at_one = kraus[:, is_set][:, :, is_set]
        difference = _entries_read(at_zero, others, coherent) - _entries_read(
            at_one, others, coherent
        )
        if np.abs(difference).max() <= slack:
            kraus, wires = at_zero, others
    matters = np.abs(_entries_read(kraus, wires, coherent)).max(axis=0) > _ROUNDING
    rows, columns = np.nonzero(matters)
    flipped = int(np.bitwise_or.reduce(rows ^ columns))
    coherent_before = [wire for bit, wire in enumerate(wires) if flipped >> bit & 1]
    return Action(None, wires, kraus), coherent_before


def _entries_read(kraus: np.ndarray, wires: tuple[int, ...], coherent: set[int]) -> np.ndarray:
    """Return the channel's superoperator by (entry read after it, row before, column before).

    The entries that are read are those that are diagonal on all incoherent wires.
    """
    incoherent_bits = sum(1 << bit for bit, wire in enumerate(wires) if wire not in coherent)
    levels = np.arange(kraus.shape[-1])
    rows, columns = np.nonzero((levels[:, None] ^ levels) & incoherent_bits == 0)
    return kraus[:, rows].transpose(1, 2, 0) @ kraus[:, columns].conj().transpose(1, 0, 2)
