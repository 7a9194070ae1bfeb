"""A result as weighted sums of rows, and the few rows that stand for such a sum."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ...results.records import EstimatorTally, SamplerTally
from ...results.rows import positions_by_value
from .channels import Channel
from .observables import Column, bit_columns, observable_column, sampled_columns
from .sources import Source

_MOST_DRAWS = 192
_LEAST_BALANCE = 0.2
"""Signed draws that cancel further than this have no useful mean."""


class Entries(NamedTuple):
    """A row, a binding and a weight for each. With ``are_local``, draws differ site by site."""

    rows: np.ndarray
    bindings: np.ndarray
    coefficients: np.ndarray
    are_local: bool = False


class Case(NamedTuple):
    """A circuit to follow: one row of a source, or the mean of draws with these ``shares``."""

    source: Source
    rows: tuple[int, ...]
    shares: tuple[float, ...] = ()

    def channels(self) -> list[Channel]:
        noisy, values = self.source.outline.noisy, self.source.values[list(self.rows)]
        if self.shares:
            return noisy.mean_channels(values, np.array(self.shares))
        return noisy.channels(values)


class Term(NamedTuple):
    """A case with its weight in a sum. One that ``is_sampled`` stands for others too."""

    case: Case
    weight: float
    columns: list[Column]
    is_sampled: bool = False


@dataclass(frozen=True, eq=False)
class Sum:
    """``matrix[k, column]`` is a column's coefficient in the observable ``observables[k]``.

    ``read`` gives the columns of an entry, which are the same for all the rows of its source.
    """

    sources: Sequence[Source]
    entries: Entries
    observables: np.ndarray
    matrix: np.ndarray
    read: Callable[[int, Source], list[Column]]
    _columns: dict[Source, list[Column]] = field(default_factory=dict)

    @classmethod
    def of_tally(
        cls, tally: SamplerTally | EstimatorTally, sources: Sequence[Source], has_filters: bool
    ) -> Sum:
        entries = Entries(tally.rows, tally.bindings, tally.coefficients, not has_filters)
        if isinstance(tally, SamplerTally):
            return cls(sources, entries, tally.observables, tally.matrix, partial(_sampled, tally))
        matrix = np.diag(tally.scales) if tally.scales.ndim == 1 else tally.scales.T
        read = partial(_estimated, tally.columns, len(tally.scales))
        return cls(sources, entries, tally.observables, matrix, read)

    @classmethod
    def of_observables(cls, source: Source, entries: Entries) -> Sum:
        """All those of a PUB that is sent as it is."""
        assert source.observables is not None
        count = source.observables.size
        read = partial(_estimated, 0 * entries.rows, count)
        return cls([source], entries, np.arange(count), np.eye(count), read)

    @classmethod
    def of_bits(cls, sources: Sequence[Source], entries: Entries) -> Sum:
        """The Z of each bit that a Sampler returns, and the share of shots that pass."""
        count = len(bit_columns(sources[-1].outline))
        return cls(sources, entries, np.arange(count), np.eye(count), _bits)

    @cached_property
    def by_binding(self) -> dict[int, np.ndarray]:
        return positions_by_value(self.entries.bindings)

    @property
    def used(self) -> list[Source]:
        return [self.sources[number] for number in np.unique(self._source_numbers)]

    @property
    def drops_shots(self) -> bool:
        """Whether the result is made of only the shots that pass the filters."""
        return self.read is _bits

    def by_source(self) -> Iterator[tuple[Source, list[Column], np.ndarray]]:
        """Each source that is used, with its columns and the numbers of its entries."""
        for number, entries in positions_by_value(self._source_numbers).items():
            source = self.sources[number]
            yield source, self._columns_of(entries[0], source), entries

    @cached_property
    def _source_numbers(self) -> np.ndarray:
        """By entry."""
        firsts = [source.first_row for source in self.sources]
        return np.searchsorted(firsts, self.entries.rows, side="right") - 1

    def terms(self, binding: int, most: int) -> list[Term]:
        """The sum at a binding, in about ``most`` cases at most."""
        entries = self.by_binding.get(binding, np.zeros(0, dtype=int))
        entries = entries[self.entries.coefficients[entries] != 0]
        if self.entries.are_local and (means := self._means(entries)):
            return means
        weights = self.entries.coefficients[entries]
        terms = []
        for index, weight, is_sampled in _sample(weights, most):
            entry = entries[index]
            source = self.sources[self._source_numbers[entry]]
            case = Case(source, (int(self.entries.rows[entry]) - source.first_row,))
            terms.append(Term(case, weight, self._columns_of(entry, source), is_sampled))
        return terms

    def _means(self, entries: np.ndarray) -> list[Term]:
        """One term for all the draws of each template; none if there are other entries."""
        terms = []
        for number, at in positions_by_value(self._source_numbers[entries]).items():
            source, own = self.sources[number], entries[at]
            weights = self.entries.coefficients[own]
            shares = weights[:_MOST_DRAWS]
            if not source.is_drawn or abs(shares.sum()) < _LEAST_BALANCE * np.abs(shares).sum():
                return []
            rows = self.entries.rows[own[:_MOST_DRAWS]] - source.first_row
            case = Case(source, tuple(rows.tolist()), tuple(shares.tolist()))
            terms.append(Term(case, weights.sum(), self._columns_of(own[0], source)))
        return terms

    def _columns_of(self, entry: int, source: Source) -> list[Column]:
        if source not in self._columns:
            self._columns[source] = self.read(entry, source)
        return self._columns[source]


def add_up(terms: Sequence[Term], values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sums of ``values[term, ..., ideal or noisy]``, and two errors from sampling the terms.

    The first is the error of the ideal sum, and the second is the error of the bias.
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
    """The heavy entries as they are, and of the others some at even steps of their weight."""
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
