"""The variance of each observable at one binding: from shots, from drawn terms, and its floor."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from ..batches import batch_scatter, noise_in_scatter
from ..records import SamplerTally
from .readings import AllReadings, Readings
from .sums import Sum, slabs


def shot_variance(sums: list[Sum], source: AllReadings, size: int) -> np.ndarray:
    """The variance from shots, with the covariance of all that is read from the same ones."""
    variance = np.zeros(size)
    for members, observables in _by_members(sums).items():
        rows = np.concatenate([member.tally.rows[member.entries] for member in members])
        readings = Readings(source, np.unique(rows))
        places = [readings.positions(member.tally.rows[member.entries]) for member in members]
        for slab in slabs(len(observables), len(readings)):
            chosen = observables[slab]
            deviations = np.zeros((len(chosen), len(readings)))
            for member, positions in zip(members, places):
                for total, own in zip(deviations, _positions_of(chosen, member.tally)):
                    # Several entries may have run as one row.
                    np.add.at(total, positions, member.deviations[own])
            variance[chosen] = _variance_of_sum(deviations, readings)
    return variance


def _by_members(sums: list[Sum]) -> dict[tuple[Sum, ...], list[int]]:
    """The observables, grouped by the sums that they are made of."""
    members_of = defaultdict(list)
    for member in sums:
        for observable in member.tally.observables.tolist():
            members_of[observable].append(member)
    groups = defaultdict(list)
    for observable, members in members_of.items():
        groups[tuple(members)].append(observable)
    return groups


def _positions_of(observables: list[int], tally: SamplerTally) -> np.ndarray:
    """Where these observables stand among the tally's."""
    order = np.argsort(tally.observables)
    return order[np.searchsorted(tally.observables, observables, sorter=order)]


def _variance_of_sum(deviations: np.ndarray, readings: Readings) -> np.ndarray:
    """From deviations by (observable, reading).

    A seeded simulator may give the n-th shot of every circuit the same random number. So the
    variance is also taken across rows, position by position, and that is used where it differs
    by more than chance.
    """
    expected_by_bin = readings.sum_by_bin(readings.spread(readings.mean(deviations**2)))
    independent = expected_by_bin.sum(axis=1)
    across = (readings.sum_by_bin(deviations) ** 2).sum(axis=1)
    chance = np.sqrt(2 * (expected_by_bin**2).sum(axis=1))
    return np.where(np.abs(across - independent) > 3 * chance, across, independent)


def sampling_variance(sums: list[Sum], binding: int, size: int) -> np.ndarray:
    """The variance from having drawn the terms."""
    by_cone = defaultdict(list)
    for member in sums:
        if member.tally.draws[binding]:
            by_cone[member.tally.cone].append(member)
    variance = np.zeros(size)
    for members in by_cone.values():
        # All the bases of a cone were run on one draw of its terms.
        first = members[0]
        observables = np.unique(np.concatenate([member.tally.observables for member in members]))
        means, noise = np.zeros((2, len(observables), len(first.entries)))
        for member in members:
            own = np.searchsorted(observables, member.tally.observables)
            means[own] += member.means
            noise[own] += member.mean_variances
        if first.tally.batches is not None:
            scatter = np.zeros(size)
            scatter[observables] = batch_scatter(first.tally, first.entries, means.T)
            for member in members:
                scatter[member.tally.observables] -= noise_in_scatter(
                    member.tally, member.entries, member.mean_variances.T
                )
            variance += np.maximum(scatter, 0)
            continue
        coefficients = first.tally.coefficients[first.entries]
        variance[observables] += first.tally.sampling_variance(
            binding, coefficients, means.T, noise.T
        )
    return variance


def floored(
    variance: np.ndarray, sums: list[Sum], flips: dict[SamplerTally, np.ndarray]
) -> np.ndarray:
    """A few counts may be far below their mean, and shots that all agree may have missed some.

    An outcome that was seen k times gives k times the variance of one count. The floor is that of
    one count at k = 0, and rises to that of ``least_counts`` at k = 1.
    """
    # What one shot can change: by another value of a bit, or as the oddest shot did.
    resolution = np.zeros(len(variance))
    for member in sums:
        changes = np.maximum(flips[member.tally][:, None], member.oddest) * member.shot_weights
        np.maximum.at(resolution, member.tally.observables, changes.max(axis=1))
    one_count = resolution**2
    least = max(member.tally.least_counts for member in sums)
    return np.maximum(variance, np.minimum(one_count + (least - 1) * variance, least * one_count))


def largest_flip(tally: SamplerTally) -> np.ndarray:
    """For each observable, a bound on what it changes by when one bit is read otherwise."""
    sizes = np.abs(tally.matrix)
    by_bit: dict[int, np.ndarray] = defaultdict(lambda: np.zeros(len(sizes)))
    for word, string in enumerate(tally.strings):
        for bit in string:
            by_bit[bit] += 2 * sizes[:, word]
    # Projectors on the same bits exclude each other: a shot leaves one and enters another.
    by_support = defaultdict(list)
    for word, projectors in enumerate(tally.projectors):
        support = frozenset(bit for bit, _ in projectors)
        by_support[support, tuple(tally.strings[word])].append(word)
    for (support, parity_bits), words in by_support.items():
        if parity_bits:
            change = 2 * sizes[:, words].max(axis=1)
        else:
            change = np.ptp(np.column_stack([tally.matrix[:, words], np.zeros(len(sizes))]), axis=1)
        for bit in support:
            by_bit[bit] += change
    return np.max([sizes.max(axis=1), *by_bit.values()], axis=0)


@dataclass(frozen=True, eq=False)
class Scatter:
    """The ``sums`` of a binding, whose shots stand in ``source``.

    ``shifts[probe, observable]`` is what other readout calibrations change. ``unexplained`` is the
    variance that neither these nor the shots show: from drawn terms, and the floor.
    """

    binding: int
    sums: list[Sum]
    source: AllReadings
    shifts: np.ndarray
    unexplained: np.ndarray

    def deviations(self) -> tuple[Readings, np.ndarray]:
        """The binding's readings, and by (observable, reading) how far a shot moves the value."""
        rows = [member.tally.rows[member.entries] for member in self.sums]
        readings = Readings(self.source, np.unique(np.concatenate(rows)))
        deviations = np.zeros((len(self.unexplained), len(readings)))
        for member, own in zip(self.sums, rows):
            # Several entries may have run as one row.
            places = np.ix_(member.tally.observables, readings.positions(own))
            np.add.at(deviations, places, member.deviations)
        return readings, deviations
