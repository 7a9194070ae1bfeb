"""One transpiled circuit for all samples of the jumps, with markers where a reset may be put in."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from ...device.target.description import TargetDescription
from ...device.transpiler.amplification import amplify
from ...device.transpiler.native_instructions import best_reset
from ...results.rows import distinct_rows, positions_by_value
from ...results.variants import Insertion, Variant


class JumpSample(NamedTuple):
    """The circuit of one sample of jumps, the ``rows`` that share it, and their angles."""

    variant: Variant
    rows: np.ndarray
    values: np.ndarray


class MarkedCircuit:
    """A circuit with *markers*: barriers with these ``labels``, where a jump may reset a qubit.

    A row's values are those of the circuit's parameters, followed by 0 or 1 for each label.
    ``is_drawn`` says which parameters differ between samples. The others are bound, since sending
    thousands of copies of their expressions would cost far more than the gates do.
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
        resets = {qubit: self._reset(qubit) for qubit in {q for _, q in places.values()}}
        self.insertions = [Insertion(places[n][0], resets[places[n][1]]) for n in labels]

    @property
    def bound_share(self) -> float:
        """The share of the parameters that are bound in each sample's circuit."""
        return 1 - self._is_drawn.sum() / max(len(self._is_drawn), 1)

    def resets(self, values: np.ndarray) -> np.ndarray:
        """Return which resets occur, by (row, marker), given the rows' values."""
        return values[:, len(self._is_drawn) :]

    def samples(self, values: np.ndarray) -> Iterator[JumpSample]:
        """Group rows of values by the circuit that they need, and yield each group."""
        angles, resets = np.hsplit(values, [len(self._is_drawn)])
        parameters = [
            p for p, sampled in zip(self.circuit.parameters, self._is_drawn) if not sampled
        ]
        shared, sampled = angles[:, ~self._is_drawn], angles[:, self._is_drawn]
        for rows in positions_by_value(distinct_rows(shared)[1]).values():
            bound = self.circuit.assign_parameters(dict(zip(parameters, shared[rows[0]].tolist())))
            for same in positions_by_value(distinct_rows(resets[rows])[1]).values():
                markers = np.flatnonzero(resets[rows[same[0]]])
                variant = Variant(bound, [self.insertions[marker] for marker in markers])
                yield JumpSample(variant, rows[same], sampled[rows[same]])

    def _reset(self, qubit: int) -> QuantumCircuit:
        """Return a circuit that resets one qubit, with its noise amplified by the noise factor."""
        alone = self.circuit.copy_empty_like()
        alone.append(best_reset(self._target, qubit), [qubit])
        return amplify(alone, self._noise_factor, self._target.device)
