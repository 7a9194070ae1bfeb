"""The variance of each observable at one binding: from shots, from sampled terms, and its floor."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..records import SamplerTally
from .readings import AllReadings, Readings
from .sums import TallySum, chunks


def shot_variance(sums: list[TallySum], source: AllReadings, size: int) -> np.ndarray:
    """Return each observable's shot noise, with the covariance of sums that share shots."""
    variance = np.zeros(size)
    for members, observables in _observables_by_sums(sums).items():
        readings = _readings_of(members, source)
        for chunk in chunks(len(observables), len(readings)):
            chosen = np.array(observables[chunk])
            variance[chosen] = _variance_of_sum(_deviations(members, readings, chosen), readings)
    return variance


def _observables_by_sums(sums: list[TallySum]) -> dict[tuple[TallySum, ...], list[int]]:
    """Group the observables by the set of sums that contribute to them."""
    members_of = defaultdict(list)
    for member in sums:
        for observable in member.tally.observables.tolist():
            members_of[observable].append(member)
    groups = defaultdict(list)
    for observable, members in members_of.items():
        groups[tuple(members)].append(observable)
    return groups


def _readings_of(sums: Sequence[TallySum], source: AllReadings) -> Readings:
    """Return the readings of all rows that these sums use, each row once and in ascending order."""
    rows = np.concatenate([member.tally.rows[member.entries] for member in sums])
    return Readings(source, np.unique(rows))


def _deviations(
    sums: Sequence[TallySum], readings: Readings, observables: np.ndarray
) -> np.ndarray:
    """Return how far a shot moves each of the given observables, by (observable, reading)."""
    deviations = np.zeros((len(observables), len(readings)))
    for member in sums:
        positions = readings.positions(member.tally.rows[member.entries])
        _, given, own = np.intersect1d(observables, member.tally.observables, return_indices=True)
        for total, part in zip(given, own):
            # Several entries may have run as one row.
            np.add.at(deviations[total], positions, member.deviations[part])
    return deviations


def with_seed_correlations(
    independent: np.ndarray, by_position: np.ndarray, uncertainty: np.ndarray
) -> np.ndarray:
    """Choose between two estimates of a variance, element by element.

    A seeded simulator may give the n-th shot of every circuit the same random number, which
    correlates the rows. The estimate ``by_position`` adds up the n-th shots of all rows first, and
    so includes that correlation, but it is noisier. It is used where it differs from the estimate
    for ``independent`` rows by more than three times its own standard error, ``uncertainty``.
    """
    return np.where(np.abs(by_position - independent) > 3 * uncertainty, by_position, independent)


def _variance_of_sum(deviations: np.ndarray, readings: Readings) -> np.ndarray:
    """Return each observable's variance, given the deviations by (observable, reading)."""
    expected_by_bin = readings.sum_by_bin(readings.per_reading(readings.mean(deviations**2)))
    independent = expected_by_bin.sum(axis=1)
    by_position = (readings.sum_by_bin(deviations) ** 2).sum(axis=1)
    uncertainty = np.sqrt(2 * (expected_by_bin**2).sum(axis=1))
    return with_seed_correlations(independent, by_position, uncertainty)


def sampling_variance(sums: list[TallySum], binding: int, size: int) -> np.ndarray:
    """Return the variance that sampling the terms at random adds to each observable."""
    by_cone = defaultdict(list)
    for member in sums:
        if member.tally.draws[binding]:
            by_cone[member.tally.cone].append(member)
    variance = np.zeros(size)
    for members in by_cone.values():
        # All measurement bases of a light cone ran on the same sample of its terms.
        first = members[0]
        observables = np.unique(np.concatenate([member.tally.observables for member in members]))
        means, noise = np.zeros((2, len(observables), len(first.entries)))
        for member in members:
            own = np.searchsorted(observables, member.tally.observables)
            means[own] += member.means
            noise[own] += member.mean_variances
        if first.tally.batches is not None:
            scatter = np.zeros(size)
            scatter[observables] = first.tally.batch_variance(first.entries, means.T)
            for member in members:
                scatter[member.tally.observables] -= member.tally.shot_noise_in_batches(
                    member.entries, member.mean_variances.T
                )
            variance += np.maximum(scatter, 0)
            continue
        coefficients = first.tally.coefficients[first.entries]
        variance[observables] += first.tally.sampling_variance(
            binding, coefficients, means.T, noise.T
        )
    return variance


def with_variance_floor(
    variance: np.ndarray, sums: list[TallySum], flips: dict[SamplerTally, np.ndarray]
) -> np.ndarray:
    """Raise each observable's variance where rare outcomes make its estimate too small.

    A few counts may be far below their mean, and shots that all agree may have missed an outcome.
    An outcome that was seen k times gives k times the variance of one count. The floor is the
    variance of one count at k = 0, and rises to that of ``least_counts`` counts at k = 1.
    """
    # The most that one shot can change a value: by a flipped bit, or as the furthest outlier did.
    resolution = np.zeros(len(variance))
    for member in sums:
        changes = (
            np.maximum(flips[member.tally][:, None], member.largest_outliers) * member.shot_weights
        )
        np.maximum.at(resolution, member.tally.observables, changes.max(axis=1))
    one_count = resolution**2
    least = max(member.tally.least_counts for member in sums)
    return np.maximum(variance, np.minimum(one_count + (least - 1) * variance, least * one_count))


def largest_flip(tally: SamplerTally) -> np.ndarray:
    """Return, for each observable, a bound on its change when one bit of a shot is flipped."""
    sizes = np.abs(tally.matrix)
    by_bit: dict[int, np.ndarray] = defaultdict(lambda: np.zeros(len(sizes)))
    for number, string in enumerate(tally.strings):
        for bit in string:
            by_bit[bit] += 2 * sizes[:, number]
    # Projectors on the same bits exclude each other: a shot leaves one and enters another.
    by_support = defaultdict(list)
    for number, projectors in enumerate(tally.projectors):
        support = frozenset(bit for bit, _ in projectors)
        by_support[support, tuple(tally.strings[number])].append(number)
    for (support, parity_bits), numbers in by_support.items():
        if parity_bits:
            change = 2 * sizes[:, numbers].max(axis=1)
        else:
            change = np.ptp(
                np.column_stack([tally.matrix[:, numbers], np.zeros(len(sizes))]), axis=1
            )
        for bit in support:
            by_bit[bit] += change
    return np.max([sizes.max(axis=1), *by_bit.values()], axis=0)


@dataclass(frozen=True, eq=False)
class BindingErrors:
    """The sources of one binding's error, from which its correlation with other bindings follows.

    Attributes:
        binding: The binding's number in its stage.
        sums: The sum of each tally at this binding.
        source: The shots of the whole stage.
        calibration_shifts: By (perturbation, observable), the change under a perturbed readout
            calibration.
        unexplained: The rest of each observable's variance, from sampled terms and the floor.
    """

    binding: int
    sums: list[TallySum]
    source: AllReadings
    calibration_shifts: np.ndarray
    unexplained: np.ndarray

    def deviations(self) -> tuple[Readings, np.ndarray]:
        """Return the binding's readings, and each shot's deviation by (observable, reading)."""
        readings = _readings_of(self.sums, self.source)
        return readings, _deviations(self.sums, readings, np.arange(len(self.unexplained)))
