"""The error of leaving out weak couplings, from classical simulations of small patches.

By Duhamel's formula, a term V that is left out changes an observable O by at most ∫‖[V, O(s)]‖ ds,
where O(s) is the observable taken back through the rest. That bound holds at any resonance, but is
loose where the effect oscillates. So the terms that lie within a patch are also put back, and the
two evolutions are compared. The bound screens every kind of site on a small patch, and the worst
get a large one. No state enters.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from functools import cache, reduce
from typing import NamedTuple

import numpy as np

from .. import limits
from ..model.blocks import Block
from ..model.varying.points import Points
from ..pauli.tensors import PauliTensor, operator_matrices
from ..pauli.transfer import LETTERS, PAULI_MATRICES
from ..synthesis.request import ChannelReading
from .generators import Generator
from .layers import content_of, layers_of
from .tails import TailCut

_SMALL, _LARGE = limits.STEP_QUBITS, 6
"""The qubits of a small and of a large patch. Each further qubit takes four times the work."""
_MOST_SCREENED = 64
"""The most kinds of site, and the most points, that are screened, which bounds the time taken.

Beyond it, an insensitive Z may not stand for the others, so X and Y are judged too.
"""
_MOST_STEPS = 256
"""The most steps of a patch. Beyond them, the observable is taken to cover all of it throughout."""
_SAMPLES = (np.arange(12) + np.arange(12) * (math.sqrt(5) - 1) / 2 % 1) / 12
"""The fractions of the time at which norms are taken: uneven, so that no oscillation hides."""
_LEAST_SHARE = 1 / 3
"""The share of the bound that always counts, since a patch's resonances are not quite the block's.

It is the factor within which the manual says that ``step_error`` holds.
"""


class _PlacedGenerator(NamedTuple):
    """A part's Liouvillian on some qubits of the block."""

    qubits: tuple[int, ...]
    generator: Generator

    @property
    def strength(self) -> float:
        return float(self.generator.strength.max())


def tail_error(cut: TailCut, reading: ChannelReading) -> float:
    """Return the cut's estimated error, for an observable of norm 1 at the worst site and point."""
    return min(_Patches(cut, reading).error(), 2.0)


