"""Symmetric steps through layers, the signed sums that cancel their error, and what is left.

What is left is estimated without the user's state: a few observables are taken back through the
steps on small patches of the block, and compared with far finer steps.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from .. import limits
from ..systems.blocks import Block
from ..systems.observables import PAULIS
from ..systems.varying.points import Points
from .sectors import Sectors

_PATCH = 6
_COUNTS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512)


def schedule(num_layers: int, steps: int) -> list[tuple[int, int, int]]:
    """Strang's order, as (layer, from, to) in half steps. Neighbors on one layer are joined."""
    order: list[tuple[int, int, int]] = []
    for half in range(2 * steps):
        for layer in range(num_layers)[:: -1 if half % 2 else 1]:
            begin = order.pop()[1] if order and order[-1][0] == layer else half
            order.append((layer, begin, half + 1))
    return order


def intervals(
    part: Block, points: Points, spans: Sequence[tuple[float, float]]
) -> tuple[Points, np.ndarray]:
    """The distinct points for these shares of each run, and their numbers by (span, point)."""
    begin, end = np.array(spans).T[:, :, None]
    table = np.tile(points.table, (len(spans), 1, 1))
    table[..., -1] = np.round(end - begin, 14) * points.times
    table[..., 0] = (
        points.starts + begin * points.times if part.drive and part.drive.functions else 0
    )
    if part.drive is None:
        table = table[..., [0, -1]]
    distinct, inverse = np.unique(table.reshape(-1, table.shape[-1]), axis=0, return_inverse=True)
    return Points(distinct), inverse.reshape(len(spans), -1)


def propagators(part: Block) -> Sectors:
    return Sectors(part.matrices, [np.arange(4**part.num_qubits)], None)


def weights_of(counts: Sequence[int]) -> np.ndarray:
    """Richardson's weights for an error that is a series in 1/steps²."""
    return np.array([np.prod([s**2 / (s**2 - o**2) for o in counts if o != s]) for s in counts])


class Patch:
    """The parts within a few qubits, and some observables there, at one point."""

    def __init__(
        self, layers: list[list[Block]], qubits: list[int], point: Points, strings: bool
    ) -> None:
        self.layers = [
            [part for part in layer if set(part.qubits) <= set(qubits)] for layer in layers
        ]
        self.axis, self.point = {qubit: k for k, qubit in enumerate(qubits)}, point
        self.solvers = {part: propagators(part) for layer in self.layers for part in layer}
        rest = len(qubits) - 1
        labels = [p + "I" * rest for p in "XYZ"] + [
            "ZZ".ljust(rest + 1, "I")[: rest + 1],
            "I" * rest + "X",
        ]
        labels += ["Z" * len(qubits), "I" * rest + "Z"] * strings
        self.probes = np.array(
            [reduce(np.kron, [PAULIS.get(p, np.eye(2)) for p in label]) for label in labels],
            complex,
        )
        self._known: dict[int, np.ndarray] = {}

    def evolved(self, steps: int) -> np.ndarray:
        if steps not in self._known:
            order, size = schedule(len(self.layers), steps), len(self.axis)
            spans, channels = defaultdict(list), {}
            for layer, begin, end in order:
                spans[layer].append((begin / 2 / steps, end / 2 / steps))
            for layer, own in spans.items():
                for part in self.layers[layer]:
                    points, numbers = intervals(part, self.point, own)
                    channels[part] = list(self.solvers[part](points)[0].conj()[numbers[:, 0]])
            # Axes: the probe, each qubit's row, each qubit's column; kept in any order.
            state, axes = self.probes.reshape(-1, *[2] * 2 * size), list(range(-1, 2 * size))
            for part in (
                part for layer, _, _ in reversed(order) for part in reversed(self.layers[layer])
            ):
                rows = [self.axis[qubit] for qubit in reversed(part.qubits)]
                acted = rows + [row + size for row in rows]
                wanted = [axis for axis in axes if axis not in acted] + acted
                moved = state.transpose([axes.index(axis) for axis in wanted])
                # In small products BLAS starts no threads, which stall on a busy machine.
                stack = moved.reshape(-1, min(1 << 2 * size - len(acted), 64), 1 << len(acted))
                state, axes = (stack @ channels[part].pop()).reshape(moved.shape), wanted
            self._known[steps] = state.transpose(np.argsort(axes)).reshape(self.probes.shape)
        return self._known[steps]

    def distance(self, first: Sequence[int], second: Sequence[int]) -> float:
        """The most that two extrapolations differ by, in any state."""
        sums = [
            sum(w * self.evolved(s) for s, w in zip(counts, weights_of(counts)))
            for counts in (first, second)
        ]
        return float(np.abs(np.linalg.eigvalsh(sums[0] - sums[1])).max())

    def error(self, counts: Sequence[int], enough: float = 0.0) -> float:
        """Against ever finer steps, until their own change is small beside it or ``enough``."""
        for end in range(4, len(_COUNTS) + 1):
            finer = _COUNTS[end - 4 : end]
            if finer[-1] > max(counts) or end == len(_COUNTS):
                error, doubt = self.distance(counts, finer), self.distance(finer[1:], finer)
                if doubt <= max(min(error / 2, 0.01), enough, 1e-11):
                    break
        return error + min(doubt, error)


