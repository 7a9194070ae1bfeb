"""Packing rows into jobs of equal shots or precision, within the target's limits."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import EstimatorPub, ObservablesArray, SamplerPub

from ... import limits
from ...device.target.description import (
    MAX_BYTES,
    MAX_EXECUTIONS,
    MAX_INSTRUCTIONS_PER_QUBIT,
    MAX_SECONDS,
    TargetDescription,
)
from ...exceptions import KrausSeriesError
from ...results.records import TAG, CircuitSize, Pub, SubmittedPub, bindings_for
from ...results.variants import Variant
from .pricing import (
    JOB_SECONDS,
    VALUE_BYTES,
    calibration_executions,
    executions,
    forwarded_executions,
    seconds_per_shot,
)

_MAX_GATES = 1_000_000
"""The gates of one simulated job after binding. More take more RAM, fewer make more jobs."""
_PLANNED_TIME_SHARE = 2 / 3
"""The share of a job's time limit that is planned, since its usage is only estimated.

A job that passes the limit is cancelled and billed. A smaller share means more jobs in the queue.
"""
_MAX_SHOT_COUNTS = 4
"""The most distinct shot counts. Each needs a job of its own, while fewer waste more shots."""
_ACCEPTED_OVERHEAD = 1.08
"""Once the shots are within this factor of those needed, no further job is queued to save more."""


class CircuitCost(NamedTuple):
    """A circuit's size, and the approximate bytes that it adds to a job's ``payload``."""

    size: CircuitSize
    payload: float
    has_sampled_jumps: bool = False


class RowGroup(NamedTuple):
    """Rows of one circuit that wait to be packed.

    Attributes:
        numbers: The rows' numbers in the plan.
        variant: How to build their circuit.
        cost: The circuit's size and payload; ``None`` on a simulator without a device.
        values: The parameter values, by (row, parameter).
        needs: Each row's shots, or 1/precision². See ``draft.Demand``.
        observables: What an Estimator is to measure; ``None`` for a Sampler.
        read_qubits: The qubit behind each measured bit, if readout errors are to be corrected.
        may_repeat: Whether a row may run several times to make up its shots.
    """

    numbers: np.ndarray
    variant: Variant
    cost: CircuitCost | None
    values: np.ndarray
    needs: np.ndarray
    observables: ObservablesArray | None
    read_qubits: np.ndarray | None
    may_repeat: bool


class Packer:
    """Packs rows into jobs, and appends a record of every PUB to ``submitted``.

    A PUB's *setting* is its shots or its precision, which is the same throughout a job. A *share*
    is the fraction of a job that something fills, by whichever of the job's limits is tightest.
    """

    def __init__(
        self, target: TargetDescription, name: str, submitted: list[list[SubmittedPub]]
    ) -> None:
        self._target, self._name, self._submitted = target, name, submitted
        self._jobs: list[list[Pub]] = []
        # The share of the current job that is full. Infinity makes the next PUB start a new job.
        self._share_used = np.inf
        self._shots = 0.0
        self.variants: dict[str | None, Variant] = {}

    def pack(self, waiting: list[RowGroup]) -> list[list[Pub]]:
        """Return new jobs that hold all these rows."""
        by_setting = defaultdict(list)
        for rows, (shot_counts, repeats) in zip(waiting, self._round_needs(waiting)):
            for shot_count in np.unique(shot_counts):
                (at,) = np.nonzero(
                    np.isnan(shot_counts) if np.isnan(shot_count) else shot_counts == shot_count
                )
                by_setting[self._setting(shot_count)].append((rows, np.repeat(at, repeats[at])))
        self._jobs = []
        for setting, members in by_setting.items():
            self._share_used = np.inf
            for rows, at in members:
                self._pack_rows(rows, at, setting)
        return self._jobs

    def pack_forwarded(self, pubs: dict[int, tuple[Pub, CircuitCost | None]]) -> list[list[Pub]]:
        """Return new jobs for the user's PUBs that run unchanged, which are given by row number.

        A seeded primitive's random numbers depend on a PUB's position in its job, so these PUBs
        share no job with ours.
        """
        target, by_setting = self._target, defaultdict(list)
        for row, (pub, cost) in pubs.items():
            setting = pub.shots if target.is_sampler else pub.precision
            by_setting[None if target.is_local else setting].append((row, pub, cost, setting))
        self._jobs = []
        for members in by_setting.values():
            self._share_used = np.inf
            for row, pub, cost, setting in members:
                count = max(pub.parameter_values.size, 1)
                shots = forwarded_executions(target, pub, setting)
                share = 0.0
                if not target.is_local:
                    # It cannot be split, so its time is checked as a whole.
                    self._check_time(cost, shots)
                    share = count * self._row_share(pub.circuit, cost, shots / count)
                    share += self._circuit_share(cost)
                self._make_room(share, setting)
                sent = SubmittedPub(np.full(count, row), list(pub.shape), setting, None, None)
                self._append(pub, sent, cost, shots, share)
        return self._jobs

    def _pack_rows(self, rows: RowGroup, at: np.ndarray, setting: Any) -> None:
        """Append the rows at the indices ``at`` as PUBs, starting new jobs as they fill up."""
        shots = executions(self._target, setting, rows.observables)
        share = self._row_share(rows.variant.base, rows.cost, shots)
        pub_share = self._circuit_share(rows.cost)
        while len(at):
            self._make_room(pub_share + share, setting)
            # Rows without parameters can only be repeated as PUBs.
            fitting = (1 - self._share_used - pub_share) / share if rows.values.size else 1
            count = max(int(min(fitting, len(at))), 1)
            pub, sent = self._make_pub(rows, at[:count], setting)
            self._append(pub, sent, rows.cost, count * shots, pub_share + count * share)
            at = at[count:]

    def _make_room(self, share: float, setting: Any) -> None:
        """Start a new job unless the current one has room for this share."""
        if self._share_used + share <= 1:
            return
        self._jobs.append([])
        self._submitted.append([])
        calibration = calibration_executions(self._target, setting)
        self._share_used = calibration / min(
            self._target.jobs.max_shots, self._max_shots_in_time(0.0)
        )

    def _append(
        self, pub: Pub, sent: SubmittedPub, cost: CircuitCost | None, shots: int, share: float
    ) -> None:
        """Append a PUB to the current job, and record its price. The first bears the job's own."""
        is_first, seconds = not self._jobs[-1], None
        calibration = calibration_executions(self._target, sent.setting) if is_first else 0
        if shots and (duration := _duration(cost)) is not None:
            seconds = shots * seconds_per_shot(self._target, duration)
            seconds += calibration * seconds_per_shot(self._target, 0.0) + is_first * JOB_SECONDS
        sent = replace(
            sent,
            executions=shots + calibration,
            noise_factors=[float(factor) for factor in self._target.jobs.noise_factors],
            size=cost.size if cost else None,
            qpu_seconds=seconds,
        )
        self._jobs[-1].append(pub)
        self._submitted[-1].append(sent)
        self._share_used += share

    def _make_pub(self, rows: RowGroup, at: np.ndarray, setting: Any) -> tuple[Pub, SubmittedPub]:
        """Return the tagged PUB for the rows at the indices ``at``, and its record."""
        circuit, is_sampler = rows.variant.make(), self._target.is_sampler
        tag = f"{self._name}/{len(self._submitted) - 1}/{len(self._jobs[-1])}"
        circuit.metadata = {TAG: tag}
        if rows.cost is not None and rows.cost.has_sampled_jumps:
            self.variants[tag] = rows.variant
        values = rows.values[at] if is_sampler else rows.values[at, None]
        bindings = bindings_for(circuit, values) if circuit.parameters else None
        if is_sampler:
            pub = SamplerPub(circuit, bindings, setting, validate=False)
        else:
            pub = EstimatorPub(circuit, rows.observables, bindings, setting, validate=False)
        return pub, SubmittedPub(rows.numbers[at], list(pub.shape), setting, tag, rows.read_qubits)

    def _round_needs(self, waiting: list[RowGroup]) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return, for each group, its rows' shots per run and their numbers of runs.

        Infinite and NaN needs stay as they are, and run once.
        """
        if not waiting:
            return []
        needs = np.concatenate([rows.needs for rows in waiting])
        self._count_shots(needs.sum())
        counts = [len(rows.needs) for rows in waiting]
        allowed = [self._target.jobs.max_repeats if rows.may_repeat else 1 for rows in waiting]
        shot_counts, repeats, finite = (
            needs.copy(),
            np.ones(len(needs), dtype=int),
            np.isfinite(needs),
        )
        if finite.any():
            max_repeats = np.repeat(allowed, counts)[finite]
            max_shots = self._max_shots_in_time(
                max(_duration(rows.cost) or 0.0 for rows in waiting)
            )
            shot_counts[finite], repeats[finite] = self._round_finite_needs(
                needs[finite], max_repeats, max_shots
            )
        ends = np.cumsum(counts)[:-1]
        return list(zip(np.split(shot_counts, ends), np.split(repeats, ends)))

    def _round_finite_needs(
        self, needs: np.ndarray, max_repeats: np.ndarray, max_shots: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's shots per run and its number of runs, allowing for twirling."""
        rules, is_sampler = self._target.jobs, self._target.is_sampler
        if rules.twirls and all(rules.twirls):
            # Every row runs this many shots, whatever it asks for.
            shot_counts = np.full(len(needs), math.prod(rules.twirls))
            return shot_counts, np.ceil(needs / shot_counts - 1e-9) if is_sampler else np.ones(
                len(needs)
            )
        ceiling = np.inf
        if is_sampler:
            # Twirling rounds the shots up, for which 1% is left free.
            ceiling = max(int(min(MAX_EXECUTIONS, max_shots) * (0.99 if rules.twirls else 1)), 1)
        shot_counts, repeats = choose_shot_counts(needs, max_repeats, ceiling)
        if rules.twirls:
            # Twirls round the shots up, and then fewer runs may do.
            distinct, inverse = np.unique(shot_counts, return_inverse=True)
            shot_counts = np.array([math.prod(rules.randomized(int(n))) for n in distinct])[inverse]
            repeats = np.ceil(needs / shot_counts - 1e-9)
        return shot_counts, repeats

    def _count_shots(self, shots: float) -> None:
        """Add to the plan's total of shots, and refuse a total beyond the limit."""
        self._shots += shots
        if self._target.is_sampler and not self._shots <= limits.SHOTS:
            raise KrausSeriesError(
                f"The run would take {self._shots:,.0f} shots or more; the limit is "
                f"{limits.SHOTS:,}. Ask for less precision, or lower the total weight with "
                'method="auto" or dilation="stinespring".'
            )

    def _setting(self, shot_count: float) -> Any:
        """Return the shots or the precision to ask for, or ``None`` for the primitive's default."""
        if self._target.is_sampler:
            return int(shot_count)
        # The factor keeps a primitive's own ceil(1/precision²) from landing one shot higher.
        return None if np.isnan(shot_count) else float(shot_count**-0.5 * (1 + 1e-15))

    def _row_share(self, circuit: QuantumCircuit, cost: CircuitCost | None, shots: float) -> float:
        """Return the share of a job that one row of this many shots takes up."""
        target = self._target
        of_shots = shots / target.jobs.max_shots if target.takes_shots else 0
        if target.is_local:
            return max(of_shots, self._simulated_gates(circuit) / _MAX_GATES)
        if shots > MAX_EXECUTIONS and target.backend is not None:
            raise KrausSeriesError(
                f"One circuit would run {shots:,.0f} times, with its bases, twirls and noise "
                f"factors; IBM's limit for a job is {MAX_EXECUTIONS:,}. Ask for less "
                "precision, or wrap a Sampler."
            )
        assert cost is not None
        self._check_time(cost, shots)
        of_time = shots / self._max_shots_in_time(cost.size.seconds or 0.0)
        # IBM counts 50 instructions to initialize, and at most 17 (a reset) per layer.
        of_instructions = (50 + 17 * cost.size.depth) / MAX_INSTRUCTIONS_PER_QUBIT
        return max(
            of_shots, of_time, of_instructions, circuit.num_parameters * VALUE_BYTES / MAX_BYTES
        )

    def _circuit_share(self, cost: CircuitCost | None) -> float:
        """Return the share of a job that a PUB's circuit takes up, however many rows it has."""
        return 0.0 if cost is None or self._target.is_local else cost.payload / MAX_BYTES

    def _max_shots_in_time(self, duration: float) -> float:
        """Return how many shots of a circuit of this duration fit into a job's planned time."""
        target = self._target
        if target.is_local or target.device is None or not target.device.is_timed:
            return np.inf
        return (_PLANNED_TIME_SHARE * MAX_SECONDS - JOB_SECONDS) / seconds_per_shot(
            target, duration
        )

    def _check_time(self, cost: CircuitCost | None, shots: float) -> None:
        """Refuse a PUB that cannot be split, and would be cancelled for its time and billed."""
        if (duration := _duration(cost)) is None or self._target.backend is None:
            return
        seconds = shots * seconds_per_shot(self._target, duration)
        if seconds > MAX_SECONDS:
            raise KrausSeriesError(
                f"One PUB would take about {seconds / 3600:,.1f} hours of QPU time, but IBM "
                f"cancels a job after {MAX_SECONDS // 3600}, and bills it. Ask for less precision "
                "or fewer shots, or let KrausSeriesEstimator wrap a Sampler, whose shots it "
                "spreads over jobs."
            )

    def _simulated_gates(self, circuit: QuantumCircuit) -> float:
        """Return a circuit's gates, weighted by the size of the state that a simulator holds.

        This keeps a simulated job to a few seconds, so that an interrupt can take effect.
        """
        gates = len(circuit) + 20
        if self._target.is_sampler or circuit.num_qubits > 25:
            return gates
        is_mixed = self._target.instructions.needs_superop and "reset" in circuit.count_ops()
        bits = 2 * circuit.num_qubits if is_mixed else circuit.num_qubits
        # Up to 2^12 amplitudes a gate is counted once, and beyond in proportion to the state.
        return gates * 2 ** max(bits - 12, 0)


