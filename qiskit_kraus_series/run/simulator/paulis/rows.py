"""Values and work by either method, for rows of parameter values."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .... import limits
from ....exceptions import KrausSeriesError
from ....model.observables import Word
from ....results.rows import distinct_rows, positions_by_value
from ..actions import Action
from ..work import Watch
from .convergence import Tolerance, propagate, propagation_work
from .dense import DenseSimulation
from .network import FusedCircuit, in_light_cone
from .walk import Course, find_long_words, is_quench

TRANSFERS = "transfers"
PROPAGATION = "propagation"


class _Case(NamedTuple):
    """The rows in which the parameters of the light cone have these values."""

    rows: np.ndarray | slice
    values: dict[Any, float]


class PauliRun:
    """Words after some actions, by ``TRANSFERS`` or by ``PROPAGATION``.

    ``columns`` holds each parameter's value by row.
    """

    def __init__(
        self,
        method: str,
        actions: Sequence[Action],
        words: list[Word],
        columns: dict[Any, np.ndarray],
        tolerance: Tolerance,
    ) -> None:
        self._method, self._words, self._tolerance = method, words, tolerance
        observed = sorted({wire for word in words for wire, _ in word})
        actions = in_light_cone(actions, observed)
        _check_widths(actions)
        self._circuit = FusedCircuit(actions, observed)
        self._long_words = find_long_words(actions, words) if method == PROPAGATION else set()
        self._is_quench = method == PROPAGATION and is_quench(actions)
        self._cases = _cases(columns, self._circuit.parameters)

    def values(self, watch: Watch) -> Iterator[tuple[np.ndarray | slice, np.ndarray, float]]:
        """Some rows, their values by (row, word) and the error of those, until all are done."""
        dense = None
        for rows, parameter_values in self._cases:
            with watch.doing(self._circuit.work):
                transfers = self._circuit.transfers(parameter_values)
            if self._method == TRANSFERS:
                dense = dense or DenseSimulation(transfers, self._words)
                values, error = dense.values(transfers, watch), 0.0
            else:
                course = Course(transfers, self._long_words, self._is_quench)
                values, error = propagate(course, self._words, self._tolerance, watch)
            yield rows, values[None], error

    def work(self, patience: float) -> float:
        """An estimate from one case. Trials may take work of ``patience``."""
        # Work rises steeply with time, so its mean is about that at two thirds of the way.
        typical = self._cases[len(self._cases) // 3]
        transfers = self._circuit.transfers(typical.values)
        if self._method == TRANSFERS:
            work = DenseSimulation(transfers, self._words).work
        else:
            course = Course(transfers, self._long_words, self._is_quench)
            work = propagation_work(course, self._words, self._tolerance, patience)
        return (work + self._circuit.work) * len(self._cases)


def _cases(columns: dict[Any, np.ndarray], parameters: set[Any]) -> list[_Case]:
    """From the last row back: times mostly rise, and what is too hard should be refused early."""
    used = [parameter for parameter in columns if parameter in parameters]
    if not used:
        return [_Case(slice(None), {})]
    table = np.column_stack([columns[parameter] for parameter in used])
    _, case_by_row = distinct_rows(table)
    groups = sorted(positions_by_value(case_by_row).values(), key=lambda rows: -rows[-1])
    return [_Case(rows, dict(zip(used, table[rows[0]].tolist()))) for rows in groups]


def _check_widths(actions: Sequence[Action]) -> None:
    widest = max((len(action.wires) for action in actions), default=0)
    if widest > limits.TRANSFER_QUBITS:
        raise KrausSeriesError(
            "The default simulator cannot hold a light cone of this circuit exactly, and its "
            f"Pauli strings cannot cross a gate or channel on {widest} qubits; the limit is "
            f"{limits.TRANSFER_QUBITS}. Decompose the gate, give the evolution "
            'method="steps", or wrap a device\'s Sampler.'
        )
