"""Collisions: the circuit of a collective jump L = l₁ + l₂ + ..., with gates linear in the sites.

An ancilla in |0⟩ meets the sites in turn, by the gates exp(√dt (lₖa† - lₖ†a)), and is then reset.
For lowering operators those are partial swaps. To first order in dt, one such pass applies the
dissipator of L and the Hamiltonian of a cascade in that direction. A pass there and a pass back,
each for half the time, cancel that Hamiltonian. With a reset between the two, the error is about
half that of a single ancilla that goes there and back.

A pass carries off at most one quantum, so the error is large until dt·‖L†L‖ is small.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from ..channels.propagation import integrate
from ..circuit.decompositions.two_qubit import one_qubit
from ..circuit.sketch import ROUNDING, Sketch
from ..device.target.description import TargetDescription
from ..model.blocks import Block
from ..model.forms import PauliSum
from ..model.varying.drive import Drive
from ..model.varying.points import Points
from ..pauli.transfer import PAULI_MATRICES, from_superoperator
from ..synthesis.factors import Dilated, Expansion, Terms
from ..synthesis.lowering import lowering_for
from ..synthesis.lowering.whole import whole_channel
from ..synthesis.request import Request
from .collective_jumps import CollectivePart, amplitudes_of, as_drive
from .generators import Envelope, Generator, inside

_MARGIN = 2.0
"""A factor on the number of emitters that each qubit of a stand-in stands for.

It was set on Dicke decay of 7 emitters in their worst state. At 1, the estimate for one number of
steps is up to 40% too small, and that of an extrapolation is a third of the error. A larger margin
takes more steps than are needed.
"""
_TOLERANCE = 1e-11
"""The integrator's tolerance for a rate or an amplitude that depends on time."""
_RAISING = np.array([[0, 0], [1, 0]])
_RESET = np.array([np.kron(np.outer([1, 0], level), np.eye(2)) for level in np.eye(2)])
"""The Kraus operators that reset the ancilla, which is the higher of two qubits."""


class _Pass(NamedTuple):
    """One pass of the ancilla. ``amplitudes[point, site + 1, letter]`` are those of √dt·L."""

    amplitudes: np.ndarray
    is_forward: bool

    @property
    def sites(self) -> range:
        """The sites in the order in which the ancilla meets them."""
        return range(self.amplitudes.shape[1] - 1)[:: 1 if self.is_forward else -1]

    def unitaries(self) -> np.ndarray:
        """Return the collisions by (site, point, row, column). The ancilla is the higher qubit."""
        jumps = np.einsum("nkp,pab->knab", self.amplitudes[:, 1:], PAULI_MATRICES[1:])
        gates = _rotations(np.kron(_RAISING, jumps))
        gates[0] = gates[0] @ np.kron(self.displacement(), np.eye(2))
        return gates

    def displacement(self) -> np.ndarray:
        """Return the ancilla's rotation for a constant in the jump, which acts before site 0.

        On the way back it would come just before the reset, and so is left out.
        """
        return _rotations(self.is_forward * self.amplitudes[:, 0, 0, None, None] * _RAISING)


def _rotations(couplings: np.ndarray) -> np.ndarray:
    """Return exp(C - C†) for the matrices ``couplings[..., row, column]``."""
    energies, states = np.linalg.eigh(1j * (couplings - couplings.conj().mT))
    return (states * np.exp(-1j * energies)[..., None, :]) @ states.conj().mT


def _passes(part: Block, points: Points, breaks: np.ndarray, scale: float = 1.0) -> list[_Pass]:
    """Return the passes for ``scale`` times the part's Liouvillian, alternating in direction."""
    jumps = _integrated_jumps(as_drive(part), part.num_qubits, points, breaks)
    chiralities = part.chiralities if isinstance(part, CollectivePart) else ()
    by_direction = [
        [
            _Pass(np.sqrt(scale * share) * jump, sign > 0)
            for jump, chirality in zip_longest(jumps, chiralities, fillvalue=0.0)
            if (share := (1 + sign * chirality) / 2)
        ]
        for sign in (1, -1)
    ]
    return [one for pair in zip_longest(*by_direction) for one in pair if one is not None]


