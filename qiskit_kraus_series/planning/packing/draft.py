"""A plan being written: the rows that have been asked for so far."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.primitives import ObservablesArray

from ...device.forecast.sources import Outline, Source, observed_qubits
from ...device.target.description import TargetDescription
from ...exceptions import KrausSeriesError
from ...results.records import REGISTER, PlanRecord, Pub, values_of_pub
from ...results.rows import distinct_rows
from ...results.variants import Variant
from .jobs import CircuitCost, Packer, RowGroup
from .marked import MarkedCircuit
from .pricing import payload_of, sizes_of

_FEW_ROWS, _FEW_SHOTS = 12, 100
"""Up to this many rows and shots, the rows of one sample of jumps all take the largest need.

They then fit one PUB, which wastes at most 1,200 shots. With unequal shots, the circuit would be
sent once for each shot count.
"""


class Demand(NamedTuple):
    """A request for runs: entry k of a sum needs ``needs[k]`` of the values at index ``rows[k]``.

    A need is shots, or 1/precision² for an Estimator. An infinite need asks for the exact value,
    and NaN for the primitive's default.

    Sampled terms can give the same circuit, as all do at time 0, and each needs shots of its own.
    So the needs of entries with the same number in ``pools`` add up. Others share their shots.
    """

    rows: np.ndarray
    needs: np.ndarray
    pools: np.ndarray | None = None


class Draft:
    """The rows of a plan so far. A row keeps its number, whichever PUB and job it ends up in.

    If the plan extends an earlier one, ``base``, its rows and jobs follow those of that plan.
    """

    def __init__(self, target: TargetDescription, name: str, base: PlanRecord | None) -> None:
        submitted = list(base.submitted) if base else []
        self.record = PlanRecord(target.is_sampler, submitted, [], [])
        self.num_rows = max(
            (int(pub.rows.max()) + 1 for job in submitted for pub in job), default=0
        )
        self._packer = Packer(target, name, self.record.submitted)
        self._waiting: list[RowGroup] = []
        self._forwarded: dict[int, tuple[Pub, CircuitCost | None]] = {}
        self._target = target
        self._sources: list[Source] = []
        self._outlines: dict[tuple[int, tuple[int, ...]], Outline] = {}
        # For each circuit whose readout is to be corrected: the qubits read, and its width.
        self._read: list[tuple[np.ndarray, int]] = []

    @contextmanager
    def all_or_nothing(self) -> Iterator[None]:
        """Withdraw the rows that were added inside the block, if planning is refused there."""
        num_waiting, num_read, num_rows = len(self._waiting), len(self._read), self.num_rows
        try:
            yield
        except KrausSeriesError:
            del self._waiting[num_waiting:], self._read[num_read:]
            self.num_rows, self._sources = num_rows, []
            raise

    @property
    def size(self) -> int:
        """The number of parameter values that wait to be packed."""
        return sum(rows.values.size for rows in self._waiting)

    @property
    def variants(self) -> dict[str | None, Variant]:
        """How each packed circuit with sampled jumps is built, by its tag."""
        return self._packer.variants

    def take_sources(self) -> list[Source]:
        """Return the circuits added for a device since the last call, to forecast their error."""
        sources, self._sources = self._sources, []
        return sources

    def add(
        self,
        circuit: QuantumCircuit | MarkedCircuit,
        values: np.ndarray,
        demands: Sequence[Demand],
        observables: ObservablesArray | None = None,
        read_qubits: np.ndarray | None = None,
    ) -> list[np.ndarray]:
        """Ask for runs of a circuit at ``values[row, parameter]``, and return row numbers.

        Each demand gets the numbers of its entries' rows. Equal values run once, with the largest
        need that any demand has for them.
        """
        used = np.unique(np.concatenate([demand.rows for demand in demands]))
        first, distinct_of = distinct_rows(values[used])
        largest, numbers = np.full(len(first), np.nan), []
        for rows, needs, pools in demands:
            distinct = distinct_of[np.searchsorted(used, rows)]
            if pools is not None:
                pool_of = np.unique(pools * len(first) + distinct, return_inverse=True)[1]
                needs = np.bincount(pool_of, needs)[pool_of]
            np.fmax.at(largest, distinct, needs)
            numbers.append(self.num_rows + distinct)
        values, own = values[used[first]], self.num_rows + np.arange(len(first))
        is_marked = isinstance(circuit, MarkedCircuit)
        outline = self._outline(circuit, observables)
        if self._target.device is not None:
            self._sources.append(Source(outline, self.num_rows, values, observables, is_marked))
        # A seed gives identical PUBs identical shots, so only rows with parameters may repeat.
        may_repeat, plain = values.size > 0, Variant(outline.circuit, [])
        group = RowGroup(own, plain, None, values, largest, observables, read_qubits, may_repeat)
        if isinstance(circuit, MarkedCircuit):
            self._waiting += self._split_by_sample(group, circuit, outline)
        else:
            self._waiting.append(group._replace(cost=self._cost(outline, observables)))
        if read_qubits is not None:
            self._read.append((read_qubits[read_qubits >= 0], outline.circuit.num_qubits))
        self.num_rows += len(first)
        return numbers

    def scale_needs(self, first_row: int, factor: float) -> None:
        """Multiply the needs of the rows from this one on."""
        for rows in self._waiting:
            if rows.numbers[0] >= first_row:
                rows.needs[:] *= factor

    def forward(self, pub: Pub) -> int:
        """Ask for a PUB to be run unchanged, and return its row number."""
        observables = getattr(pub, "observables", None)
        outline = self._outline(pub.circuit, observables)
        if self._target.device is not None:
            self._sources.append(Source(outline, self.num_rows, values_of_pub(pub), observables))
        self._forwarded[self.num_rows] = pub, self._cost(outline, observables)
        self.num_rows += 1
        return self.num_rows - 1

    def calibrate(self, shots: float) -> None:
        """Ask for all-0 and all-1 readings of every qubit whose readout is to be corrected."""
        if not self._read:
            return
        reads, widths = zip(*self._read)
        qubits = np.unique(np.concatenate(reads))
        demand = Demand(np.zeros(1, dtype=int), np.array([shots]))
        # No wider than the experiment, so that whatever simulates that can simulate these.
        for chunk in np.array_split(qubits, -(-len(qubits) // max(map(len, reads)))):
            self.record.calibration.append([self.num_rows, self.num_rows + 1])
            for state in (0, 1):
                circuit = QuantumCircuit(max(widths))
                circuit.add_register(ClassicalRegister(len(chunk), REGISTER))
                if state:
                    circuit.x(chunk.tolist())
                circuit.measure(chunk.tolist(), circuit.clbits)
                self.add(circuit, np.zeros((1, 0)), [demand], read_qubits=chunk)
        # Calibration circuits play no part in the forecast of the device's error.
        self.take_sources()

    def pack_jobs(self, is_last: bool) -> list[list[Pub]]:
        """Return the waiting rows as jobs, followed in the last stage by the forwarded PUBs."""
        jobs = self._packer.pack(self._waiting)
        self._waiting, self._outlines = [], {}
        if is_last:
            jobs += self._packer.pack_forwarded(self._forwarded)
        return jobs

    def _outline(
        self, circuit: QuantumCircuit | MarkedCircuit, observables: ObservablesArray | None
    ) -> Outline:
        """Return a circuit's outline, which is cached as one circuit may be added several times."""
        device = self._target.device
        observed = () if device is None else observed_qubits(observables)
        if isinstance(circuit, MarkedCircuit):
            return Outline(circuit.circuit, device, circuit.insertions, observed)
        outline = Outline(circuit, device, (), observed)
        return self._outlines.setdefault((id(circuit), observed), outline)

    def _cost(self, outline: Outline, observables: ObservablesArray | None) -> CircuitCost | None:
        if not self._needs_costs:
            return None
        return CircuitCost(sizes_of(outline)[0], payload_of(outline, observables))

    def _split_by_sample(
        self, rows: RowGroup, marked: MarkedCircuit, outline: Outline
    ) -> Iterator[RowGroup]:
        """Split the rows of a marked circuit into one group for each sample of its jumps."""
        samples = list(marked.samples(rows.values))
        costs: list[CircuitCost | None] = [None] * len(samples)
        if self._needs_costs:
            resets = marked.resets(rows.values)[[sample.rows[0] for sample in samples]]
            payload = payload_of(outline, rows.observables, marked.bound_share)
            costs = [
                CircuitCost(size, payload, has_sampled_jumps=True)
                for size in sizes_of(outline, resets)
            ]
        for (variant, at, values), cost in zip(samples, costs):
            needs = rows.needs[at]
            if len(at) <= _FEW_ROWS and needs.max() <= _FEW_SHOTS:
                needs = np.full(len(at), needs.max())
            yield rows._replace(
                numbers=rows.numbers[at],
                variant=variant,
                cost=cost,
                values=values,
                needs=needs,
                may_repeat=False,
            )

    @property
    def _needs_costs(self) -> bool:
        """Whether sizes and payloads are needed, which they are not on a plain simulator."""
        return not self._target.is_local or self._target.device is not None
