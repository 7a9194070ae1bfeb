"""The Trotter error of small patches: observables evolved by Trotter steps and exactly.

Observables go backward, in the Heisenberg picture, as their coefficients of Pauli strings. No state
enters, so the operator norm of the difference bounds the error in every state.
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
from ..model.structure.frames import FrameGate
from ..model.varying.points import Points
from ..pauli.tensors import PauliTensor, operator_matrices
from ..pauli.transfer import LETTERS
from .framed_patches import applied_in_frame
from .generators import Envelope, Generator, inside
from .patches import Link, Patch
from .product_formula import Scheme, StepRun, schedule
from .unraveling import Unraveling

_MOST_PHASE = 400
"""An evolution that turns through a larger phase takes an integrator too long. Its reference is a
matrix exponential, or very fine Trotter steps."""
_FINE_SCHEME = Scheme((257, 509, 1021))
"""The step counts of that fine reference. They are prime, so that no two share a resonance."""
_DENSE_QUBITS = 4
"""The widest patch whose whole generator is exponentiated, as a matrix of 256 by 256."""
_SERIES_NORM = 10
"""The generator's norm over one piece of a Taylor series. Terms grow to about e¹⁰, which loses four
digits; a smaller norm takes more products."""

_Place = tuple[tuple[int, ...], tuple[FrameGate, ...]]
"""The axes that a generator acts on, and the gates of the frame in which it does."""


class Case(NamedTuple):
    """A patch, and the number of the time and parameter values at which it is evolved."""

    patch: Patch
    point: int


class Clock(NamedTuple):
    """What all the patches of one evolution share.

    Attributes:
        num_layers: The layers of the product formula.
        points: The times and parameter values.
        tolerance: The error allowed to numerical integration.
        drawn_layer: The layer whose jumps are sampled, if any.
    """

    num_layers: int
    points: Points
    tolerance: float
    drawn_layer: int | None = None


def turns(case: Case, points: Points) -> float:
    """Estimate the largest phase, in radians, that any qubit of the patch turns through."""
    loads = np.zeros(case.patch.size)
    for link in case.patch.links:
        loads[list(link.axes)] += link.scale * link.generator.strength[case.point]
    return float(loads.max() * points.times[case.point])


class Probes:
    """Observables on patches of one shape, which are evolved side by side.

    ``labels`` are the observables, as Pauli strings whose first letter is on the patch's center.
    """

    def __init__(self, cases: Sequence[Case], labels: Sequence[str], clock: Clock) -> None:
        self.cases, self.clock, self.size = cases, clock, cases[0].patch.size
        self._rows = np.array([case.point for case in cases])
        # Link.axes lists a part's qubits from the highest digit, and so do the patch's strings.
        self._qubits = tuple(reversed(range(self.size)))
        # The observables, by (case, label, string).
        self._start = np.zeros((len(cases), len(labels), 4**self.size))
        for number, label in enumerate(labels):
            digits = zip(map(LETTERS.index, label), self._qubits)
            self._start[:, number, sum(digit * 4**place for digit, place in digits)] = 1
        # For each link's position in the shared shape, the cases that have each link there.
        self._places: list[dict[Link, list[int]]] = []
        for links in zip(*(case.patch.links for case in cases)):
            self._places.append(defaultdict(list))
            for number, link in enumerate(links):
                self._places[-1][link].append(number)
        self._stepped: dict[StepRun, np.ndarray] = {}

    def errors(self, scheme: Scheme) -> np.ndarray:
        """Return the largest Trotter error in any state, by (case, label)."""
        return _norms(operator_matrices(self._extrapolated(scheme) - self._exact))

    def errors_in_levels(self, scheme: Scheme) -> np.ndarray:
        """Return the largest Trotter error in any basis state, by (case, label).

        A small patch may hide some of it, so it is at least a third of the error in any state.
        """
        difference = operator_matrices(self._extrapolated(scheme) - self._exact)
        largest = np.abs(difference.diagonal(axis1=-2, axis2=-1)).max(axis=-1)
        return np.maximum(largest, _norms(difference) / 3)

    def changes(self, scheme: Scheme) -> np.ndarray:
        """Return the norm of the change from dropping the coarsest step count, by (case, label)."""
        change = self._extrapolated(scheme) - self._extrapolated(scheme.without_coarsest)
        return _norms(operator_matrices(change))

    def _extrapolated(self, scheme: Scheme) -> np.ndarray:
        """Return the scheme's weighted sum of Trotterized observables, by (case, label, string)."""
        runs = scheme.runs
        for run in runs.runs:
            if run not in self._stepped:
                self._stepped[run] = self._by_steps(*run)
        return np.tensordot(runs.weights, [self._stepped[run] for run in runs.runs], 1)

    def _by_steps(self, count: int, noise: float, with_exact_parts: bool = False) -> np.ndarray:
        """Return the observables after ``count`` steps, at ``noise`` times the added noise.

        The parts apply what their circuits do, unless ``with_exact_parts`` is set.
        """
        order, spans = schedule(self.clock.num_layers, count), defaultdict(list)
        for layer, begin, end in order:
            spans[layer].append((begin / 2 / count, end / 2 / count))
        by_layer, known = defaultdict(list), {}
        for place in self._places:
            sources = []
            for link, members in place.items():
                key = link.generator, link.scale, link.layer, self._rows[members].tobytes()
                if key not in known:
                    kind = Generator if with_exact_parts else type(link.generator)
                    known[key] = kind.channels(
                        link.generator,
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
            by_layer[link.layer].append((link, channels.swapaxes(-1, -2)))
        observables = PauliTensor(self._start, self._qubits)
        left = {layer: len(own) for layer, own in spans.items()}
        for layer, _, _ in reversed(order):
            left[layer] -= 1
            for link, transposes in by_layer[layer]:
                matrices = transposes[:, left[layer], None]
                observables = applied_in_frame(observables, matrices, link.axes[::-1], link.frame)
        return observables.in_order(self._qubits)

    @cached_property
    def _exact(self) -> np.ndarray:
        """The observables without Trotter error, by (case, label, string)."""
        points, links = self.clock.points, [link for place in self._places for link in place]
        breaks = [link.generator.breaks for link in links if link.generator.is_driven]
        times = points.times[self._rows]
        if max(turns(case, points) for case in self.cases) > _MOST_PHASE:
            if breaks or self.size > _DENSE_QUBITS:
                runs = _FINE_SCHEME.runs
                fine = [self._by_steps(*run, with_exact_parts=True) for run in runs.runs]
                return np.tensordot(runs.weights, fine, 1)
            strings = np.tile(np.eye(4**self.size), (len(times), 1, 1))
            return self._start @ expm(self._slope(strings, 0.0, times))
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
        """Evolve undriven patches by Taylor's series, in far longer pieces than an integrator's."""
        generators = self._generators_at(0.0, times)
        norms = sum(np.linalg.norm(matrices, 2, axis=(1, 2)) for matrices in generators.values())
        num_pieces = int(np.max(norms) / _SERIES_NORM) + 1
        observables = self._start
        for _ in range(num_pieces):
            term, order = observables, 0
            while np.abs(term).max() > self.clock.tolerance / 2**self.size / num_pieces:
                order += 1
                term = self._adjoint_applied(term, generators) / (order * num_pieces)
                observables = observables + term
        return observables

    def _integrated(
        self, observables: np.ndarray, late: float, early: float, lengths: np.ndarray
    ) -> np.ndarray:
        """Integrate back from ``late`` to ``early``. ``lengths`` is 0 for a case that is idle."""

        def slope(share: float, state: np.ndarray) -> np.ndarray:
            return self._slope(state, late + inside(share) * (early - late), lengths)

        # The integrator's norm is a mean over all strings.
        return integrate(slope, observables, max(self.clock.tolerance / 2**self.size, 1e-13))

    def _slope(self, observables: np.ndarray, time: float, lengths: np.ndarray) -> np.ndarray:
        return self._adjoint_applied(observables, self._generators_at(time, lengths))

    def _generators_at(self, time: float, lengths: np.ndarray) -> dict[_Place, np.ndarray]:
        """Return, for each set of axes, its generator at a time times ``lengths``, by case."""
        envelopes = {envelope for terms in self._generators.values() for envelope in terms}
        values = {envelope: envelope.at(np.array([time]))[0] for envelope in envelopes}
        found = {}
        for place, terms in self._generators.items():
            matrices = np.real(sum(values[envelope] * own for envelope, own in terms.items()))
            found[place] = matrices * lengths[:, None, None]
        return found

    @cached_property
    def _generators(self) -> dict[_Place, dict[Envelope, np.ndarray]]:
        """For each set of axes and each envelope, the generator's matrices by case.

        One-qubit terms are added to those of a coupling, which saves matrix products.
        """
        found: dict[_Place, dict[Envelope, np.ndarray]] = defaultdict(dict)
        links = (next(iter(place)) for place in self._places)
        supports = sorted((link.axes for link in links if not link.frame), key=len, reverse=True)
        for place in self._places:
            for link, members in place.items():
                host, before, after = link.axes, 1, 1
                if len(host) == 1 and not link.frame:
                    host = next(axes for axes in supports if link.axes[0] in axes)
                    before = 4 ** host.index(link.axes[0])
                    after = 4 ** (len(host) - 1) // before
                dim, terms = 4 ** len(host), found[host, link.frame]
                for envelope, matrices in link.generator.matrices(self._rows[members]).items():
                    if envelope not in terms:
                        terms[envelope] = np.zeros((len(self.cases), dim, dim), complex)
                    widened = np.kron(np.kron(np.eye(before)[None], matrices), np.eye(after)[None])
                    terms[envelope][members] += link.scale * widened
        return found

    def _adjoint_applied(
        self, observables: np.ndarray, generators: dict[_Place, np.ndarray]
    ) -> np.ndarray:
        """Return the adjoint of the summed generators on ``observables[case, label, string]``."""
        tensor, total = PauliTensor(observables, self._qubits), np.zeros(observables.shape)
        for (axes, frame), matrices in generators.items():
            transposes = matrices[:, None].swapaxes(-1, -2)
            total += applied_in_frame(tensor, transposes, axes[::-1], frame).in_order(self._qubits)
        return total


def _norms(matrices: np.ndarray) -> np.ndarray:
    """Return the operator norms of Hermitian ``matrices[..., row, column]``."""
    return np.abs(np.linalg.eigvalsh(matrices)).max(axis=-1)
