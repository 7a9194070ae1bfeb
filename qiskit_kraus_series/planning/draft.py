"""A plan being written: the rows asked for so far, and the jobs they are dealt into."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.primitives import BindingsArray, EstimatorPub, ObservablesArray, SamplerPub

from .. import limits
from ..exceptions import KrausSeriesError
from ..results.records import REGISTER, TAG, PlanRecord, Pub, SubmittedPub
from ..results.rows import distinct_rows
from .allocation import choose_levels
from .cache import Cache
from .pricing import calibration_executions, executions, forwarded_executions
from .settings import Capabilities, Settings

# From IBM's "Job limits" guide.
MAX_EXECUTIONS = Capabilities.job_shots
MAX_INSTRUCTIONS_PER_QUBIT = 26_800_000
_MAX_GATES = 1_000_000
"""Gates in one job after binding, which a simulator holds in memory all at once."""


class _Rows(NamedTuple):
    first: int
    circuit: QuantumCircuit
    values: np.ndarray
    needs: np.ndarray
    observables: ObservablesArray | None
    read_qubits: np.ndarray | None


class Draft:
    """Runs are known by a row number, whichever PUB and job they end up in.

    A row's need is its shots, or 1/precision² for an Estimator. An infinite need asks for the
    exact value, and NaN for the primitive's default. New jobs follow those of ``base``.
    """

    def __init__(
        self, settings: Settings, cache: Cache, name: str, seed: int, base: PlanRecord | None
    ) -> None:
        self.settings, self.cache, self.primitive = settings, cache, settings.primitive
        self.name, self.rng = name, np.random.default_rng(seed)
        self.record = PlanRecord(
            self.primitive.is_sampler, list(base.submitted if base else []), [], []
        )
        self.num_rows = int(
            max((r.rows.max() + 1 for job in self.record.submitted for r in job), default=0)
        )
        self._waiting: list[_Rows] = []
        self._forwarded: list[tuple[int, Pub]] = []
        self._read: list[tuple[np.ndarray, int]] = []
        self._shots = 0.0

    @contextmanager
    def all_or_nothing(self) -> Iterator[None]:
        before = len(self._waiting), len(self._read), self.num_rows
        try:
            yield
        except KrausSeriesError:
            del self._waiting[before[0] :], self._read[before[1] :]
            self.num_rows = before[2]
            raise

    @property
    def size(self) -> int:
        """The parameter values that wait to be dealt."""
        return sum(rows.values.size for rows in self._waiting)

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
        self._waiting.append(
            _Rows(self.num_rows, circuit, values[first], largest, observables, read_qubits)
        )
        if read_qubits is not None:
            self._read.append((read_qubits[read_qubits >= 0], circuit.num_qubits))
        self.num_rows += len(first)
        return self.num_rows - len(first) + inverse

    def forward(self, pub: Pub) -> int:
        """Ask for a PUB to be run as it is."""
        self._forwarded.append((self.num_rows, pub))
        self.num_rows += 1
        return self.num_rows - 1

    def calibrate(self, shots: float) -> None:
        """Ask for all-0 and all-1 readings of every qubit whose readout is to be corrected."""
        if not self._read:
            return
        reads, widths = zip(*self._read)
        qubits = np.unique(np.concatenate(reads))
        # No wider than the experiment, so that whatever simulates that can simulate these.
        for chunk in np.array_split(qubits, -(-len(qubits) // max(map(len, reads)))):
            self.record.calibration.append([self.num_rows, self.num_rows + 1])
            for state in (0, 1):
                circuit = QuantumCircuit(max(widths))
                circuit.add_register(ClassicalRegister(len(chunk), REGISTER))
                if state:
                    circuit.x(chunk.tolist())
                circuit.measure(chunk.tolist(), circuit.clbits)
                self.add(circuit, np.zeros((1, 0)), np.array([shots]), None, chunk)

    def deal(self, last: bool) -> list[list[Pub]]:
        """The waiting rows, as jobs of equal shots or precision within the limits."""
        by_setting = defaultdict(list)
        for rows, (levels, runs) in zip(self._waiting, self._levels()):
            for level in np.unique(levels):
                (at,) = np.nonzero(np.isclose(levels, level, rtol=0, atol=0, equal_nan=True))
                by_setting[self._setting(level)].append((rows, np.repeat(at, runs[at])))
        jobs: list[list[Pub]] = []
        for setting, parts in by_setting.items():
            used = np.inf
            for rows, at in parts:
                price = executions(self.primitive, setting, rows.observables)
                load = self._load(rows.circuit, price)
                while len(at):
                    used = self._make_room(jobs, used, load, setting)
                    # Rows without parameters can only be repeated as PUBs.
                    count = max(int(min((1 - used) / load, len(at))), 1) if rows.values.size else 1
                    self._put(
                        jobs, *self._pub(rows, at[:count], setting, len(jobs[-1])), count * price
                    )
                    used, at = used + count * load, at[count:]
        self._waiting = []
        return jobs + self._deal_forwarded() if last else jobs

    def _deal_forwarded(self) -> list[list[Pub]]:
        """A seeded primitive draws by a PUB's place in its job, so these have jobs of their own."""
        by_setting = defaultdict(list)
        for row, pub in self._forwarded:
            setting = pub.shots if self.primitive.is_sampler else pub.precision
            by_setting[None if self.primitive.local else setting].append((row, pub, setting))
        jobs: list[list[Pub]] = []
        for members in by_setting.values():
            used = np.inf
            for row, pub, setting in members:
                count, price = (
                    max(pub.parameter_values.size, 1),
                    forwarded_executions(self.primitive, pub, setting),
                )
                load = 0 if self.primitive.local else count * self._load(pub.circuit, price / count)
                used = self._make_room(jobs, used, load, setting) + load
                self._put(
                    jobs,
                    pub,
                    SubmittedPub(np.full(count, row), list(pub.shape), setting, None, None),
                    price,
                )
        return jobs

    def _make_room(self, jobs: list[list[Pub]], used: float, load: float, setting: Any) -> float:
        """The share that is used of a last job with room for the load."""
        if used + load <= 1:
            return used
        jobs.append([])
        self.record.submitted.append([])
        return calibration_executions(self.primitive, setting) / self.primitive.job_shots

    def _put(self, jobs: list[list[Pub]], pub: Pub, sent: SubmittedPub, price: int) -> None:
        price += 0 if jobs[-1] else calibration_executions(self.primitive, sent.setting)
        jobs[-1].append(pub)
        self.record.submitted[-1].append(
            replace(
                sent, executions=price, noise_factors=[*map(float, self.primitive.noise_factors)]
            )
        )

    def _pub(
        self, rows: _Rows, at: np.ndarray, setting: Any, position: int
    ) -> tuple[Pub, SubmittedPub]:
        circuit, is_sampler = rows.circuit.copy(), self.primitive.is_sampler
        tag = f"{self.name}/{len(self.record.submitted) - 1}/{position}"
        circuit.metadata = {TAG: tag}
        values, bindings = rows.values[at] if is_sampler else rows.values[at, None], None
        if circuit.parameters:
            bindings = BindingsArray({tuple(circuit.parameters): values}, values.shape[:-1])
        if is_sampler:
            pub = SamplerPub(circuit, bindings, setting, validate=False)
        else:
            pub = EstimatorPub(circuit, rows.observables, bindings, setting, validate=False)
        return pub, SubmittedPub(rows.first + at, list(pub.shape), setting, tag, rows.read_qubits)

    def _levels(self) -> list[tuple[np.ndarray, np.ndarray]]:
        if not self._waiting:
            return []
        needs = np.concatenate([rows.needs for rows in self._waiting])
        # To PUBs that are the same, a seed gives the same draws.
        repeats = np.concatenate(
            [
                np.full(len(r.needs), self.primitive.repeats if r.values.size else 1)
                for r in self._waiting
            ]
        )
        levels, runs, finite = needs.copy(), np.ones(len(needs), dtype=int), np.isfinite(needs)
        self._shots += needs.sum()
        if self.primitive.is_sampler and not self._shots <= limits.SHOTS:
            raise KrausSeriesError(
                f"The run would take {self._shots:,.0f} shots or more; the limit is "
                f"{limits.SHOTS:,}. Ask for less precision, or lower the total weight with "
                'method="auto" or dilation="stinespring".'
            )
        if self.primitive.twirls and all(self.primitive.twirls):
            # Every row runs this many shots, whatever it asks for.
            levels[finite] = math.prod(self.primitive.twirls)
            runs[finite] = (
                np.ceil(needs[finite] / levels[finite] - 1e-9) if self.primitive.is_sampler else 1
            )
        elif finite.any():
            ceiling = (
                MAX_EXECUTIONS * (0.99 if self.primitive.twirls else 1)
                if self.primitive.is_sampler
                else np.inf
            )
            levels[finite], runs[finite] = choose_levels(needs[finite], repeats[finite], ceiling)
            for level in np.unique(levels[finite])[::-1] if self.primitive.twirls else ():
                # Twirls round the shots up, and then fewer runs may do.
                whole, own = math.prod(self.primitive.randomized(int(level))), levels == level
                levels[own], runs[own] = whole, np.ceil(needs[own] / whole - 1e-9)
        ends = np.cumsum([len(rows.needs) for rows in self._waiting])[:-1]
        return list(zip(np.split(levels, ends), np.split(runs, ends)))

    def _setting(self, level: float) -> Any:
        if self.primitive.is_sampler:
            return int(level)
        # The nudge keeps a primitive's own ceil(1/precision²) from landing one shot higher.
        return None if np.isnan(level) else float(level**-0.5 * (1 + 1e-15))

    def _load(self, circuit: QuantumCircuit, price: float) -> float:
        """The share of a job that one row takes up."""
        shots = price / self.primitive.job_shots if self.primitive.measures else 0
        if not self.primitive.local:
            if price > MAX_EXECUTIONS and self.primitive.backend is not None:
                raise KrausSeriesError(
                    f"One circuit would run {price:,.0f} times, with its bases, twirls and noise "
                    f"factors; IBM's limit for a job is {MAX_EXECUTIONS:,}. Ask for less "
                    "precision, or wrap a Sampler."
                )
            # IBM counts 50 instructions to initialize, and at most 17 (a reset) per layer.
            return max(shots, (50 + 17 * circuit.depth()) / MAX_INSTRUCTIONS_PER_QUBIT)
        # Jobs of a few seconds let an interrupt take effect.
        bits = circuit.num_qubits * (1 + (self.primitive.mixed and "reset" in circuit.count_ops()))
        wide = 0 if self.primitive.is_sampler or circuit.num_qubits > 25 else bits - 12
        return max(shots, (len(circuit) + 20) * 2 ** max(wide, 0) / _MAX_GATES)
