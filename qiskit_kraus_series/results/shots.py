"""Expectation values and their variances from shots, filtered one by one."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import chdtrc

from .lookup import Results, check_trace
from .readout import Readout
from .records import SamplerTally
from .rows import positions_by_value

_SIGNS = np.array([1.0, -1.0])
_CHANCE = 14
"""The square of a deviation, in standard errors, that chance passes once in 5000 times."""
_BINS = 1024
"""Shots are binned by their position in a run, modulo this, to see if runs share their draws."""


class _Shots(NamedTuple):
    """A row's distinct readings, their counts, and the reading and bin of every shot."""

    bits: np.ndarray
    counts: np.ndarray
    readings: np.ndarray
    bins: np.ndarray
    qubits: np.ndarray | None


class _Sum(NamedTuple):
    """A tally at one binding: its value, and for each entry the value of every reading.

    If the trace was checked against 1, ``miss`` is their difference in standard errors.
    """

    tally: SamplerTally
    entries: np.ndarray
    value: np.ndarray
    by_reading: list[np.ndarray]
    miss: float | None = None


def combine_shots(
    tallies: list[SamplerTally], results: Results, shape: tuple[int, int], readout: Readout | None
) -> tuple[np.ndarray, np.ndarray]:
    """Values and standard errors by (binding, observable)."""
    by_binding = defaultdict(list)
    for tally in tallies:
        for binding, entries in positions_by_value(tally.bindings).items():
            by_binding[binding].append((tally, entries))
    perturbed = readout.perturbed() if readout else []
    values, variances = np.zeros((2, *shape))
    read: dict[int, _Shots] = {}
    misses: list[float] = []
    for binding, members in by_binding.items():
        # Only the rows of one binding are unpacked at a time.
        rows = {row for tally, entries in members for row in tally.rows[entries].tolist()}
        read = {row: read.get(row) or _read(results, row) for row in rows}
        shots = read.__getitem__
        sums = [_sum(tally, entries, shots, readout) for tally, entries in members]
        for found in sums:
            values[binding, found.tally.observables] += found.value
        misses += [found.miss for found in sums if found.miss is not None]
        variances[binding] = _shot_variance(sums, shots, shape[1])
        variances[binding] += _sampling_variance(sums, shots, shape[1], binding)
        variances[binding] = _floored(variances[binding], sums, shots)
        for other in perturbed:
            shift = -values[binding]
            for tally, entries in members:
                shift[tally.observables] += _sum(tally, entries, shots, other).value
            variances[binding] += shift**2 / len(perturbed)
    if misses and chdtrc(len(misses), np.square(misses).sum()) < chdtrc(1, _CHANCE):
        # Noise that hides in the scatter of each trace shows in all of them together.
        return combine_shots([replace(t, control=False) for t in tallies], results, shape, readout)
    return values, np.sqrt(variances)


def _read(results: Results, row: int) -> _Shots:
    runs = results.shots(row)
    packed = np.ascontiguousarray(np.concatenate([run.array for run in runs]))
    keys = packed[:, 0] if packed.shape[1] == 1 else packed.view(f"V{packed.shape[1]}")[:, 0]
    _, first, readings, counts = np.unique(keys, True, True, True)
    bits = np.unpackbits(packed[first, ::-1], axis=1, count=runs[0].num_bits, bitorder="little")
    bins = np.concatenate([np.arange(run.num_shots) % _BINS for run in runs])
    return _Shots(bits, counts, readings, bins, results.read_qubits(row))


def _evaluate(
    tally: SamplerTally, entry: int, shots: _Shots, readout: Readout | None
) -> np.ndarray:
    """Each observable and then the identity, filtered, for every reading of an entry's row."""
    bits = shots.bits
    inverses = np.broadcast_to(np.eye(2), (bits.shape[1], 2, 2))
    if readout is not None and shots.qubits is not None:
        inverses = readout.inverses(shots.qubits)
    # For each string and then the identity: its factor on each bit, by the bit's value.
    factors = [dict.fromkeys(string, _SIGNS) for string in [*tally.strings, []]]
    for own, projectors in zip(factors, tally.projectors):
        own.update({bit: np.eye(2)[value] for bit, value in projectors})
    passing = inverses[tally.filters, bits[:, tally.filters], 0].prod(axis=1)
    values = np.tile(passing, (len(factors), 1))
    for block, number in zip(tally.blocks, tally.table_of[entry]):
        table = tally.tables[number]
        outcomes = np.where(table < 0, -1 - table, table)
        signs = np.tile(1.0 * ((table >= 0) | (not tally.discard)), (len(factors), 1))
        for k, bit in enumerate(block):
            signs *= np.array([own.pop(bit, np.ones(2)) for own in factors])[:, outcomes >> k & 1]
        for k, bit in enumerate(block if readout else ()):
            signs = (inverses[bit] @ signs.reshape(-1, 2, 1 << k)).reshape(len(factors), -1)
        values *= signs[:, bits[:, block] @ (1 << np.arange(len(block)))]
    for row, own in zip(values, factors):
        if own:
            tables = inverses[list(own)] @ np.array(list(own.values()))[..., None]
            row *= tables[np.arange(len(own)), bits[:, list(own)], 0].prod(axis=1)
    return np.vstack([tally.matrix @ values[:-1], values[-1]])


