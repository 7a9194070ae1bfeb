"""Adding the runs of a stage's terms to the draft, for any kind of PUB and primitive."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import ObservablesArray

from ...model.observables import Observable, Word
from ...results.records import Tally
from ..circuits.assembly import AssembledCircuit, Blueprint
from ..circuits.sweeps import ParameterSweep, pack_into_sweeps
from ..packing.draft import Demand
from ..packing.marked import MarkedCircuit
from ..selection import Selection
from ..slots import Slots
from .base import Context


class MeasuredCone(NamedTuple):
    """A light cone's number in its stage, the terms that run for it, and what is measured.

    ``observables`` has, by the number of an observable, its part that lies in this light cone.
    """

    number: int
    selection: Selection
    observables: dict[int, Observable]

    @property
    def strings(self) -> Iterator[Word]:
        """The operator strings of all the observables, with repetitions."""
        return (string for terms in self.observables.values() for string in terms)

    @property
    def wires(self) -> set[int]:
        """The wires that the observables act on."""
        return {wire for string in self.strings for wire, _ in string}

    def tally(self, observables: np.ndarray, renormalize: bool) -> Tally:
        """Return the weighted sum of the terms for these observables, with its rows still unset."""
        selection = self.selection
        return Tally(
            cone=self.number,
            observables=observables,
            rows=np.zeros(len(selection.terms), dtype=int),
            bindings=selection.bindings,
            coefficients=selection.coefficients,
            totals=selection.totals,
            draws=selection.draws,
            renormalize=renormalize,
            batches=selection.batches,
        )


class EntryDemand(NamedTuple):
    """The runs that some ``entries`` of a sum need. Their row numbers go into ``rows[entries]``."""

    demand: Demand
    rows: np.ndarray
    entries: np.ndarray


@dataclass(frozen=True, eq=False)
class RunRequester:
    """Builds the circuits for a stage's terms, and adds their runs to the draft.

    Attributes:
        context: The target and the draft.
        slots: The slots of the stage.
        noise_factor: The amplification of the circuits' noise, for zero-noise extrapolation.
        restricted_to: If given, only the gates in the light cone of these wires are kept.
    """

    context: Context
    slots: Slots
    noise_factor: int = 1
    restricted_to: frozenset[int] | None = None
    _runnable: dict[AssembledCircuit, QuantumCircuit | MarkedCircuit] = field(default_factory=dict)

    def sweeps(
        self, selections: list[Selection], folded: list[Word | None] | None = None
    ) -> list[ParameterSweep]:
        """Return the sweeps that run the selections, each with any projectors to be folded."""
        is_transpiled = self.context.target.compiler is not None
        folded = folded or [None] * len(selections)
        return pack_into_sweeps(self.slots, selections, folded, keep_idle=is_transpiled)

    def build(self, blueprint: Blueprint) -> AssembledCircuit:
        """Return the transpiled circuit for a blueprint, from the cache if it is there."""
        assembler = self.context.cache.assembler(self.slots.program, self.context.target)
        return assembler.build(
            self.slots.slots, blueprint._replace(restricted_to=self.restricted_to)
        )

    def request(
        self,
        built: AssembledCircuit,
        values: np.ndarray,
        demands: Sequence[EntryDemand],
        observables: ObservablesArray | None = None,
        read_qubits: np.ndarray | None = None,
    ) -> None:
        """Add runs at a sweep's ``values[row, column]``, and tell each demand its row numbers."""
        if built not in self._runnable:
            self._runnable[built] = built.runnable(self.context.target, self.noise_factor)
        circuit, wanted = self._runnable[built], [own.demand for own in demands]
        found = self.context.draft.add(
            circuit, values[:, built.columns], wanted, observables, read_qubits
        )
        for (_, rows, entries), numbers in zip(demands, found):
            rows[entries] = numbers
