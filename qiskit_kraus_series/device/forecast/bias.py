"""The bias that a device's noise will give the worst of some observables."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...results.records import REGISTER
from ...results.rows import positions_by_value
from .bound import COHERENCE, POPULATION, Reading, trace_distances
from .dense_bias import dense_biases, is_narrow
from .observables import Column, Product, size_of
from .ranked_bias import ranked_biases
from .sources import Outline
from .sums import ColumnBiases, Sum

_MARGIN = 1.2
"""The factor on the worst bias that allows for the bindings and observables that were not
followed."""
_LEAST_EFFORT, _MOST_EFFORT, _EFFORT_PER_OP = 0.06, 0.4, 2e-5
"""The seconds to spend, which grow with the circuits as the time to transpile them does."""
_GOLDEN = (5**0.5 - 1) / 2
"""Multiples of the golden ratio spread evenly over an interval, however few are taken."""
_KNOWN_WITHIN = 0.1
"""A warning states the bias as a share of the signal only if the margins are below this part of
them."""


class Bias(NamedTuple):
    """All figures are for observables of norm 1.

    Attributes:
        worst: The largest bias of any observable at any binding.
        noise: The root of the sum of the squared biases, over observables and bindings.
        signal: The root of the sum of the squared ideal values.
        is_known: Whether every value was followed in full. Otherwise ``noise`` and ``signal`` rest
            on guesses, which can justify a warning but no figure in it.
        is_bound: Whether ``worst`` is only an upper bound, and no value was followed.
    """

    worst: float = 0.0
    noise: float = 0.0
    signal: float = 0.0
    is_known: bool = True
    is_bound: bool = False

    @property
    def share(self) -> float:
        """The rms bias over the rms value."""
        return self.noise / max(self.signal, 1e-12)

    @classmethod
    def of_all(cls, parts: Sequence[Bias]) -> Bias:
        """Combine the biases of a PUB's stages."""
        worst = max(parts, default=cls())
        return worst._replace(
            noise=math.hypot(*(own.noise for own in parts)),
            signal=math.hypot(*(own.signal for own in parts)),
            is_known=all(own.is_known for own in parts),
        )


def expected_bias(sums: Sequence[Sum], norms: np.ndarray, bindings: np.ndarray) -> Bias:
    """Forecast the bias of the observables that these sums make up.

    ``norms`` holds each observable's operator norm, and ``bindings`` the numbers of the bindings in
    the order of time.
    """
    outlines = list({source.outline: None for total in sums for source in total.used})
    if not outlines:
        return Bias()
    if not all(outline.can_be_followed for outline in outlines):
        return _bound(sums, norms)
    size = sum(len(outline.listing.ops) for outline in outlines)
    effort = min(_LEAST_EFFORT + _EFFORT_PER_OP * size, _MOST_EFFORT)
    if not all(map(is_narrow, outlines)):
        estimates = ranked_biases(sums, _spread(bindings), norms, effort)
        return _summed(estimates, norms, len(bindings), is_complete=False)
    estimates = dense_biases(sums, _spread(bindings), outlines, effort)
    followed = {own.binding for own in estimates}
    is_complete = all(own.is_followed.all() for own in estimates) and all(
        followed.issuperset(total.by_binding) for total in sums
    )
    return _summed(estimates, norms, len(bindings), is_complete)


def _spread(bindings: np.ndarray) -> list[int]:
    """Order the bindings: the last, the first, then golden-ratio strides against aliasing."""
    places = (np.arange(4 * min(len(bindings), 64)) * _GOLDEN % 1 * len(bindings)).astype(int)
    return list(dict.fromkeys(bindings[[-1, *places]].tolist()))


