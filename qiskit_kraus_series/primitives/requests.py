"""Collecting the circuit runs of one call, and dealing them into PUBs and jobs."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BindingsArray, EstimatorPub, ObservablesArray, SamplerPub

from .. import limits
from ..exceptions import KrausSeriesError
from .allocation import choose_levels
from .results import TAG, Receipt
from .selection import distinct_rows
from .traits import Traits

# From IBM's "Job limits" guide.
MAX_EXECUTIONS = 10_000_000
MAX_INSTRUCTIONS_PER_QUBIT = 26_800_000
_MAX_GATES = 1_000_000
"""Gates in one job after binding, which a simulator holds in memory all at once."""

Pub: TypeAlias = EstimatorPub | SamplerPub


@dataclass(frozen=True, eq=False)
class _Request:
    first_row: int
    circuit: QuantumCircuit
    values: np.ndarray
    needs: np.ndarray
    observables: ObservablesArray | None
    read_qubits: np.ndarray | None


class Requests:
    """Runs are known by a row number, whichever PUB and job they end up in.

    A row's need is its shots, or 1/precision² for an Estimator. An infinite need asks for the
    exact value, and NaN for the primitive's default.
    """

    def __init__(self, traits: Traits, first_row: int = 0) -> None:
        self.traits, self.num_rows = traits, first_row
        self.items: list[_Request] = []
        self._forwarded: list[tuple[int, Pub]] = []

    def add(
        self,
        circuit: QuantumCircuit,
        values: np.ndarray,
        needs: np.ndarray,
        observables: ObservablesArray | None = None,
        read_qubits: np.ndarray | None = None,
    ) -> np.ndarray:
        """Ask for one run per row of values, and get the row numbers. Equal rows run once."""
        first, inverse = distinct_rows(values)
        largest = np.full(len(first), np.nan)
        np.fmax.at(largest, inverse, needs)
        request = _Request(self.num_rows, circuit, values[first], largest, observables, read_qubits)
        self.items.append(request)
        self.num_rows += len(first)
        return request.first_row + inverse

    def forward(self, pub: Pub) -> int:
        """Ask for a PUB to be run as it is."""
        self._forwarded.append((self.num_rows, pub))
        self.num_rows += 1
        return self.num_rows - 1

    def deal(self, tag: str, pieces: int) -> tuple[list[list[Pub]], list[list[Receipt]]]:
        """Jobs of equal shots or precision within the limits, at least ``pieces`` if possible."""
        by_level = defaultdict(list)
        for request, (levels, runs) in zip(self.items, self._levels()):
            for level in np.unique(levels):
                (at,) = np.nonzero(np.isclose(levels, level, rtol=0, atol=0, equal_nan=True))
                by_level[self._setting(level)].append((request, np.repeat(at, runs[at])))
        total = sum(len(at) for parts in by_level.values() for _, at in parts)
        dealer = _Dealer(self.traits, tag, pieces / max(total, 1) if pieces > 1 else 0.0)
        for setting, parts in by_level.items():
            for request, at in parts:
                dealer.deal(request, at, setting)
        for row, pub in self._forwarded:
            dealer.forward(row, pub)
        return dealer.jobs, dealer.receipts

    def _levels(self) -> list[tuple[np.ndarray, np.ndarray]]:
        if not self.items:
            return []
        needs = np.concatenate([request.needs for request in self.items])
        # Rows without parameters could only be repeated as PUBs, to which a seed gives equal draws.
        repeats = np.concatenate(
            [np.full(len(r.needs), self.traits.repeats if r.values.size else 1) for r in self.items]
        )
        levels, runs, finite = needs.copy(), np.ones(len(needs), dtype=int), np.isfinite(needs)
        if self.traits.is_sampler and not needs.sum() <= limits.SHOTS:
            raise KrausSeriesError(
                f"The run would take {needs.sum():.3g} shots; the limit is {limits.SHOTS:.0e}. Ask "
                'for less precision, or lower the total weight with method="auto" or '
                'dilation="stinespring".'
            )
        if finite.any():
            ceiling = MAX_EXECUTIONS if self.traits.is_sampler else np.inf
            levels[finite], runs[finite] = choose_levels(needs[finite], repeats[finite], ceiling)
        ends = np.cumsum([len(request.needs) for request in self.items])[:-1]
        return list(zip(np.split(levels, ends), np.split(runs, ends)))

    def _setting(self, level: float) -> Any:
        if self.traits.is_sampler:
            return int(level)
        # The nudge keeps a primitive's own ceil(1/precision²) from landing one shot higher.
        return None if np.isnan(level) else float(level**-0.5 * (1 + 1e-15))


class _Dealer:
    """Fills one job after the other. A row's load is the share of a job that it takes up."""

    def __init__(self, traits: Traits, tag: str, least_load: float) -> None:
        self.traits, self.tag, self.least_load = traits, tag, least_load
        self.jobs: list[list[Pub]] = []
        self.receipts: list[list[Receipt]] = []
        self._open: dict[Any, tuple[int, float]] = {}

    def _load(self, circuit: QuantumCircuit, setting: Any) -> float:
        loads = [
            self.least_load,
            setting / MAX_EXECUTIONS if self.traits.is_sampler and setting else 0,
        ]
        if self.traits.local:
            return max(*loads, (len(circuit) + 1) / _MAX_GATES)
        # IBM counts 50 instructions to initialize, and at most 17 (a reset) per layer.
        return max(*loads, (50 + 17 * circuit.depth()) / MAX_INSTRUCTIONS_PER_QUBIT)

    def _take(self, setting: Any, load: float, wanted: int) -> tuple[int, int]:
        """A job with room, and how many of the wanted rows go in."""
        job, used = self._open.get(setting, (-1, np.inf))
        if used + load > 1:
            job, used = len(self.jobs), 0.0
            self.jobs.append([])
            self.receipts.append([])
        count = max(min(int((1 - used) / load), wanted), 1)
        self._open[setting] = job, used + count * load
        return job, count

    def deal(self, request: _Request, at: np.ndarray, setting: Any) -> None:
        load, parameters = self._load(request.circuit, setting), tuple(request.circuit.parameters)
        while len(at):
            job, count = self._take(setting, load, len(at) if parameters else 1)
            rows, at = at[:count], at[count:]
            circuit = request.circuit.copy()
            circuit.metadata = {TAG: f"{self.tag}/{job}/{len(self.jobs[job])}"}
            values = request.values[rows] if self.traits.is_sampler else request.values[rows, None]
            bindings = (
                BindingsArray({parameters: values}, values.shape[:-1]) if parameters else None
            )
            if self.traits.is_sampler:
                pub = SamplerPub(circuit, bindings, setting, validate=False)
            else:
                pub = EstimatorPub(circuit, request.observables, bindings, setting, validate=False)
            rows = request.first_row + rows
            self._put(
                job,
                pub,
                Receipt(rows, list(pub.shape), setting, circuit.metadata[TAG], request.read_qubits),
            )

    def forward(self, row: int, pub: Pub) -> None:
        setting = pub.shots if self.traits.is_sampler else pub.precision
        # A seeded primitive draws by a PUB's place in its job, so these have jobs of their own.
        load = self._load(pub.circuit, setting) * max(pub.size, 1)
        key = "forwarded", None if self.traits.local else setting
        job, _ = self._take(key, 1e-9 if self.traits.local else load, 1)
        self._put(
            job,
            pub,
            Receipt(
                np.full(max(pub.parameter_values.size, 1), row),
                list(pub.shape),
                setting,
                None,
                None,
            ),
        )

    def _put(self, job: int, pub: Pub, receipt: Receipt) -> None:
        self.jobs[job].append(pub)
        self.receipts[job].append(receipt)
