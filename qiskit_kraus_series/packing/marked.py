"""A transpiled circuit that stands for many: drawn resets are put in at its markers."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction

from ..results.rows import distinct_rows, positions_by_value
from ..target.description import TargetDescription
from ..transpiler.amplification import amplify
from ..transpiler.resets import best_reset


class Variant(NamedTuple):
    """The circuit that some ``rows`` share, as a function that makes it, and their values."""

    make: Callable[[], QuantumCircuit]
    rows: np.ndarray
    values: np.ndarray


class MarkedCircuit:
    """Its values are those of the circuit's parameters, and then 0 or 1 for each of the ``labels``.

    A marker is a barrier with such a label. ``is_drawn`` says which parameters differ from draw to
    draw. The others are bound, since thousands of copies of them would cost far more than gates.
    """

    def __init__(
        self,
        circuit: QuantumCircuit,
        labels: Sequence[str],
        is_drawn: np.ndarray,
        target: TargetDescription,
        noise_factor: int,
    ) -> None:
        self._is_drawn, self._target, self._noise_factor = is_drawn, target, noise_factor
        self.circuit = circuit.copy_empty_like()
        # By label: the position in the circuit without markers, and the qubit.
        places: dict[str, tuple[int, int]] = {}
        wanted = set(labels)
        for item in circuit.data:
            if item.name == "barrier" and item.label in wanted:
                places[item.label] = len(self.circuit), circuit.find_bit(item.qubits[0]).index
            else:
                self.circuit.append(item, copy=False)
        self._places = [places[label] for label in labels]
        self._resets = {qubit: self._reset(qubit) for qubit in {q for _, q in self._places}}

    def variants(self, values: np.ndarray) -> Iterator[Variant]:
        angles, resets = np.hsplit(values, [len(self._is_drawn)])
        parameters = [p for p, drawn in zip(self.circuit.parameters, self._is_drawn) if not drawn]
        steady, drawn = angles[:, ~self._is_drawn], angles[:, self._is_drawn]
        for rows in positions_by_value(distinct_rows(steady)[1]).values():
            bound = self.circuit.assign_parameters(dict(zip(parameters, steady[rows[0]].tolist())))
            for same in positions_by_value(distinct_rows(resets[rows])[1]).values():
                markers = np.flatnonzero(resets[rows[same[0]]])
                make = partial(self._with_resets, bound, markers)
                yield Variant(make, rows[same], drawn[rows[same]])

    def _with_resets(self, bound: QuantumCircuit, markers: np.ndarray) -> QuantumCircuit:
        circuit = bound.copy()
        for position, qubit in sorted((self._places[n] for n in markers), reverse=True):
            for item in reversed(self._resets[qubit]):
                circuit.data.insert(position, item)
        return circuit

    def _reset(self, qubit: int) -> list[CircuitInstruction]:
        """What stands for a reset at our noise factor."""
        alone = self.circuit.copy_empty_like()
        alone.append(best_reset(self._target, qubit), [qubit])
        return list(amplify(alone, self._noise_factor, self._target.device).data)
