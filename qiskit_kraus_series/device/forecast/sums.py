"""A result as a weighted sum of rows, the few rows that stand for it, and the biases found."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ...results.records import EstimatorTally, SamplerTally
from ...results.rows import positions_by_value
from .channels import Channel
from .observables import Column, bit_columns, observable_column, sampled_columns
from .sources import Source

FEWEST_BINDINGS = 5
"""Fewer bindings might all fall where an oscillating value, and so its bias, passes through
zero."""
TYPICAL_VALUE = 0.25
"""The size that is assumed of a value that was not computed, for an observable of norm 1."""
_MOST_SAMPLES = 192
"""The most samples of the jumps that are averaged into one circuit."""
_LEAST_BALANCE = 0.2
"""Signed samples whose sum is a smaller share of their sizes have no useful mean."""


class SumEntries(NamedTuple):
    """The terms of a sum, as arrays of their rows, bindings and coefficients.

    With ``are_local``, jumps are sampled independently on each site, so samples can be averaged.
    """

    rows: np.ndarray
    bindings: np.ndarray
    coefficients: np.ndarray
    are_local: bool = False


class CircuitCase(NamedTuple):
    """A circuit to follow: rows of a source, or with ``shares`` their weighted mean."""

    source: Source
    rows: tuple[int, ...]
    shares: tuple[float, ...] = ()

    def channels(self) -> list[Channel]:
        noisy, values = self.source.outline.noisy, self.source.values[list(self.rows)]
        if self.shares:
            return noisy.mean_channels(values, np.array(self.shares))
        return noisy.channels(values)


class WeightedCase(NamedTuple):
    """A case with its weight in a sum, and its columns. A sampled one stands for others too."""

    case: CircuitCase
    weight: float
    columns: list[Column]
    is_sampled: bool = False


@dataclass(frozen=True, eq=False)
class Sum:
    """Some observables of a result, as weighted sums over rows and columns.

    Attributes:
        sources: The circuits, in the order of their rows.
        entries: The weight of each row at each binding.
        observables: The numbers of the observables in the result.
        matrix: By (observable, column), the column's coefficient.
        read: Gives the columns of an entry, which are the same for all rows of its source.
    """

    sources: Sequence[Source]
    entries: SumEntries
    observables: np.ndarray
    matrix: np.ndarray
    read: Callable[[int, Source], list[Column]]
    _columns: dict[Source, list[Column]] = field(default_factory=dict)

    @classmethod
    def of_tally(
        cls, tally: SamplerTally | EstimatorTally, sources: Sequence[Source], has_filters: bool
    ) -> Sum:
        """Return the sum that a tally will compute from the primitive's results."""
        entries = SumEntries(tally.rows, tally.bindings, tally.coefficients, not has_filters)
        if isinstance(tally, SamplerTally):
            return cls(sources, entries, tally.observables, tally.matrix, partial(_sampled, tally))
        matrix = np.diag(tally.scales) if tally.scales.ndim == 1 else tally.scales.T
        read = partial(_estimated, tally.columns, len(tally.scales))
        return cls(sources, entries, tally.observables, matrix, read)

    @classmethod
    def of_observables(cls, source: Source, entries: SumEntries) -> Sum:
        """Return the sum for all observables of a PUB that is sent unchanged."""
        assert source.observables is not None
        count = source.observables.size
        read = partial(_estimated, 0 * entries.rows, count)
        return cls([source], entries, np.arange(count), np.eye(count), read)

    @classmethod
    def of_bits(cls, sources: Sequence[Source], entries: SumEntries) -> Sum:
        """Return the sum for the Z of each bit that a Sampler gives, and the share that passes."""
        count = len(bit_columns(sources[-1].outline))
        return cls(sources, entries, np.arange(count), np.eye(count), _bits)

    @cached_property
    def by_binding(self) -> dict[int, np.ndarray]:
        """The numbers of the entries at each binding."""
        return positions_by_value(self.entries.bindings)

    @property
    def used(self) -> list[Source]:
        """The sources that have an entry."""
        return [self.sources[number] for number in np.unique(self._source_numbers)]

    @property
    def drops_shots(self) -> bool:
        """Whether the result is made of only the shots that pass the filters."""
        return self.read is _bits

    def by_source(self) -> Iterator[tuple[Source, list[Column], np.ndarray]]:
        """Yield each source that is used, with its columns and the numbers of its entries."""
        for number, entries in positions_by_value(self._source_numbers).items():
            source = self.sources[number]
            yield source, self._columns_of(entries[0], source), entries

    @cached_property
    def _source_numbers(self) -> np.ndarray:
        """The number of each entry's source."""
        firsts = [source.first_row for source in self.sources]
        return np.searchsorted(firsts, self.entries.rows, side="right") - 1

    def terms(self, binding: int, most: int) -> list[WeightedCase]:
        """Return about ``most`` weighted cases at most, which stand for the sum at a binding."""
        entries = self.by_binding.get(binding, np.zeros(0, dtype=int))
        entries = entries[self.entries.coefficients[entries] != 0]
        if self.entries.are_local and (means := self._means(entries)):
            return means
        weights = self.entries.coefficients[entries]
        terms = []
        for index, weight, is_sampled in _sample(weights, most):
            entry = entries[index]
            source = self.sources[self._source_numbers[entry]]
            case = CircuitCase(source, (int(self.entries.rows[entry]) - source.first_row,))
            terms.append(WeightedCase(case, weight, self._columns_of(entry, source), is_sampled))
        return terms

    def _means(self, entries: np.ndarray) -> list[WeightedCase]:
        """Return one averaged case for each source, or none unless all hold samples of jumps."""
        terms = []
        for number, at in positions_by_value(self._source_numbers[entries]).items():
            source, own = self.sources[number], entries[at]
            weights = self.entries.coefficients[own]
            shares = weights[:_MOST_SAMPLES]
            if not source.is_drawn or abs(shares.sum()) < _LEAST_BALANCE * np.abs(shares).sum():
                return []
            rows = self.entries.rows[own[:_MOST_SAMPLES]] - source.first_row
            case = CircuitCase(source, tuple(rows.tolist()), tuple(shares.tolist()))
            terms.append(WeightedCase(case, weights.sum(), self._columns_of(own[0], source)))
        return terms

    def _columns_of(self, entry: int, source: Source) -> list[Column]:
        if source not in self._columns:
            self._columns[source] = self.read(entry, source)
        return self._columns[source]