def _integrated_jumps(drive: Drive, size: int, points: Points, breaks: np.ndarray) -> np.ndarray:
    """Return the jumps that act at rate 1 for a time 1, by (jump, point, site + 1, letter).

    A jump that changes its shape within a step is replaced by its principal component there.
    """
    found = np.zeros((len(drive.jumps), len(points), size + 1, 3), dtype=complex)
    forms = [[amplitudes_of(form, range(size)) for form, _ in terms] for terms in drive.jumps]
    values, inverse = np.unique(points.values, axis=0, return_inverse=True)
    for number, row in enumerate(values):
        bound, (rows,) = drive.at_values(row), np.nonzero(inverse.ravel() == number)
        for jump in (jump for jump, own in enumerate(forms) if own):
            gram = _gram_matrices(bound, jump, Points(points.table[rows]), breaks)
            weights, vectors = np.linalg.eigh(gram)
            roots = vectors * np.sqrt(np.maximum(weights, 0))[:, None]
            components = np.reshape(forms[jump], (len(forms[jump]), -1)).T @ roots
            _, _, mixtures = np.linalg.svd(components, full_matrices=False)
            principal = components @ mixtures[:, 0, :, None].conj()
            found[jump, rows] = principal.reshape(len(rows), -1, 3)
    return found


def _gram_matrices(drive: Drive, jump: int, points: Points, breaks: np.ndarray) -> np.ndarray:
    """Return ∫ rate·f·conj(g) dt for the coefficients of a jump's terms, by (point, f, g)."""
    rate, factors = drive.rates[jump], [factor for _, factor in drive.jumps[jump]]
    if rate.is_number:
        drive.check_rate(rate, np.array([rate.value]), None)

    def integrand(times: np.ndarray) -> np.ndarray:
        values = np.array([Envelope(factor).at(times) for factor in factors]).T
        return Envelope(rate).at(times)[:, None, None] * values[:, :, None] * values[:, None].conj()

    if not any(factor.is_function for factor in (rate, *factors)):
        return points.times[:, None, None] * integrand(np.zeros(1))
    begins, ends = points.starts, points.starts + points.times
    between = breaks[(begins.min() < breaks) & (breaks < ends.max())]
    edges = np.unique(np.concatenate([begins, ends, between]))
    lengths = np.diff(edges, prepend=edges[0])

    def slope(share: float, _: np.ndarray) -> np.ndarray:
        return lengths[:, None, None] * integrand(edges - inside(share) * lengths)

    zeros = np.zeros((len(edges), len(factors), len(factors)), dtype=complex)
    totals = integrate(slope, zeros, _TOLERANCE).cumsum(axis=0)
    return totals[np.searchsorted(edges, ends)] - totals[np.searchsorted(edges, begins)]


def _breaks(part: Block, points: Points) -> np.ndarray:
    """Return the times between which the functions of a part of any width are smooth."""
    if part.drive is None or not part.drive.functions:
        return np.zeros(0)
    small = part.mapped((0,), lambda form: PauliSum(1, {(0, 1): form.size}), sites=())
    whole = np.array([[points.starts.min(), *points.values[0], points.span]])
    return Generator(small, Points(whole)).breaks


def expand_collisions(part: Block, request: Request) -> Expansion:
    """Return the collisions of a part whose jumps are collective, at the request's points."""
    points, size = request.at, part.num_qubits
    passes, no_error = _passes(part, points, _breaks(part, points)), np.zeros(len(points))
    if not lowering_for(request.target).joins_parts:
        sketch = _CollisionWriter(size, len(points), _must_travel(request.target)).write(passes)
        term = Dilated(sketch.template(), sketch.angles(), np.ones(len(points)), no_error)
        return Expansion([Terms(part.qubits, [term], None)], no_error)
    factors = []
    for one in passes:
        gates = one.unitaries()
        for site in one.sites:
            kraus = _RESET[:, None] @ gates[site] if site == one.sites[-1] else gates[site][None]
            factors.append(Terms((site, size), [whole_channel(kraus)], None))
    return Expansion([*factors], no_error)


def _must_travel(target: TargetDescription) -> bool:
    """Return whether the ancilla should swap its way along the sites, which takes resets."""
    device = target.device
    if device is None or not target.has("reset"):
        return False
    return 2 * len(device.couplers) < device.num_qubits * (device.num_qubits - 1)


