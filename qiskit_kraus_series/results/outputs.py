"""Weighted sums of a PUB's bindings, with error bars that include the bindings' correlations.

Interpolated curves, spectra and gradients are such sums, called *outputs*. Bindings can share rows,
a readout calibration and, under a seed, their random numbers. A *place* is the index of one value
in the PUB's flattened result, before the weights are applied.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..signed_sums import Kronecker, Weights, magnification
from .lookup import Results
from .records import Expectations, Outputs, Stage
from .rows import positions_by_value, row_batches
from .shots.readings import POSITION_BINS
from .shots.variance import BindingErrors, with_seed_correlations

_MAX_ELEMENTS = 2**24
"""The most array elements (128 MB) kept for each kind of error. Beyond, a looser bound is used."""
_MIN_BINS = 32
"""A variance estimated from 32 bins is uncertain by √(2/32) = 25%, and by more from fewer."""


def to_record(weights: Weights, binding_shape: tuple[int, ...]) -> Outputs:
    """Return weights by (output, binding) in the form in which a plan stores them."""
    if isinstance(weights, np.ndarray):
        return Outputs(list(binding_shape), weights)
    if isinstance(weights, Kronecker):
        return Outputs(list(binding_shape), weights.inner, outer=weights.outer)
    return Outputs(list(binding_shape), weights.data, weights.indices, weights.indptr)


def weights_of(outputs: Outputs) -> Weights:
    """Return the stored weights as a matrix by (output, binding)."""
    if outputs.outer is not None:
        return Kronecker(outputs.outer, outputs.weights)
    if outputs.starts is None:
        return outputs.weights
    shape = len(outputs.starts) - 1, math.prod(outputs.binding_shape)
    matrix = sparse.csr_array((outputs.weights, outputs.columns, outputs.starts), shape)
    matrix.check_format()
    return matrix


def magnification_of(outputs: Outputs | None) -> float:
    """Return the largest factor by which the weights can magnify a bias of the bindings."""
    return 1.0 if outputs is None else magnification(weights_of(outputs))


def squared_norms(weights: Weights, vectors: np.ndarray | sparse.csr_array) -> np.ndarray:
    """Return the squared norm of each row of ``weights @ vectors``, without storing the product."""
    if isinstance(weights, Kronecker):
        norms = np.zeros(weights.shape[0])
        for columns in row_batches(vectors.shape[1], weights.shape[0]):
            chunk = vectors[:, columns]
            sums = weights @ (chunk if isinstance(chunk, np.ndarray) else chunk.toarray())
            norms += np.einsum("ij,ij->i", sums, sums)
        return norms
    if isinstance(weights, np.ndarray) and weights.shape[1] <= min(len(weights), vectors.shape[1]):
        gram = vectors @ vectors.T
        gram = gram if isinstance(gram, np.ndarray) else gram.toarray()
        return np.maximum(np.einsum("ij,ij->i", weights @ gram, weights), 0)
    chunks = (weights[rows] for rows in row_batches(weights.shape[0], vectors.shape[1]))
    return np.concatenate([((chunk @ vectors) ** 2).sum(axis=1) for chunk in chunks])


class ErrorBudget:
    """The statistical error at each place, split by how it correlates with that of other places.

    The parts add up as variances.

    Attributes:
        unshared: The variance from shots that no other binding uses.
        calibration_shifts: By (place, perturbation), the change under a perturbed readout
            calibration.
        binned: By (place, bin), the error from the shots at those positions in their runs.
        bins_filled: The number of bins that hold shots, by place.
        unexplained: The variance of which nothing more is known. It may be correlated in any way
            between places that have the same number in ``groups``.
    """

    def __init__(self, recipe: Expectations, results: Results) -> None:
        size = math.prod(recipe.shape)
        self._results = results
        self.unshared, self.unexplained = np.zeros((2, size))
        self.groups = np.zeros(size, dtype=int)
        self.calibration_shifts = np.zeros((size, 0))
        may_share_seed = not recipe.independent and any(stage.shots for stage in recipe.parts)
        bins = 2 ** int(math.log2(np.clip(_MAX_ELEMENTS / max(size, 1), _MIN_BINS, POSITION_BINS)))
        self.binned = np.zeros((size, bins if may_share_seed else 0), dtype=np.float32)
        self.bins_filled = np.full(size, bins)
        # The sparse entries of the matrix that ``shared`` returns: (places, sources, sizes).
        self._shared: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        self._sources = 0

    def recorder(self, stage: Stage) -> Callable[[BindingErrors], None]:
        """Return the callback with which ``combine_shots`` reports the errors of this stage."""
        rows, bindings = _entries(stage)
        pairs = np.unique(np.column_stack([rows, bindings]), axis=0)
        distinct, users = np.unique(pairs[:, 0], return_counts=True)
        shared_rows = distinct[users > 1]
        sizes = [sum(map(len, self._results.packed_shots(row))) for row in shared_rows.tolist()]
        # Each shot of a shared row has a number, and a reading takes that of its first.
        firsts = self._sources + np.cumsum([0, *sizes])
        self._sources = int(firsts[-1])
        positions = positions_by_value(stage.bindings)
        return partial(self._record_shots, stage, positions, shared_rows, firsts)

    def _record_shots(
        self,
        stage: Stage,
        positions: dict[int, np.ndarray],
        shared_rows: np.ndarray,
        firsts: np.ndarray,
        binding_errors: BindingErrors,
    ) -> None:
        """Sort the errors of one binding into the parts of the budget."""
        at = positions[binding_errors.binding]
        places, observables = stage.places[at], stage.observables[at]
        readings, deviations = binding_errors.deviations()
        deviations = deviations[observables]
        errors = deviations * np.sqrt(readings.shares * readings.per_reading(readings.shots))
        row_of = readings.per_reading(readings.rows)
        is_shared = np.isin(row_of, shared_rows)
        self.unshared[places] = (errors[:, ~is_shared] ** 2).sum(axis=1)
        self.unexplained[places] = np.maximum(binding_errors.unexplained[observables], 0)
        if self._has_room(len(places) * is_shared.sum()):
            within_row = np.arange(len(row_of)) - np.searchsorted(row_of, row_of)
            sources = firsts[np.searchsorted(shared_rows, row_of)] + within_row
            self._share(places, sources[is_shared], errors[:, is_shared])
        else:
            self.unexplained[places] += (errors[:, is_shared] ** 2).sum(axis=1)
        shifts = binding_errors.calibration_shifts
        if self.calibration_shifts.shape[1] < len(shifts):
            self.calibration_shifts = np.zeros((len(self.unshared), len(shifts)))
        self.calibration_shifts[places, : len(shifts)] = shifts[:, observables].T
        if bins := self.binned.shape[1]:
            binned = readings.sum_by_bin(deviations).reshape(len(places), -1, bins).sum(axis=1)
            self.binned[places] = binned
            self.bins_filled[places] = np.where(binned.any(axis=1), (binned != 0).sum(axis=1), bins)

    def record_estimates(self, stage: Stage, stds: np.ndarray, independent: bool) -> None:
        """Record the standard errors, by place, of a stage that ran on an Estimator.

        An Estimator reports no covariances, so only the errors of shared rows can cancel.
        """
        self.unexplained[stage.places] = stds[stage.places] ** 2
        rows = np.concatenate([np.unique(tally.rows) for tally in stage.estimates])
        entries = sum(len(tally.rows) for tally in stage.estimates)
        is_linear = not any(t.renormalize or t.draws.any() for t in stage.estimates)
        if not (independent and is_linear and len(rows) < entries):
            return
        if not self._has_room(entries * len(stage.places) // (stage.bindings.max() + 1)):
            return
        # By (tally, observable). The errors of tallies add up, and (Σe)² ≤ Σs · Σe²/s for any s.
        scales = np.zeros((len(stage.estimates), len(stage.constants)))
        for own, tally in zip(scales, stage.estimates):
            own[tally.observables] = np.abs(np.atleast_2d(tally.scales)).sum(axis=0)
        scales = np.sqrt(scales * scales.sum(axis=0))
        positions = positions_by_value(stage.bindings)
        for own, tally in zip(scales, stage.estimates):
            columns = tally.columns[:, None] + np.arange(len(tally.scales))
            errors = self._results.estimates(tally.rows, columns)[1].max(axis=1)
            sources = self._sources + np.unique(tally.rows, return_inverse=True)[1]
            self._sources += len(sources)
            for binding, among in positions_by_value(tally.bindings).items():
                at = positions[binding]
                sizes = np.outer(own[stage.observables[at]], (tally.coefficients * errors)[among])
                self._share(stage.places[at], sources[among], sizes)
        self.unexplained[stage.places] = 0

    def shared(self) -> sparse.csr_array:
        """Return the errors that bindings share, by (place, independent source of error)."""
        if not self._shared:
            return sparse.csr_array((len(self.unshared), 0))
        places, sources, sizes = (np.concatenate(part) for part in zip(*self._shared))
        distinct, sources = np.unique(sources, return_inverse=True)
        return sparse.csr_array((sizes, (places, sources)), (len(self.unshared), len(distinct)))

    def _share(self, places: np.ndarray, sources: np.ndarray, sizes: np.ndarray) -> None:
        if sizes.size:
            pairs = np.repeat(places, len(sources)), np.tile(sources, len(places))
            self._shared.append((*pairs, sizes.ravel()))

    def _has_room(self, count: int) -> bool:
        """Return whether this many more shared errors can be kept."""
        kept = sum(len(sizes) for _, _, sizes in self._shared)
        return count == 0 or count + kept <= _MAX_ELEMENTS


def sum_outputs(
    recipe: Expectations, evs: np.ndarray, stds: np.ndarray, budget: ErrorBudget
) -> tuple[np.ndarray, np.ndarray]:
    """Return the outputs and their standard errors, given the values and errors by place."""
    assert recipe.outputs is not None
    weights = weights_of(recipe.outputs)
    *batch, _ = recipe.outputs.binding_shape
    count = weights.shape[0] // math.prod(batch)
    shape = (*recipe.shape[:-1], count)
    if not evs.size:
        return np.zeros(shape), np.zeros(shape)
    places = _places(recipe.outputs.binding_shape, tuple(recipe.shape))
    targets = _places([*batch, count], shape)
    values, variances = np.zeros((2, math.prod(shape)))
    values[targets] = weights @ evs[places]
    if stds.any():
        for number, stage in enumerate(recipe.parts):
            if stage.estimates:
                budget.record_estimates(stage, stds, recipe.independent)
            if recipe.independent or stage.shots:
                groups = _linked_bindings(stage)[stage.bindings]
                budget.groups[stage.places] = groups * len(recipe.parts) + number
        variances[targets] = _variances(weights, places, budget)
    return values.reshape(shape), np.sqrt(variances).reshape(shape)


def _variances(weights: Weights, places: np.ndarray, budget: ErrorBudget) -> np.ndarray:
    """Return the variances by (output, observable), given ``places[binding, observable]``."""
    squares, shared = weights**2, budget.shared()
    variances = squares @ budget.unshared[places]
    for column, own in enumerate(places.T):
        if shared.nnz:
            variances[:, column] += squared_norms(weights, shared[own])
        if budget.binned.size:
            independent = variances[:, column]
            by_position = squared_norms(weights, budget.binned[own].astype(float))
            uncertainty = independent * np.sqrt(2 / budget.bins_filled[own].min())
            variances[:, column] = with_seed_correlations(independent, by_position, uncertainty)
        if budget.calibration_shifts.size:
            variances[:, column] += np.mean((weights @ budget.calibration_shifts[own]) ** 2, axis=1)
    unexplained = budget.unexplained[places]
    _, groups, sizes = np.unique(
        budget.groups[places[:, 0]], return_inverse=True, return_counts=True
    )
    variances += squares @ np.where(sizes[groups, None] == 1, unexplained, 0)
    magnitudes = abs(weights)
    for group in np.flatnonzero(sizes > 1):
        variances += (magnitudes @ np.sqrt(np.where(groups[:, None] == group, unexplained, 0))) ** 2
    return variances


def _places(binding_shape: list[int], shape: tuple[int, ...]) -> np.ndarray:
    """Return the place in a flattened result of this shape, by (binding, observable)."""
    numbers = np.arange(math.prod(binding_shape)).reshape(binding_shape)
    order = np.argsort(np.broadcast_to(numbers, shape).ravel(), kind="stable")
    return order.reshape(numbers.size, -1)


def _entries(stage: Stage) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows and the bindings of all entries of a stage's tallies."""
    tallies = [*stage.estimates, *stage.shots]
    rows = [np.zeros(0, dtype=int), *(tally.rows for tally in tallies)]
    bindings = [np.zeros(0, dtype=int), *(tally.bindings for tally in tallies)]
    return np.concatenate(rows), np.concatenate(bindings)


def _linked_bindings(stage: Stage) -> np.ndarray:
    """Label each binding, giving one label to bindings that are linked by shared rows."""
    rows, bindings = _entries(stage)
    count = int(stage.bindings.max()) + 1
    nodes = count + np.unique(rows, return_inverse=True)[1]
    size = int(nodes.max(initial=count)) + 1
    links = sparse.csr_array((np.ones(len(rows)), (bindings, nodes)), (size, size))
    return connected_components(links, directed=False)[1][:count]
