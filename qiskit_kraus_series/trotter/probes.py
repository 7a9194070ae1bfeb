"""Observables taken backward through patches, by steps and without them.

An observable is held by its coefficients of Pauli strings, with one axis for each qubit. No state
enters, so the difference of the two holds for any.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from ..channels.propagation import integrate
from ..model.varying.points import Points
from .generators import LETTERS, PAULI_MATRICES, Envelope, inside
from .patches import Link, Patch
from .product_formula import Scheme, StepRun, schedule
from .unraveling import Unraveling

_MOST_TURNS = 400
"""The phase of a run past which an integrator is too slow."""
_FINE = Scheme((257, 509, 1021))
"""The reference then. They are prime, so that no resonance is common to two of them."""
_DENSE_QUBITS = 4
_SERIES_NORM = 10
"""That of the generator over one piece. The series then loses at most four digits."""
_DIAGONALS = np.diagonal(PAULI_MATRICES, axis1=1, axis2=2).real


class Case(NamedTuple):
    """A patch at the point with this number."""

    patch: Patch
    point: int


class Clock(NamedTuple):
    """What all cases share: the layers, the points, the tolerance, and which layer is drawn."""

    num_layers: int
    points: Points
    tolerance: float
    drawn_layer: int | None = None


def turns(case: Case, points: Points) -> float:
    """About the largest phase that any qubit of the patch turns through."""
    loads = np.zeros(case.patch.size)
    for link in case.patch.links:
        loads[list(link.axes)] += link.scale * link.generator.strength[case.point]
    return float(loads.max() * points.times[case.point])


class Probes:
    """Cases of one shape, evolved side by side. ``labels`` are Pauli strings from the center on."""

    def __init__(self, cases: Sequence[Case], labels: Sequence[str], clock: Clock) -> None:
        self.cases, self.clock, self.size = cases, clock, cases[0].patch.size
        self._rows = np.array([case.point for case in cases])
        self._start = np.zeros((len(cases), len(labels), *[4] * self.size))
        for number, label in enumerate(labels):
            index = [LETTERS.index(letter) for letter in label.ljust(self.size, "I")[: self.size]]
            self._start[:, number].T[tuple(reversed(index))] = 1
        # For each place in the shape, the cases that have each link there.
        self._places: list[dict[Link, list[int]]] = []
        for links in zip(*(case.patch.links for case in cases)):
            self._places.append(defaultdict(list))
            for number, link in enumerate(links):
                self._places[-1][link].append(number)
        self._stepped: dict[StepRun, np.ndarray] = {}

    def errors(self, scheme: Scheme) -> np.ndarray:
        """By (case, label): the most that the scheme errs by, in any state."""
        return _norms(self._extrapolated(scheme) - self._exact)

    def errors_in_levels(self, scheme: Scheme) -> np.ndarray:
        """The same for basis states. A patch may hide some of that, so it is a third at least."""
        difference = self._extrapolated(scheme) - self._exact
        diagonals = difference
        for _ in range(self.size):
            diagonals = np.tensordot(diagonals, _DIAGONALS, (2, 0))
        largest = np.abs(diagonals).reshape(*difference.shape[:2], -1).max(axis=-1)
        return np.maximum(largest, _norms(difference) / 3)

    def changes(self, scheme: Scheme) -> np.ndarray:
        """The same for the change from dropping the coarsest count."""
        return _norms(self._extrapolated(scheme) - self._extrapolated(scheme.without_coarsest))

    def _extrapolated(self, scheme: Scheme) -> np.ndarray:
        runs = scheme.runs
        for run in runs.runs:
            if run not in self._stepped:
                self._stepped[run] = self._by_steps(*run)
        return np.tensordot(runs.weights, [self._stepped[run] for run in runs.runs], 1)

    def _by_steps(self, count: int, noise: float) -> np.ndarray:
        order, spans = schedule(self.clock.num_layers, count), defaultdict(list)
        for layer, begin, end in order:
            spans[layer].append((begin / 2 / count, end / 2 / count))
        by_layer, known = defaultdict(list), {}
        for place in self._places:
            sources = []
            for link, members in place.items():
                key = link.generator, link.scale, link.layer, self._rows[members].tobytes()
                if key not in known:
                    known[key] = link.generator.channels(
                        self._rows[members],
                        np.array(spans[link.layer]),
                        link.scale,
                        self.clock.tolerance,
                    )
                    if noise and link.layer == self.clock.drawn_layer:
                        known[key] = Unraveling.of(known[key]).channels(noise)
                sources.append(known[key])
            # By (case, span).
            channels = sources[0]
            if len(sources) > 1:
                channels = np.concatenate(sources)[np.argsort(np.concatenate([*place.values()]))]
            by_layer[link.layer].append((link.axes, channels))
        observables, left = self._start, {layer: len(own) for layer, own in spans.items()}
        for layer, _, _ in reversed(order):
            left[layer] -= 1
            for axes, channels in by_layer[layer]:
                observables = _apply(observables, axes, channels[:, left[layer]])
        return observables

    @cached_property
    def _exact(self) -> np.ndarray:
        points, links = self.clock.points, [link for place in self._places for link in place]
        breaks = [link.generator.breaks for link in links if link.generator.is_driven]
        times = points.times[self._rows]
        if max(turns(case, points) for case in self.cases) > _MOST_TURNS:
            if breaks or self.size > _DENSE_QUBITS:
                return self._extrapolated(_FINE)
            dim = 4**self.size
            strings = np.tile(np.eye(dim), (len(times), 1, 1)).reshape(-1, dim, *[4] * self.size)
            channels = expm(self._slope(strings, 0.0, times).reshape(-1, dim, dim))
            return (self._start.reshape(len(times), -1, dim) @ channels).reshape(self._start.shape)
        if not breaks:
            return self._by_series(times)
        starts, observables = points.starts[self._rows], self._start
        edges = np.unique(np.concatenate([*breaks, starts, starts + times]))
        for late, early in pairwise(edges[::-1]):
            running = (starts <= early) & (late <= starts + times)
            if running.any():
                observables = self._integrated(observables, late, early, running * (late - early))
        return observables

    def _by_series(self, times: np.ndarray) -> np.ndarray:
        """Without a drive, Taylor's series takes far longer pieces than an integrator does."""
        generators = self._generators_at(0.0, times)
        norms = sum(np.linalg.norm(matrices, 2, axis=(1, 2)) for matrices in generators.values())
        num_pieces = int(np.max(norms) / _SERIES_NORM) + 1
        observables = self._start
        for _ in range(num_pieces):
            term, order = observables, 0
            while np.abs(term).max() > self.clock.tolerance / 2**self.size / num_pieces:
                order += 1
                term = _apply_all(term, generators) / (order * num_pieces)
                observables = observables + term
        return observables

    def _integrated(
        self, observables: np.ndarray, late: float, early: float, lengths: np.ndarray
    ) -> np.ndarray:
        def slope(share: float, state: np.ndarray) -> np.ndarray:
            return self._slope(state, late + inside(share) * (early - late), lengths)

        # The integrator's norm is a mean over all strings.
        return integrate(slope, observables, max(self.clock.tolerance / 2**self.size, 1e-13))

    def _slope(self, observables: np.ndarray, time: float, lengths: np.ndarray) -> np.ndarray:
        return _apply_all(observables, self._generators_at(time, lengths))

    def _generators_at(self, time: float, lengths: np.ndarray) -> dict[tuple[int, ...], np.ndarray]:
        """By their axes and then by case, each times its length."""
        envelopes = {envelope for terms in self._generators.values() for envelope in terms}
        values = {envelope: envelope.at(np.array([time]))[0] for envelope in envelopes}
        found = {}
        for axes, terms in self._generators.items():
            matrices = np.real(sum(values[envelope] * own for envelope, own in terms.items()))
            found[axes] = matrices * lengths[:, None, None]
        return found

    @cached_property
    def _generators(self) -> dict[tuple[int, ...], dict[Envelope, np.ndarray]]:
        """By case. Those of single qubits are added to a coupling's, which saves products."""
        found: dict[tuple[int, ...], dict[Envelope, np.ndarray]] = defaultdict(dict)
        supports = sorted((next(iter(place)).axes for place in self._places), key=len, reverse=True)
        for place in self._places:
            for link, members in place.items():
                host, before, after = link.axes, 1, 1
                if len(host) == 1:
                    host = next(axes for axes in supports if link.axes[0] in axes)
                    before = 4 ** host.index(link.axes[0])
                    after = 4 ** (len(host) - 1) // before
                dim = 4 ** len(host)
                for envelope, matrices in link.generator.matrices(self._rows[members]).items():
                    if envelope not in found[host]:
                        found[host][envelope] = np.zeros((len(self.cases), dim, dim), complex)
                    widened = np.kron(np.kron(np.eye(before)[None], matrices), np.eye(after)[None])
                    found[host][envelope][members] += link.scale * widened
        return found