def _duration(cost: CircuitCost | None) -> float | None:
    return None if cost is None else cost.size.seconds


def choose_shot_counts(
    needs: np.ndarray, repeats: np.ndarray, ceiling: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's shots per run and its number of runs, whose product covers its need.

    Only a few distinct shot counts are used, since Runtime takes one per job and Aer starts once
    for each. A row may run up to ``repeats`` times, or more if it needs over ``ceiling`` shots.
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
    shot_counts = np.unique(np.minimum(np.ceil(candidates), ceiling))
    runs = np.ceil(wanted / shot_counts)
    # By (case, shot count). A run is priced at one more shot, so that ties go to fewer runs.
    costs = np.where(runs <= allowed, runs * (shot_counts + 1), np.inf) * counts[:, None]

    def best_beside(others: list[int]) -> int:
        so_far = costs[:, others].min(axis=1, initial=np.inf)
        return int(np.minimum(costs, so_far[:, None]).sum(axis=0).argmin())

    # Add shot counts greedily, and after each, choose every one anew given the others.
    chosen: list[int] = []
    while len(chosen) < _MAX_SHOT_COUNTS:
        chosen.append(best_beside(chosen))
        for _ in range(2 * len(chosen)):
            chosen = [*chosen[1:], best_beside(chosen[1:])]
        if costs[:, chosen].min(axis=1).sum() <= _ACCEPTED_OVERHEAD * (needs + 1).sum():
            break
    best = np.array(chosen)[costs[:, chosen].argmin(axis=1)]
    inverse = inverse.ravel()
    return shot_counts[best][inverse], runs[np.arange(len(cases)), best][inverse].astype(int)
