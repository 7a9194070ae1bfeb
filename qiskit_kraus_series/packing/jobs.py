"""Packing rows into jobs of equal shots or precision, within the target's limits."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BindingsArray, EstimatorPub, ObservablesArray, SamplerPub

from .. import limits
from ..exceptions import KrausSeriesError
from ..results.records import TAG, CircuitSize, Pub, SubmittedPub
from ..results.variants import Variant
from ..target.description import (
    MAX_BYTES,
    MAX_EXECUTIONS,
    MAX_INSTRUCTIONS_PER_QUBIT,
    MAX_SECONDS,
    TargetDescription,
)
from .pricing import (
    JOB_SECONDS,
    VALUE_BYTES,
    calibration_executions,
    executions,
    forwarded_executions,
    seconds_per_shot,
)

_MAX_GATES = 1_000_000
"""Gates in one job after binding, which a simulator holds in memory all at once."""
_FILLED = 2 / 3
"""The share of a job's time that is planned, since its usage is only estimated."""
_MOST_LEVELS = 4
_GOOD_ENOUGH = 1.08
"""The overhead in shots at which a further job is no longer worth its wait."""


class Load(NamedTuple):
    """A circuit's size, and about the bytes that it adds to a job."""

    size: CircuitSize
    payload: float
    is_drawn: bool = False


class Rows(NamedTuple):
    """The rows with these ``numbers``, their ``values[row, parameter]``, and their needs."""

    numbers: np.ndarray
    variant: Variant
    load: Load | None
    values: np.ndarray
    needs: np.ndarray
    observables: ObservablesArray | None
    read_qubits: np.ndarray | None
    may_repeat: bool