def _apply_all(
    observables: np.ndarray, generators: dict[tuple[int, ...], np.ndarray]
) -> np.ndarray:
    total = np.zeros(observables.shape)
    for axes, matrices in generators.items():
        total += _apply(observables, axes, matrices)
    return total


def _apply(observables: np.ndarray, axes: tuple[int, ...], matrices: np.ndarray) -> np.ndarray:
    """``observables[case, label, *qubits]``, each taken back through its case's matrix."""
    order = [axis for axis in range(observables.ndim) if axis - 2 not in axes]
    order += [axis + 2 for axis in axes]
    moved = observables.transpose(order)
    # In small products BLAS starts no threads, which stall on a busy machine.
    rows = min(4 ** (observables.ndim - 2 - len(axes)), 256)
    images = moved.reshape(len(matrices), -1, rows, matrices.shape[-1]) @ matrices[:, None]
    return images.reshape(moved.shape).transpose(sorted(range(len(order)), key=order.__getitem__))


def _norms(observables: np.ndarray) -> np.ndarray:
    """Operator norms by (case, label)."""
    size, tensor = observables.ndim - 2, observables
    for _ in range(size):
        tensor = np.tensordot(tensor, PAULI_MATRICES, (2, 0))
    rows, columns = range(2, 2 + 2 * size, 2), range(3, 2 + 2 * size, 2)
    matrices = tensor.transpose(0, 1, *rows, *columns).reshape(*tensor.shape[:2], 2**size, -1)
    return np.abs(np.linalg.eigvalsh(matrices)).max(axis=-1)
