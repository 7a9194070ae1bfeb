"""A whole state taken forward, exactly: a density matrix in real numbers, with few large gates."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ....model.observables import Word
from ..work import Watch, transfer_work
from .network import COMPONENTS, Network, Transfer, reordered


class _Move(NamedTuple):
    """How a transfer meets the state, which has one axis for each wire.

    Attributes:
        new_wires: Those that start here, and become the last axes.
        axes: The order that then brings the transfer's wires together.
        positions: Those of its wires among them, counted from the back.
        behind: The entries of the axes behind them.
        ending_axes: Those that are traced out afterwards, from the back.
    """

    new_wires: list[int]
    axes: list[int]
    positions: tuple[int, ...]
    behind: int
    ending_axes: list[int]
    work: float


class Sweep:
    """The moves for a network, which serve all networks of its outline."""

    def __init__(self, network: Network, words: Sequence[Word]) -> None:
        self._words = words
        self._moves: list[_Move] = []
        wires: list[int] = []
        for transfer, ending in _with_ending_wires(network, words):
            new_wires = [wire for wire in transfer.wires if wire not in wires]
            wires = wires + new_wires
            own = [wire for wire in wires if wire in transfer.wires]
            first = wires.index(own[0])
            moved = wires[:first] + own + [wire for wire in wires[first:] if wire not in own]
            move = _Move(
                new_wires=new_wires,
                axes=[wires.index(wire) for wire in moved],
                positions=tuple(own[::-1].index(wire) for wire in transfer.wires),
                behind=4 ** (len(wires) - first - len(own)),
                ending_axes=sorted(map(moved.index, ending), reverse=True),
                work=transfer_work(len(wires), len(own)),
            )
            self._moves.append(move)
            wires = [wire for wire in moved if wire not in ending]
        self._final_wires = wires

    @property
    def work(self) -> float:
        return sum(move.work for move in self._moves)

    def values(self, network: Network, watch: Watch) -> np.ndarray:
        state: np.ndarray = np.ones(())
        matrices: dict[tuple[int, tuple[int, ...]], np.ndarray] = {}
        for transfer, move in zip(network.transfers, self._moves):
            for wire in move.new_wires:
                state = np.multiply.outer(state, network.starts[wire])
            key = transfer.kind, move.positions
            if key not in matrices:
                matrices[key] = reordered(transfer.matrix, move.positions)
            state = _applied(matrices[key], state.transpose(move.axes), move.behind)
            for axis in move.ending_axes:
                state = state.take(0, axis=axis)
            watch.did(move.work)
        return np.array([_value(word, state, self._final_wires) for word in self._words])


def _with_ending_wires(
    network: Network, words: Sequence[Word]
) -> Iterator[tuple[Transfer, list[int]]]:
    """Each transfer, with the wires that nothing depends on after it."""
    last_use = {wire: n for n, transfer in enumerate(network.transfers) for wire in transfer.wires}
    observed = {wire for word in words for wire, _ in word}
    for number, transfer in enumerate(network.transfers):
        unobserved = (wire for wire in transfer.wires if wire not in observed)
        yield transfer, [wire for wire in unobserved if last_use[wire] == number]


def _applied(matrix: np.ndarray, state: np.ndarray, behind: int) -> np.ndarray:
    if behind == 1:
        after = state.reshape(-1, len(matrix)) @ matrix.T
    else:
        after = matrix @ state.reshape(-1, len(matrix), behind)
    return after.reshape(state.shape)


def _value(word: Word, state: np.ndarray, wires: list[int]) -> float:
    letters = dict(word)
    part = state[tuple(slice(None) if wire in letters else 0 for wire in wires)]
    for wire in reversed(wires):
        if wire in letters:
            part = part @ COMPONENTS[letters[wire]]
    return float(part)