@dataclass(frozen=True, eq=False)
class ColumnBiases:
    """What noise does to the columns of a sum at one binding, filled in as far as effort allows.

    Attributes:
        sum: The sum.
        binding: The binding's number. The other attributes are arrays by column.
        scores: A cheap guess at the bias, up to a factor that the followed columns will show.
        values: The ideal value, as far as it was computed.
        value_margins: What the ideal value may be larger by; all of it for a column not followed.
        biases: The noisy value less the ideal one; NaN for a column that was not followed.
        bias_margins: What the bias may be larger by.
    """

    sum: Sum
    binding: int
    scores: np.ndarray
    values: np.ndarray
    value_margins: np.ndarray
    biases: np.ndarray
    bias_margins: np.ndarray

    @classmethod
    def blank(cls, total: Sum, binding: int) -> ColumnBiases:
        """Return the record of a sum of which no column has been followed yet."""
        count = total.matrix.shape[1]
        (values, bias_margins), value_margins = np.zeros((2, count)), np.full(count, TYPICAL_VALUE)
        return cls(
            total,
            binding,
            np.ones(count),
            values,
            value_margins,
            np.full(count, np.nan),
            bias_margins,
        )

    @property
    def is_followed(self) -> np.ndarray:
        return ~np.isnan(self.biases)

    def among_passing_shots(self) -> ColumnBiases:
        """Renormalize by the last column, the share of a Sampler's shots that pass the filters."""
        ideal, change = self.values[-1], self.biases[-1]
        if not self.is_followed[-1] or min(ideal, ideal + change) <= 0:
            return self
        values = self.values / ideal
        biases = (self.values + self.biases) / (ideal + change) - values
        values[-1] = 0
        return replace(self, values=values, biases=biases)


def add_up(
    terms: Sequence[WeightedCase], values: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the weighted sum of ``values[term, ..., ideal or noisy]``, and two standard errors.

    They come from sampling the terms, and belong to the ideal sum and to the bias.
    """
    weighted = np.einsum("t,t...->t...", [term.weight for term in terms], values)
    sampled = weighted[[term.is_sampled for term in terms]]
    sampled[..., 1] -= sampled[..., 0]
    if len(sampled) < 2:
        errors = np.abs(sampled).sum(axis=0)
    else:
        errors = len(sampled) ** 0.5 * sampled.std(axis=0, ddof=1)
    return weighted.sum(axis=0), errors[..., 0], errors[..., 1]


def _sample(weights: np.ndarray, most: int) -> list[tuple[int, float, bool]]:
    """Choose ``most`` entries: the heavy ones as they are, and the rest by systematic sampling.

    Returns each one's index, its new weight, and whether it was sampled.
    """
    sizes = np.abs(weights)
    order, taken = np.argsort(-sizes, kind="stable"), 0
    rests = np.cumsum(sizes[order][::-1])[::-1]
    if len(weights) <= most:
        taken = len(weights)
    while (
        taken < min(most - 3, len(weights)) and sizes[order[taken]] * (most - taken) >= rests[taken]
    ):
        taken += 1
    found = [(int(index), float(weights[index]), False) for index in order[:taken]]
    if taken < len(weights):
        light, count = order[taken:], most - taken
        step = rests[taken] / count
        picks = light[np.searchsorted(np.cumsum(sizes[light]), (np.arange(count) + 0.5) * step)]
        found += [(int(index), float(np.sign(weights[index]) * step), True) for index in picks]
    return found


def _sampled(tally: SamplerTally, entry: int, source: Source) -> list[Column]:
    return sampled_columns(tally, entry, source.outline)


def _estimated(starts: np.ndarray, count: int, entry: int, source: Source) -> list[Column]:
    assert source.observables is not None
    array = source.observables.sparse_observables_array().ravel()
    return [observable_column(own) for own in array[starts[entry] : starts[entry] + count]]


def _bits(entry: int, source: Source) -> list[Column]:
    return bit_columns(source.outline)