class Packer:
    """It notes every PUB in ``submitted``. A PUB's *setting* is its shots or its precision."""

    def __init__(
        self, target: TargetDescription, name: str, submitted: list[list[SubmittedPub]]
    ) -> None:
        self._target, self._name, self._submitted = target, name, submitted
        self._jobs: list[list[Pub]] = []
        self._share_used = np.inf
        self._shots = 0.0
        self.variants: dict[str | None, Variant] = {}

    def pack(self, waiting: list[Rows]) -> list[list[Pub]]:
        by_setting = defaultdict(list)
        for rows, (levels, repeats) in zip(waiting, self._levels(waiting)):
            for level in np.unique(levels):
                (at,) = np.nonzero(np.isnan(levels) if np.isnan(level) else levels == level)
                by_setting[self._setting(level)].append((rows, np.repeat(at, repeats[at])))
        self._jobs = []
        for setting, members in by_setting.items():
            self._share_used = np.inf
            for rows, at in members:
                self._pack_rows(rows, at, setting)
        return self._jobs

    def pack_forwarded(self, pubs: dict[int, tuple[Pub, Load | None]]) -> list[list[Pub]]:
        """A seeded primitive draws by a PUB's place in its job, so these have jobs of their own."""
        target, by_setting = self._target, defaultdict(list)
        for row, (pub, load) in pubs.items():
            setting = pub.shots if target.is_sampler else pub.precision
            by_setting[None if target.is_local else setting].append((row, pub, load, setting))
        self._jobs = []
        for members in by_setting.values():
            self._share_used = np.inf
            for row, pub, load, setting in members:
                count = max(pub.parameter_values.size, 1)
                price = forwarded_executions(target, pub, setting)
                share = 0.0
                if not target.is_local:
                    # It cannot be split, so its time is checked as a whole.
                    self._check_time(load, price)
                    share = count * self._share(pub.circuit, load, price / count)
                    share += self._circuit_share(load)
                self._make_room(share, setting)
                sent = SubmittedPub(np.full(count, row), list(pub.shape), setting, None, None)
                self._put(pub, sent, load, price, share)
        return self._jobs

    def _pack_rows(self, rows: Rows, at: np.ndarray, setting: Any) -> None:
        price = executions(self._target, setting, rows.observables)
        share = self._share(rows.variant.base, rows.load, price)
        once = self._circuit_share(rows.load)
        while len(at):
            self._make_room(once + share, setting)
            # Rows without parameters can only be repeated as PUBs.
            fitting = (1 - self._share_used - once) / share if rows.values.size else 1
            count = max(int(min(fitting, len(at))), 1)
            pub, sent = self._pub(rows, at[:count], setting)
            self._put(pub, sent, rows.load, count * price, once + count * share)
            at = at[count:]

    def _make_room(self, share: float, setting: Any) -> None:
        if self._share_used + share <= 1:
            return
        self._jobs.append([])
        self._submitted.append([])
        calibration = calibration_executions(self._target, setting)
        self._share_used = calibration / min(self._target.jobs.max_shots, self._most_shots(0.0))

    def _put(
        self, pub: Pub, sent: SubmittedPub, load: Load | None, price: int, share: float
    ) -> None:
        is_first, seconds = not self._jobs[-1], None
        calibration = calibration_executions(self._target, sent.setting) if is_first else 0
        if price and (duration := _duration(load)) is not None:
            seconds = price * seconds_per_shot(self._target, duration)
            seconds += calibration * seconds_per_shot(self._target, 0.0) + is_first * JOB_SECONDS
        sent = replace(
            sent,
            executions=price + calibration,
            noise_factors=[float(factor) for factor in self._target.jobs.noise_factors],
            size=load.size if load else None,
            qpu_seconds=seconds,
        )
        self._jobs[-1].append(pub)
        self._submitted[-1].append(sent)
        self._share_used += share

    def _pub(self, rows: Rows, at: np.ndarray, setting: Any) -> tuple[Pub, SubmittedPub]:
        circuit, is_sampler = rows.variant.make(), self._target.is_sampler
        tag = f"{self._name}/{len(self._submitted) - 1}/{len(self._jobs[-1])}"
        circuit.metadata = {TAG: tag}
        if rows.load is not None and rows.load.is_drawn:
            self.variants[tag] = rows.variant
        values, bindings = rows.values[at] if is_sampler else rows.values[at, None], None
        if circuit.parameters:
            bindings = BindingsArray({tuple(circuit.parameters): values}, values.shape[:-1])
        if is_sampler:
            pub = SamplerPub(circuit, bindings, setting, validate=False)
        else:
            pub = EstimatorPub(circuit, rows.observables, bindings, setting, validate=False)
        return pub, SubmittedPub(rows.numbers[at], list(pub.shape), setting, tag, rows.read_qubits)

    def _levels(self, waiting: list[Rows]) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each row, its need rounded to one of a few levels, and how often it runs."""
        if not waiting:
            return []
        needs = np.concatenate([rows.needs for rows in waiting])
        self._count_shots(needs.sum())
        counts = [len(rows.needs) for rows in waiting]
        allowed = [self._target.jobs.max_repeats if rows.may_repeat else 1 for rows in waiting]
        levels, repeats, finite = needs.copy(), np.ones(len(needs), dtype=int), np.isfinite(needs)
        if finite.any():
            max_repeats = np.repeat(allowed, counts)[finite]
            most = self._most_shots(max(_duration(rows.load) or 0.0 for rows in waiting))
            levels[finite], repeats[finite] = self._rounded(needs[finite], max_repeats, most)
        ends = np.cumsum(counts)[:-1]
        return list(zip(np.split(levels, ends), np.split(repeats, ends)))

    def _rounded(
        self, needs: np.ndarray, max_repeats: np.ndarray, most: float
    ) -> tuple[np.ndarray, np.ndarray]:
        rules, is_sampler = self._target.jobs, self._target.is_sampler
        if rules.twirls and all(rules.twirls):
            # Every row runs this many shots, whatever it asks for.
            levels = np.full(len(needs), math.prod(rules.twirls))
            return levels, np.ceil(needs / levels - 1e-9) if is_sampler else np.ones(len(needs))
        ceiling = np.inf
        if is_sampler:
            ceiling = max(int(min(MAX_EXECUTIONS, most) * (0.99 if rules.twirls else 1)), 1)
        levels, repeats = choose_levels(needs, max_repeats, ceiling)
        if rules.twirls:
            # Twirls round the shots up, and then fewer runs may do.
            distinct, inverse = np.unique(levels, return_inverse=True)
            levels = np.array([math.prod(rules.randomized(int(n))) for n in distinct])[inverse]
            repeats = np.ceil(needs / levels - 1e-9)
        return levels, repeats

    def _count_shots(self, shots: float) -> None:
        self._shots += shots
        if self._target.is_sampler and not self._shots <= limits.SHOTS:
            raise KrausSeriesError(
                f"The run would take {self._shots:,.0f} shots or more; the limit is "
                f"{limits.SHOTS:,}. Ask for less precision, or lower the total weight with "
                'method="auto" or dilation="stinespring".'
            )

    def _setting(self, level: float) -> Any:
        if self._target.is_sampler:
            return int(level)
        # The nudge keeps a primitive's own ceil(1/precision²) from landing one shot higher.
        return None if np.isnan(level) else float(level**-0.5 * (1 + 1e-15))

    def _share(self, circuit: QuantumCircuit, load: Load | None, price: float) -> float:
        """The share of a job that one row takes up."""
        target = self._target
        of_shots = price / target.jobs.max_shots if target.takes_shots else 0
        if target.is_local:
            return max(of_shots, self._simulated_gates(circuit) / _MAX_GATES)
        if price > MAX_EXECUTIONS and target.backend is not None:
            raise KrausSeriesError(
                f"One circuit would run {price:,.0f} times, with its bases, twirls and noise "
                f"factors; IBM's limit for a job is {MAX_EXECUTIONS:,}. Ask for less "
                "precision, or wrap a Sampler."
            )
        assert load is not None
        self._check_time(load, price)
        of_time = price / self._most_shots(load.size.seconds or 0.0)
        # IBM counts 50 instructions to initialize, and at most 17 (a reset) per layer.
        of_memory = (50 + 17 * load.size.depth) / MAX_INSTRUCTIONS_PER_QUBIT
        return max(of_shots, of_time, of_memory, circuit.num_parameters * VALUE_BYTES / MAX_BYTES)

    def _circuit_share(self, load: Load | None) -> float:
        """The share of a job that a PUB takes up, however many rows it has."""
        return 0.0 if load is None or self._target.is_local else load.payload / MAX_BYTES

    def _most_shots(self, duration: float) -> float:
        """Those of such a circuit that a job has time for."""
        target = self._target
        if target.is_local or target.device is None or not target.device.is_timed:
            return np.inf
        return (_FILLED * MAX_SECONDS - JOB_SECONDS) / seconds_per_shot(target, duration)

    def _check_time(self, load: Load | None, price: float) -> None:
        """Refuse what cannot be split, and would be paid for and then cancelled."""
        if (duration := _duration(load)) is None or self._target.backend is None:
            return
        seconds = price * seconds_per_shot(self._target, duration)
        if seconds > MAX_SECONDS:
            raise KrausSeriesError(
                f"One PUB would take about {seconds / 3600:,.1f} hours of QPU time, but IBM "
                f"cancels a job after {MAX_SECONDS // 3600}, and bills it. Ask for less precision "
                "or fewer shots, or let KrausSeriesEstimator wrap a Sampler, whose shots it "
                "spreads over jobs."
            )

    def _simulated_gates(self, circuit: QuantumCircuit) -> float:
        """A wide state counts many times: jobs of a few seconds let an interrupt take effect."""
        gates = len(circuit) + 20
        if self._target.is_sampler or circuit.num_qubits > 25:
            return gates
        is_mixed = self._target.instructions.needs_superop and "reset" in circuit.count_ops()
        bits = 2 * circuit.num_qubits if is_mixed else circuit.num_qubits
        return gates * 2 ** max(bits - 12, 0)


def _duration(load: Load | None) -> float | None:
    return None if load is None else load.size.seconds


def choose_levels(
    needs: np.ndarray, repeats: np.ndarray, ceiling: float
) -> tuple[np.ndarray, np.ndarray]:
    """For each row, shots per run and the number of runs, together at least its need.

    Runtime takes one shot count per job, and Aer starts once per count. A row may run up to
    ``repeats`` times, or more if it needs more than ``ceiling`` shots.
    """
    needs = np.ceil(needs * (1 - 1e-12))
    repeats = np.maximum(repeats, np.ceil(needs / ceiling))
    cases, inverse, counts = np.unique(
        np.column_stack([needs, repeats]), axis=0, return_inverse=True, return_counts=True
    )
    wanted, allowed = cases[:, :1], cases[:, 1:]
    least = np.ceil(wanted / allowed)
    candidates = np.concatenate(
        [
            np.quantile(needs, np.linspace(0, 1, 33), method="higher"),
            np.geomspace(least.min(), needs.max(), 48),
            [least.max()],
        ]
    )
    levels = np.unique(np.minimum(np.ceil(candidates), ceiling))
    runs = np.ceil(wanted / levels)
    # A run is priced at one more shot, so that ties go to fewer runs.
    costs = np.where(runs <= allowed, runs * (levels + 1), np.inf) * counts[:, None]

    def best_beside(others: list[int]) -> int:
        so_far = costs[:, others].min(axis=1, initial=np.inf)
        return int(np.minimum(costs, so_far[:, None]).sum(axis=0).argmin())

    chosen: list[int] = []
    while len(chosen) < _MOST_LEVELS:
        chosen.append(best_beside(chosen))
        for _ in range(2 * len(chosen)):
            chosen = [*chosen[1:], best_beside(chosen[1:])]
        if costs[:, chosen].min(axis=1).sum() <= _GOOD_ENOUGH * (needs + 1).sum():
            break
    best = np.array(chosen)[costs[:, chosen].argmin(axis=1)]
    inverse = inverse.ravel()
    return levels[best][inverse], runs[np.arange(len(cases)), best][inverse].astype(int)