class _CollisionWriter:
    """Writes passes in gates, on the line ancilla, site 0, site 1, and so on.

    A collision takes two ``cx``. If the ancilla travels, each but that with the last site is merged
    with a swap and takes three, and only neighbors on the line are coupled.
    """

    def __init__(self, size: int, num_points: int, travels: bool) -> None:
        self._sketch, self._size, self._travels = Sketch(size, num_points), size, travels
        # The wire that holds each site now, and last the ancilla.
        self._wires = list(range(size + 1))
        # One-qubit gates wait here, so that those between two collisions become one.
        self._waiting = np.tile(np.eye(2, dtype=complex), (size + 1, num_points, 1, 1))

    def write(self, passes: list[_Pass]) -> Sketch:
        """Return the passes as a sketch. The last goes backward, which restores the wires."""
        is_home = True
        for number, one in enumerate(passes):
            if number:
                self._reset()
            if is_home != one.is_forward:
                self._move_idle(one.sites[::-1])
            self._waiting[-1] = one.displacement()
            for site in one.sites:
                self._collide(site, one.amplitudes[:, site + 1])
            is_home = not one.is_forward
        for site in range(self._size):
            self._flush(site)
        return self._sketch

    def _reset(self) -> None:
        self._sketch.add("reset", self._wires[-1])

    def _passes_by(self, site: int) -> bool:
        return self._travels and site < self._size - 1

    def _move_idle(self, sites: Sequence[int]) -> None:
        """Take the ancilla past these sites. It is in |0⟩, so two gates make a swap."""
        wires = self._wires
        for site in filter(self._passes_by, sites):
            self._sketch.add("cx", wires[site], wires[-1])
            self._sketch.add("cx", wires[-1], wires[site])
            wires[site], wires[-1] = wires[-1], wires[site]

    def _collide(self, site: int, amplitudes: np.ndarray) -> None:
        if not amplitudes.any() and not self._passes_by(site):
            return
        xx, yy, frames = _canonical_form(amplitudes)
        for own, frame in zip((site, -1), frames):
            self._waiting[own] = frame.conj().mT @ self._waiting[own]
            self._flush(own)
            self._waiting[own] = frame
        sketch, wires = self._sketch, self._wires
        first, second = wires[site], wires[-1]
        if self._passes_by(site):
            # Three alternating CX gates are a swap, and rotations between them add XX and YY.
            sketch.add("sdg", first)
            sketch.add("cx", first, second)
            sketch.rotate("ry", [first], 2 * xx)
            sketch.add("cx", second, first)
            sketch.rotate("ry", [first], -2 * yy)
            sketch.add("cx", first, second)
            sketch.add("s", second)
            wires[site], wires[-1] = second, first
            return
        for wire in (first, second):
            sketch.add("sx", wire)
        sketch.add("cx", first, second)
        sketch.rotate("rx", [first], -2 * xx)
        sketch.rotate("rz", [second], -2 * yy)
        sketch.add("cx", first, second)
        for wire in (first, second):
            sketch.add("sxdg", wire)

    def _flush(self, own: int) -> None:
        """Write the waiting gate of a site or the ancilla. A rotation about Z costs nothing."""
        gate, wire = self._waiting[own], self._wires[own]
        if np.abs(gate[:, 0, 1]).max() < ROUNDING:
            self._sketch.rotate("rz", [wire], np.angle(gate[:, 1, 1] / gate[:, 0, 0]))
        else:
            one_qubit(self._sketch, wire, gate)