def _sum(
    tally: SamplerTally,
    entries: np.ndarray,
    shots: Callable[[int], _Shots],
    readout: Readout | None,
) -> _Sum:
    tables, (total, covariance) = [], np.zeros((2, len(tally.observables) + 1))
    for entry in entries:
        row, weight = shots(tally.rows[entry]), tally.coefficients[entry]
        tables.append(_evaluate(tally, entry, row, readout))
        shares = row.counts / row.counts.sum()
        means = tables[-1] @ shares
        total += weight * means
        covariance += (
            weight**2 / row.counts.sum() * (tables[-1] @ ((tables[-1][-1] - means[-1]) * shares))
        )
    if not tally.renormalize:
        # The trace is 1, so whatever share of an error goes with the trace's can be taken out.
        slopes, miss = np.zeros(len(tally.observables)), None
        if tally.control and tally.filters and covariance[-1] > 1e-30:
            miss = (total[-1] - 1) / np.sqrt(covariance[-1])
            # A trace that misses 1 by more than chance shows noise, which this would only move.
            slopes = covariance[:-1] / covariance[-1] * (miss**2 < _CHANCE)
        residuals = [table[:-1] - np.outer(slopes, table[-1]) for table in tables]
        return _Sum(tally, entries, total[:-1] - slopes * (total[-1] - 1), residuals, miss)
    check_trace(total[-1])
    value = total[:-1] / total[-1]
    # To first order, a ratio scatters as these residuals do.
    residuals = [(table[:-1] - np.outer(value, table[-1])) / total[-1] for table in tables]
    return _Sum(tally, entries, value, residuals)


def _shot_variance(sums: list[_Sum], shots: Callable[[int], _Shots], size: int) -> np.ndarray:
    """The variance from shots, with the covariance of everything that is read from the same ones.

    A seeded simulator may give the n-th shot of every circuit the same random number. So the
    variance is also taken across rows, position by position, and that is used where it differs
    by more than chance.
    """
    by_row = defaultdict(list)
    for tally, entries, _, tables, _ in sums:
        for entry, table in zip(entries, tables):
            by_row[tally.rows[entry]].append((tally.observables, tally.coefficients[entry] * table))
    expected, binned = np.zeros((2, size, _BINS))
    for number, parts in by_row.items():
        row = shots(number)
        count = len(row.readings)
        observables, slots = np.unique(np.concatenate([o for o, _ in parts]), return_inverse=True)
        table = np.zeros((len(observables), len(row.counts)))
        np.add.at(table, slots, np.concatenate([values for _, values in parts]))
        table = (table - table @ row.counts[:, None] / count) / np.sqrt(count * max(count - 1, 1))
        shares = np.bincount(row.bins) / count
        expected[observables, : len(shares)] += np.outer(table**2 @ row.counts, shares)
        tally_by_bin = sparse.coo_array((np.ones(count), (row.bins, row.readings)))
        binned[observables, : len(shares)] += (tally_by_bin @ table.T).T
    independent, across = expected.sum(axis=1), (binned**2).sum(axis=1)
    chance = np.sqrt(2 * (expected**2).sum(axis=1))
    return np.where(np.abs(across - independent) > 3 * chance, across, independent)


def _floored(variance: np.ndarray, sums: list[_Sum], shots: Callable[[int], _Shots]) -> np.ndarray:
    """A few counts may be far below their mean, and shots that all agree may have missed some.

    An outcome that was seen k times gives k times the variance of one count. The floor is that of
    one count at k = 0, and rises to that of ``least_counts`` at k = 1.
    """
    one = _resolution(sums, shots, len(variance)) ** 2
    least = max(found.tally.least_counts for found in sums)
    return np.maximum(variance, np.minimum(one + (least - 1) * variance, least * one))


def _resolution(sums: list[_Sum], shots: Callable[[int], _Shots], size: int) -> np.ndarray:
    """What one shot can change: by another value of a bit, or as the oddest shot did."""
    steps = np.zeros(size)
    for tally, entries, _, tables, _ in sums:
        flip = _largest_flip(tally)
        for entry, table in zip(entries, tables):
            counts = shots(tally.rows[entry]).counts
            oddest = np.abs(table - table @ counts[:, None] / counts.sum()).max(axis=1)
            step = abs(tally.coefficients[entry]) / counts.sum() * np.maximum(flip, oddest)
            steps[tally.observables] = np.maximum(steps[tally.observables], step)
    return steps


def _largest_flip(tally: SamplerTally) -> np.ndarray:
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
    for (support, parity), words in by_support.items():
        own = tally.matrix[:, words]
        span = np.ptp(np.column_stack([own, np.zeros(len(own))]), axis=1)
        for bit in support:
            by_bit[bit] += 2 * sizes[:, words].max(axis=1) if parity else span
    return np.max([sizes.max(axis=1), *by_bit.values()], axis=0)


def _sampling_variance(
    sums: list[_Sum], shots: Callable[[int], _Shots], size: int, binding: int
) -> np.ndarray:
    by_cone = defaultdict(list)
    for found in sums:
        if found.tally.draws[binding]:
            by_cone[found.tally.cone].append(found)
    variance = np.zeros(size)
    for members in by_cone.values():
        # All the bases of a cone were run on one draw of its terms.
        means, noise = np.zeros((2, len(members[0].entries), size))
        for tally, entries, _, tables, _ in members:
            for k, (entry, table) in enumerate(zip(entries, tables)):
                counts = shots(tally.rows[entry]).counts
                mean = table @ counts / counts.sum()
                means[k, tally.observables] += mean
                noise[k, tally.observables] += (table**2 @ counts / counts.sum() - mean**2) / max(
                    counts.sum() - 1, 1
                )
        variance += tally.sampling_variance(binding, tally.coefficients[entries], means, noise)
    return variance
