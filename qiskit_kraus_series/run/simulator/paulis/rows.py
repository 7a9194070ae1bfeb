"""Running a circuit densely or by Pauli propagation, for rows of parameter values."""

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
from .propagation import PauliPropagator, find_long_observables, is_quench

TRANSFERS = "transfers"
PROPAGATION = "propagation"


class _RowsOfValues(NamedTuple):
    """The rows in which the parameters inside the light cone have these values."""

    rows: np.ndarray | slice
    values: dict[Any, float]


class PauliRun:
    """The expectation values of product observables after some actions.

    ``method`` is ``TRANSFERS`` for the exact density matrix, or ``PROPAGATION`` for truncated Pauli
    propagation. ``columns`` holds each parameter's value by row.
    """

    def __init__(
        self,
        method: str,
        actions: Sequence[Action],
        observables: list[Word],
        columns: dict[Any, np.ndarray],
        tolerance: Tolerance,
    ) -> None:
        self._method, self._words, self._tolerance = method, observables, tolerance
        observed = sorted({wire for observable in observables for wire, _ in observable})
        actions = in_light_cone(actions, observed)
        _check_widths(actions)
        self._circuit = FusedCircuit(actions, observed)
        self._long_observables = (
            find_long_observables(actions, observables) if method == PROPAGATION else set()
        )
        self._is_quench = method == PROPAGATION and is_quench(actions)
        self._row_groups = _group_rows(columns, self._circuit.parameters)

    def values(self, watch: Watch) -> Iterator[tuple[np.ndarray | slice, np.ndarray, float]]:
        """Yield groups of rows, with their values by (row, observable) and the largest error."""
        dense = None
        for rows, parameter_values in self._row_groups:
            with watch.doing(self._circuit.work):
                transfers = self._circuit.transfers(parameter_values)
            if self._method == TRANSFERS:
                dense = dense or DenseSimulation(transfers, self._words)
                values, error = dense.values(transfers, watch), 0.0
            else:
                propagator = PauliPropagator(transfers, self._long_observables, self._is_quench)
                values, error = propagate(propagator, self._words, self._tolerance, watch)
            yield rows, values[None], error

    def work(self, patience: float) -> float:
        """Estimate the work of all rows from one. Trial passes may take work of ``patience``."""
        # Work rises steeply with time, so its mean is about that at two thirds of the way.
        typical = self._row_groups[len(self._row_groups) // 3]
        transfers = self._circuit.transfers(typical.values)
        if self._method == TRANSFERS:
            work = DenseSimulation(transfers, self._words).work
        else:
            propagator = PauliPropagator(transfers, self._long_observables, self._is_quench)
            work = propagation_work(propagator, self._words, self._tolerance, patience)
        return (work + self._circuit.work) * len(self._row_groups)


def _group_rows(columns: dict[Any, np.ndarray], parameters: set[Any]) -> list[_RowsOfValues]:
    """Group equal rows, the last first: times mostly rise, so a refusal then comes early."""
    used = [parameter for parameter in columns if parameter in parameters]
    if not used:
        return [_RowsOfValues(slice(None), {})]
    table = np.column_stack([columns[parameter] for parameter in used])
    _, case_by_row = distinct_rows(table)
    groups = sorted(positions_by_value(case_by_row).values(), key=lambda rows: -rows[-1])
    return [_RowsOfValues(rows, dict(zip(used, table[rows[0]].tolist()))) for rows in groups]


def _check_widths(actions: Sequence[Action]) -> None:
    """Refuse an action whose Pauli transfer matrix would be too large."""
    widest = max((len(action.wires) for action in actions), default=0)
    if widest > limits.TRANSFER_QUBITS:
        raise KrausSeriesError(
            "The default simulator cannot hold a light cone of this circuit exactly, and its "
            f"Pauli strings cannot cross a gate or channel on {widest} qubits; the limit is "
            f"{limits.TRANSFER_QUBITS}. Decompose the gate, give the evolution "
            'method="steps", or wrap a device\'s Sampler.'
        )