class _Patches:
    """The surroundings of each site in the block that a cut leaves."""

    def __init__(self, cut: TailCut, reading: ChannelReading) -> None:
        self._cut, self._reading, self._weights = cut, reading, cut.weights()
        points = _telling_points(cut)
        self._points = Points(points.table[np.unique(_evenly(len(points)))])
        self._generators: dict[Hashable, Generator] = {}
        self._links_at: dict[int, list[_PlacedGenerator]] = defaultdict(list)
        parts = [part for layer in layers_of(cut.block) for part in layer]
        for link in self._links([part for part in parts if part.num_qubits <= _SMALL]):
            for qubit in link.qubits:
                self._links_at[qubit].append(link)
        self._centers = self._kinds_of_site()
        sees_all = max(len(points), len(self._centers)) <= _MOST_SCREENED
        sees_all &= all(part.num_qubits <= _SMALL for part in parts)
        self._letters = "Z" if reading.only_z and sees_all else "XYZ"
        self._channels = cache(self._half_steps)

    def error(self) -> float:
        """Return the estimate: the largest error of the large patches where the bound is worst."""
        weight, rows = self._reading.string_weight, tuple(range(len(self._points)))
        loads = [sum(link.strength for link in links) for links in self._links_at.values()]
        longest = float(self._points.times.max())
        # No qubit turns by more than a radian or two in a step.
        steps = max(math.ceil(max(loads, default=0.0) * longest), len(_SAMPLES))
        if steps > _MOST_STEPS:
            return 2 * longest * np.sort(self._weights.sum(axis=1))[-_LARGE * weight :].sum()
        cases = []
        for center in self._centers[:_MOST_SCREENED]:
            qubits = self._grown(center, _SMALL)
            history = self._evolved(qubits, self._within(qubits), self._letters, rows, steps)
            bounds = self._bound(history, self._weights[qubits], rows, steps).max(axis=1)
            cases.append((bounds.max(), center, int(bounds.argmax())))
        worst = sorted(cases, reverse=True)[:2]
        # The errors of a long string's sites add up.
        return max(self._on_large_patch(*case[1:], steps) for case in worst) * max(weight / 2, 1)

    def _on_large_patch(self, center: int, row: int, steps: int) -> float:
        """Return the error of the strings on a site and its closest neighbor, at one point."""
        qubits, rows = self._grown(center, _LARGE), (row,)
        lengths = range(1, min(self._reading.string_weight, 2, len(qubits)) + 1)
        labels = [letter * length for length in lengths for letter in self._letters]
        kept, inside = self._within(qubits), self._cut.hamiltonian_within(set(qubits))
        restored = [part for layer in layers_of(inside) for part in layer]
        if any(part.num_qubits > _SMALL for part in restored):
            restored, outside = [], self._weights[qubits]
        else:
            outside = self._cut.weights(without=set(qubits))[qubits]
        history = self._evolved(qubits, kept, labels, rows, steps)
        change = self._evolved(qubits, kept + self._links(restored), labels, rows, steps) - history
        if self._reading.from_level:
            seen = np.abs(change.diagonal(axis1=-2, axis2=-1)).max(axis=(0, -1))
        else:
            seen = _norms(change).max(axis=0)
        weights = np.array([outside, self._weights[qubits]])
        unseen, bound = self._bound(history, weights, rows, steps)
        return float(np.maximum(seen + unseen, _LEAST_SHARE * bound).max())

    def _bound(
        self, history: np.ndarray, weights: np.ndarray, rows: tuple[int, ...], steps: int
    ) -> np.ndarray:
        """Return Duhamel's bound by (..., point, label), for weights[..., qubit, letter]."""
        size, fractions = weights.shape[-2], _sampled_steps(steps) / steps
        bound = np.zeros((*weights.shape[:-2], *history.shape[1:3]))
        for place, letter in np.argwhere(weights.reshape(-1, size, 3).any(axis=0)):
            matrix = PAULI_MATRICES[LETTERS.index("XYZ"[letter])]
            pauli = reduce(np.kron, [np.eye(2 ** (size - 1 - place)), matrix, np.eye(2**place)])
            mean = np.trapezoid(_norms(1j * (pauli @ history - history @ pauli)), fractions, axis=0)
            bound += weights[..., place, letter, None, None] * mean
        return bound * self._points.times[list(rows), None]

    def _evolved(
        self,
        qubits: list[int],
        links: list[_PlacedGenerator],
        labels: Sequence[str],
        rows: tuple[int, ...],
        steps: int,
    ) -> np.ndarray:
        """Return the observables' matrices on their way back, by (sample, point, label, i, j).

        Each label begins on the first of the ``qubits``, which is the lowest of the matrices.
        """
        start = np.zeros((len(rows), len(labels), 4 ** len(qubits)))
        for number, label in enumerate(labels):
            start[:, number, sum(LETTERS.index(p) * 4**place for place, p in enumerate(label))] = 1
        order = tuple(range(len(qubits)))
        sweep = [
            (self._channels(link.generator, rows, steps), tuple(map(qubits.index, link.qubits)))
            for link in links
        ]
        tensor, history, sampled = PauliTensor(start, order), [start], _sampled_steps(steps)
        for half in range(2 * steps):
            for transposes, places in sweep[:: -1 if half % 2 else 1]:
                tensor = tensor.applied(transposes[:, -1 - half, None], places)
            if half % 2 and (half + 1) // 2 in sampled:
                history.append(tensor.in_order(order))
        return operator_matrices(np.array(history))

    @staticmethod
    def _half_steps(generator: Generator, rows: tuple[int, ...], steps: int) -> np.ndarray:
        """Return the transposed channels of a part, by (point, half step, i, j)."""
        spans = np.lib.stride_tricks.sliding_window_view(np.linspace(0, 1, 2 * steps + 1), 2)
        channels = generator.channels(
            np.array(rows), spans if generator.is_driven else spans[:1], 1.0, 1e-6
        )
        return np.broadcast_to(channels.mT, (len(rows), len(spans), *channels.shape[2:]))

    def _links(self, parts: list[Block]) -> list[_PlacedGenerator]:
        links = []
        for part in parts:
            if (content := content_of(part)) not in self._generators:
                self._generators[content] = Generator(part, self._points)
            links.append(_PlacedGenerator(part.qubits, self._generators[content]))
        return links

    def _touching(self, qubits: Sequence[int]) -> Iterator[_PlacedGenerator]:
        return iter(dict.fromkeys(link for qubit in qubits for link in self._links_at[qubit]))

    def _within(self, qubits: list[int]) -> list[_PlacedGenerator]:
        return [link for link in self._touching(qubits) if set(link.qubits) <= set(qubits)]

    def _grown(self, center: int, size: int) -> list[int]:
        """Return at most ``size`` qubits, in the order in which an observable reaches them."""
        arrival = {center: 0.0}
        while True:
            options = [
                (min(arrival.get(q, np.inf) for q in link.qubits) + 1 / link.strength, link.qubits)
                for link in self._touching(list(arrival))
                if link.strength and len(arrival) < len({*arrival, *link.qubits}) <= size
            ]
            if not options:
                return list(arrival)
            time, qubits = min(options)
            arrival |= {qubit: time for qubit in qubits if qubit not in arrival}

    def _kinds_of_site(self) -> list[int]:
        """Return one site for each distinct small patch, those with the heaviest tails first."""
        centers: dict[Hashable, int] = {}
        for center in np.argsort(-self._weights.sum(axis=1), kind="stable").tolist():
            qubits = self._grown(center, _SMALL)
            links = frozenset(
                (tuple(map(qubits.index, link.qubits)), _rounded_content(link.generator.part))
                for link in self._within(qubits)
            )
            tails = tuple(f"{weight:.1e}" for weight in self._weights[qubits].flat)
            centers.setdefault((links, tails), center)
        return list(centers.values())


def _rounded_content(part: Block) -> Hashable:
    """Return a key that is equal for nearly equal parts, as the mean fields of a chain are."""
    operators = tuple(
        frozenset((string, f"{value:.2e}") for string, value in form.pauli_strings())
        for form in part.operators
    )
    coefficients = tuple(part.drive.coefficients) if part.drive else ()
    return operators, tuple(f"{rate:.2e}" for rate in part.rates), coefficients


def _telling_points(cut: TailCut) -> Points:
    """Return the points by duration. Without a drive, the longest passes through the shorter."""
    table = cut.points.table[np.argsort(-cut.points.times, kind="stable")]
    is_driven = bool(cut.drive.functions)
    firsts = np.unique(table if is_driven else table[:, 1:-1], axis=0, return_index=True)[1]
    return Points(table[np.sort(firsts)])


def _evenly(count: int) -> np.ndarray:
    return np.linspace(0, count - 1, _MOST_SCREENED).round().astype(int)


def _sampled_steps(steps: int) -> np.ndarray:
    return np.unique(np.append(np.ceil(_SAMPLES * steps), steps))


def _norms(matrices: np.ndarray) -> np.ndarray:
    """Return the operator norms of Hermitian ``matrices[..., row, column]``."""
    return np.abs(np.linalg.eigvalsh(matrices)).max(axis=-1)