def patches(layers: list[list[Block]], points: Points) -> list[Patch]:
    """Where steps should err most: around the strongest qubits, at the longest time first."""
    parts = [part for layer in layers for part in layer]
    heads = np.unique(points.values, axis=0, return_index=True)[1]
    heads = heads[np.linspace(0, len(heads) - 1, min(len(heads), 16)).astype(int)]
    longest = [
        int(np.argmax(points.times * (points.values == points.values[h]).all(axis=1)))
        for h in heads
    ]
    # By (row of parameter values, part): about the angle that it turns through.
    turns = np.array([[_strength(part, points.table[n]) for part in parts] for n in longest])
    worst = int(turns.max(axis=1).argmax())
    load, near = defaultdict(float), defaultdict(dict)  # type: ignore[var-annotated]
    for part, turn in zip(parts, turns[worst]):
        for qubit in part.qubits:
            load[qubit] += turn
            near[qubit].update(dict.fromkeys(part.qubits))
    regions: list[list[int]] = []
    middle = np.median(list(load))
    for center in sorted(
        load, key=lambda q: (-round(load[q] / (max(turns[worst]) or 1), 6), abs(q - middle))
    ):
        if len(regions) < 2 and not any(center in region for region in regions):
            regions.append([center])
            for qubit in regions[-1]:
                regions[-1] += [other for other in near[qubit] if other not in regions[-1]]
                del regions[-1][_PATCH:]
    row = points.table[longest[worst]]
    rows = [row, *(np.append(row[:-1], time) for time in _earlier(points.times, row[-1]))]
    pairs = [(region, row) for region in regions] + [(regions[0], other) for other in rows[1:]]
    return [
        Patch(layers, region, Points(own[None]), len(load) <= 2 * _PATCH) for region, own in pairs
    ]


def _earlier(times: np.ndarray, last: float) -> list[float]:
    """One of the times near the middle: damping can make the error peak before the end."""
    middle = times[np.abs(times - 0.55 * last).argmin()]
    return [middle] if 0 < middle < last else []


def _strength(part: Block, row: np.ndarray) -> float:
    if part.drive is not None:
        drive, times = part.drive.at_values(row[1:-1]), row[0] + np.linspace(0, row[-1], 65)
        peaks = {f: max(map(f.at, times.tolist()), key=abs) for f in drive.functions}
        drive = drive.with_coefficients(lambda f: replace(f, value=peaks.get(f, f.value)))
        hamiltonian, jumps, rates = replace(drive, signed=True).constant()
        part = Block(part.qubits, hamiltonian, jumps, rates, part.eps)
    return row[-1] * (
        part.hamiltonian.size + sum(abs(r) * j.size**2 for r, j in zip(part.rates, part.jumps))
    )


def choose_counts(found: list[Patch], target: float, exact: bool, signed: bool) -> tuple[int, ...]:
    """The shallowest counts that meet the target, or else the deepest that are allowed.

    With shots, the weights are kept near 1, since their sum squared multiplies the shots.
    """
    tops = _COUNTS if exact else sorted({*_COUNTS, 5, 7, 10, 14, 20})
    options: list[tuple[int, ...]]
    for top in (top for top in tops if top <= limits.STEPS):
        if not signed:
            options = [(top,)]
        elif exact:
            options = [_COUNTS[: _COUNTS.index(top) + 1][-5:]]
        else:
            options = [
                (top,),
                *(
                    tuple(sorted({max(round(top * r), 1) for r in shares}))
                    for shares in ((0.5, 1), (0.6, 1), (0.3, 0.55, 1))
                ),
            ]
        for counts in options:
            if all(patch.error(counts, target / 4) <= target for patch in found):
                return counts
    return counts