def _summed(
    estimates: list[ColumnBiases], norms: np.ndarray, num_bindings: int, is_complete: bool
) -> Bias:
    """Add the columns' biases up into observables, and scale the scores of those not followed.

    ``is_complete`` says that every column was followed in full at every binding.
    """
    if not any(own.is_followed.any() for own in estimates):
        return Bias(is_known=is_complete)
    estimates = [own.among_passing_shots() if own.sum.drops_shots else own for own in estimates]
    is_followed = np.concatenate([own.is_followed for own in estimates])
    sizes = np.concatenate([np.abs(own.biases) + own.bias_margins for own in estimates])[
        is_followed
    ]
    signals = np.concatenate([np.abs(own.values) + own.value_margins for own in estimates])[
        is_followed
    ]
    scores = max(np.concatenate([own.scores for own in estimates])[is_followed].sum(), 1e-300)
    # By binding: the observables' biases and values, and then the margins of the two.
    totals: dict[int, np.ndarray] = defaultdict(lambda: np.zeros((4, len(norms))))
    for own in estimates:
        bias_margins = np.where(
            own.is_followed, own.bias_margins, sizes.sum() / scores * own.scores
        )
        # Columns are followed for their noise, so the signal may well be in the others.
        unseen = np.maximum(own.value_margins, signals.sum() / scores * own.scores)
        value_margins = np.where(own.is_followed, own.value_margins, unseen)
        total, matrix = totals[own.binding], own.sum.matrix.T
        total[:2, own.sum.observables] += np.nan_to_num([own.biases, own.values]) @ matrix
        total[2:, own.sum.observables] += np.array([bias_margins, value_margins]) @ np.abs(matrix)
    biases, values, bias_margins, value_margins = (
        np.abs(np.stack(list(totals.values()), axis=1)) / norms
    )
    worst = _MARGIN * float((biases + bias_margins).max())
    seen = max(np.linalg.norm(biases), np.linalg.norm(values))
    is_known = is_complete and bool(
        np.linalg.norm(bias_margins + value_margins) <= _KNOWN_WITHIN * seen
    )
    if not is_known:
        biases, values = biases + bias_margins, values + value_margins
    # The bindings that were followed stand for all those of their stage.
    scale = math.sqrt(num_bindings / len(totals))
    noise, signal = (scale * float(np.linalg.norm(own)) for own in (biases, values))
    return Bias(worst, noise, signal, is_known)


def _bound(sums: Sequence[Sum], norms: np.ndarray) -> Bias:
    """Bound the bias of circuits that cannot be followed, by twice a trace distance."""
    # By binding: the bound on each observable's bias, and the largest value that it can take.
    totals: dict[int, np.ndarray] = defaultdict(lambda: np.zeros((2, len(norms))))
    for total in sums:
        for source, columns, entries in total.by_source():
            if total.drops_shots:
                readings = _readings_of_bits(source.outline)
                owners, sizes = np.arange(len(columns)), np.ones(len(columns))
            else:
                readings, owners, sizes = _readings_of_columns(columns, source.outline)
            moves = 2 * sizes * trace_distances(source, readings)
            by_column = [np.bincount(owners, own, len(columns)) for own in (moves, sizes)]
            by_observable = np.array(by_column) @ np.abs(total.matrix).T
            weights = np.abs(total.entries.coefficients[entries])
            for binding, at in positions_by_value(total.entries.bindings[entries]).items():
                totals[binding][:, total.observables] += weights[at].sum() * by_observable
    biases, largest = np.stack(list(totals.values()), axis=1) / norms
    # A Sampler returns bits, whose Z stays within 1 however large the weights are.
    most = 2 if sums[0].drops_shots else 1 + largest
    return Bias(float(np.minimum(biases, most).max()), is_known=False, is_bound=True)


def _readings_of_bits(outline: Outline) -> list[Reading]:
    """Return what each of the user's bits depends on with the filters, and the filters alone."""
    circuit = outline.circuit
    ours = (bit for register in circuit.cregs if register.name == REGISTER for bit in register)
    filters: Reading = dict.fromkeys(ours, POPULATION)
    return [
        *({**filters, bit: POPULATION} for bit in circuit.clbits if bit not in filters),
        filters,
    ]


def _readings_of_columns(
    columns: list[Column], outline: Outline
) -> tuple[list[Reading], np.ndarray, np.ndarray]:
    """Return one reading for each product, and arrays of their columns' numbers and their sizes."""
    bit_of = {qubit: bit for bit, qubit in outline.listing.measured.items()}

    def reading(product: Product) -> Reading:
        return {
            bit_of.get(qubit, qubit): COHERENCE if np.isin(letters, (1, 2)).any() else POPULATION
            for factor in product
            for qubit, letters in zip(factor.qubits, factor.letters.T)
            if letters.any()
        }

    products = [product for column in columns for product in column]
    owners = np.repeat(np.arange(len(columns)), [len(column) for column in columns])
    return list(map(reading, products)), owners, np.array(list(map(size_of, products)))