def _canonical_form(amplitudes: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """Write a collision as F·exp(i(a·XX + b·YY))·F†, given ``amplitudes[point, letter]``.

    Returns a and b, and the factors of F on the site and on the ancilla, all by point.
    """
    # The exponent is i Σ coupling[p, q] σₚ ⊗ σ_q, where q is X or Y on the ancilla.
    coupling = np.zeros((len(amplitudes), 3, 3))
    coupling[..., 0], coupling[..., 1] = amplitudes.imag, -amplitudes.real
    site, ancilla = np.tile(np.eye(3), (2, len(amplitudes), 1, 1))
    # Where the jump has no Z, the site's frame is kept a rotation about Z.
    axes = 3 if amplitudes[:, 2].any() else 2
    site[:, :axes, :axes], _, turn = np.linalg.svd(coupling[:, :axes, :2])
    ancilla[:, :2, :2] = turn.mT
    frames = []
    for rotation in (site, ancilla):
        rotation[..., 1] *= np.sign(np.linalg.det(rotation))[:, None]
        x, y, z, w = Rotation.from_matrix(rotation).as_quat().T
        frames.append(np.tensordot(np.transpose([w, -1j * x, -1j * y, -1j * z]), PAULI_MATRICES, 1))
    diagonal = site.mT @ coupling @ ancilla
    return diagonal[:, 0, 0], diagonal[:, 1, 1], frames


class CollisionGenerator(Generator):
    """The generator of a part whose circuit applies collisions, for the estimate of their error."""

    widest = 3

    @classmethod
    def stand_ins(cls, part: Block, positions: Sequence[int]) -> list[Block]:
        """Return the part cut to a few sites as it is, and as a mean-field copy of the whole.

        In the copy, each qubit stands for many emitters. Its rate is raised until it decays as fast
        as all of them do together. A pass carries off a quantum of only one of those emitters, so
        it is applied with a small probability, for a time that much longer. The angle by which
        the ancilla turns is then that of the wide part, and so is the error of each order in dt.
        """
        assert isinstance(part, CollectivePart)
        (cut,) = super().stand_ins(part, positions)
        found: list[Block] = [CollectivePart.of(cut, part.chiralities)]
        jumps = np.array([amplitudes_of(jump, range(part.num_qubits)) for jump in part.jumps])
        # Hermitian jumps are classical noise on each site, which the others do not amplify.
        squares = np.abs(np.square(jumps).sum(axis=(1, 2)))
        if np.allclose(squares, np.square(np.abs(jumps)).sum(axis=(1, 2)), rtol=1e-9, atol=0):
            return found
        rates = part.rates @ np.square(np.abs(jumps[:, 1:])).sum(axis=2)
        held = rates[list(positions)]
        speedup = rates.sum() / held.sum()
        emitters = _MARGIN * max(_peak_rate(rates) / (speedup * _peak_rate(held)), 1)
        drive = as_drive(cut)
        faster = replace(
            drive,
            hamiltonian=tuple((form.scaled(speedup), f) for form, f in drive.hamiltonian),
            jumps=drive.with_operators(lambda form: form.scaled(np.sqrt(speedup))).jumps,
        )
        copy = replace(cut, drive=faster)
        return [*found, CollectivePart.of(copy, part.chiralities, emitters)]

    def channels(
        self, rows: np.ndarray, spans: np.ndarray, scale: float, tolerance: float
    ) -> np.ndarray:
        """Return the Pauli transfer matrices of the collisions, by (point, span)."""
        lengths, places = np.diff(spans)[:, 0], np.arange(len(spans))
        if not self.is_driven:
            _, first, places = np.unique(lengths.round(14), return_index=True, return_inverse=True)
            spans, lengths = spans[first], lengths[first]
        table = np.repeat(self.points.table[rows, None], len(spans), axis=1)
        table[..., 0] += table[..., -1] * spans[:, 0]
        table[..., -1] *= lengths
        points = Points(table.reshape(-1, table.shape[-1]))
        emitters = self.part.emitters if isinstance(self.part, CollectivePart) else 1.0
        identity = np.eye(self.dim)
        total = np.tile(identity, (len(points), 1, 1))
        for one in _passes(self.part, points, self.breaks, scale * emitters):
            total = (identity + (_transfer_matrices(one) - identity) / emitters) @ total
        return total.reshape(len(rows), len(spans), self.dim, self.dim)[:, places]

    @property
    def least_steps(self) -> np.ndarray:
        """About the number of steps that carry off the quanta, by point."""
        emitters = self.part.emitters if isinstance(self.part, CollectivePart) else 1.0
        return self.strength * emitters * self.points.times / _MARGIN


def _peak_rate(rates: np.ndarray) -> float:
    """Return about ‖L†L‖ for emitters with these rates. For N equal ones it is N(N + 2)/4."""
    return float(np.sqrt(rates).sum() ** 2 / 4 + rates.sum() / 2)


def _transfer_matrices(one: _Pass) -> np.ndarray:
    """Return the Pauli transfer matrix of a pass over a few sites, by (point, i, j)."""
    gates = one.unitaries()
    count = gates.shape[1]
    # By (point, the ancilla's level, row, column), on the sites that have been passed.
    kraus = np.tile(np.eye(2, 1, dtype=complex)[:, :, None], (count, 1, 1, 1))
    product = "nbiaj,nakl->nbikjl" if one.is_forward else "nbiaj,nakl->nbkilj"
    for site in one.sites:
        dim = 2 * kraus.shape[-1]
        kraus = np.einsum(product, gates[site].reshape(-1, 2, 2, 2, 2), kraus)
        kraus = kraus.reshape(count, 2, dim, dim)
    superoperators = np.einsum("nkab,nkcd->nacbd", kraus, kraus.conj())
    return from_superoperator(superoperators.reshape(count, dim**2, dim**2)).real
