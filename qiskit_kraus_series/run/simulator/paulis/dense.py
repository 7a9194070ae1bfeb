"""Exact simulation: the whole density matrix goes forward, as its Pauli expectation values."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ....model.observables import Word
from ....pauli.tensors import PauliTensor
from ....pauli.transfer import ZERO_STATE
from ..work import Watch, transfer_work
from .network import COMPONENTS, Transfer


class _ScheduledTransfer(NamedTuple):
    """The wires that join the state before a transfer, those left if any end, and its work."""

    new_wires: list[int]
    remaining_wires: list[int] | None
    work: float


class DenseSimulation:
    """A schedule that holds each wire in the state only from its first transfer to its last.

    It serves the transfers of one fused circuit at all values of the parameters.
    """

    def __init__(self, transfers: Sequence[Transfer], observables: Sequence[Word]) -> None:
        self._words = observables
        self._moves: list[_ScheduledTransfer] = []
        last_use = {wire: n for n, transfer in enumerate(transfers) for wire in transfer.wires}
        last_use |= {wire: len(transfers) for observable in observables for wire, _ in observable}
        wires: list[int] = []
        for number, transfer in enumerate(transfers):
            new_wires = [wire for wire in transfer.wires if wire not in wires]
            width = len(wires) + len(new_wires)
            wires = [wire for wire in wires + new_wires if last_use[wire] > number]
            work = transfer_work(width, len(transfer.wires))
            self._moves.append(
                _ScheduledTransfer(new_wires, wires if len(wires) < width else None, work)
            )

    @property
    def work(self) -> float:
        """The work of one call to :meth:`values`."""
        return sum(move.work for move in self._moves)

    def values(self, transfers: Sequence[Transfer], watch: Watch) -> np.ndarray:
        """Return the expectation value of each product observable after these transfers."""
        state = PauliTensor(np.ones(1))
        for transfer, move in zip(transfers, self._moves):
            for wire in move.new_wires:
                state = state.extended([wire], ZERO_STATE)
            state = state.applied(transfer.matrix, transfer.wires)
            if move.remaining_wires is not None:
                state = state.restricted(move.remaining_wires)
            watch.did(move.work)
        return np.array([_expectation(observable, state) for observable in self._words])


def _expectation(observable: Word, state: PauliTensor) -> float:
    state = state.restricted([wire for wire, _ in observable])
    for wire, letter in observable:
        state = state.contracted(wire, COMPONENTS[letter])
    return state.array.item()
