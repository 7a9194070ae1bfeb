"""How far the observables spread in a large block of local terms.

A parameter that all sites share would take shots as their number squared. But by Lieb and
Robinson's bound, a term counts only where and when an observable has reached it. A *reach* holds,
by (wire, word), a bound from 0 to 1 on how much the word acts there, taken backward in time.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

from ..model.forms import Form, PauliString, PauliSum, bits_of
from .equations import Equation, Setting
from .moves import Move
from .rules import Bias, Rule, Smoothness, bounded_rule

_SLICES = 16
"""Of an evolution's time."""
_MOST_HOPS = 100
"""Past it, the whole block is taken to be reached."""
_CUTS = 4.0 ** -np.arange(24)
"""The reaches that are tried as the edge of a cone."""
_WORTH_NARROWING = 0.8
"""The share of the whole block's speed that a cone must stay below."""
_NEGLIGIBLE = 0.01
"""A derivative that is this share of the bias allowed is taken as 0."""


class Cone(NamedTuple):
    """The ``speed`` of a move inside a cone, and a bound on the slope from outside it."""

    speed: float
    leak: float


class Lattice:
    """A block in Pauli form as *parts*: the strings of its Hamiltonian, and then its jumps.

    A part's *strength* bounds the diamond norm of its generator. In an Ising model, a word spreads
    only to its neighbors, and there commutes with the Hamiltonian.
    """

    def __init__(self, equation: Equation) -> None:
        self._equation = equation
        terms: dict[PauliString, dict[int, complex]] = defaultdict(dict)
        for number, (form, _) in enumerate(equation.hamiltonian):
            for string, value in _strings(form).items():
                terms[string][number] = value
        sizes = sparse.lil_array((len(terms), len(equation.hamiltonian)))
        for row, values in enumerate(terms.values()):
            sizes[row, list(values)] = np.abs(list(values.values()))
        jumps = [[s for form, _ in jump for s in _strings(form)] for jump in equation.jumps]
        sites = [_sites([string]) for string in terms] + [_sites(jump) for jump in jumps]
        touches = sparse.lil_array((len(sites), equation.block.num_qubits))
        for row, own in enumerate(sites):
            touches[row, sorted(own)] = 1.0
        self._sizes, self._touches = sizes.tocsr(), touches.tocsr()
        self._is_ising = not any(x for x, _ in terms) and all(map(_is_classical, jumps))

    def strengths(self, setting: Setting, direction: np.ndarray | None = None) -> np.ndarray:
        """The largest during the evolution; or their slopes, along a move of H or of the rates."""
        factors, jumps = self._equation.peaks(setting, direction)
        return 2 * np.append(self._sizes @ factors, jumps)

    def spread(self, reach: np.ndarray, exposures: np.ndarray) -> list[np.ndarray]:
        """The reach after each slice of time. ``exposures`` are strengths times the duration."""
        hops = self._touches.T @ sparse.diags_array(exposures) @ self._touches
        hops = hops - sparse.diags_array(hops.diagonal())
        if self._is_ising:
            return [np.minimum(reach + hops.sign() @ reach, 1)] * _SLICES
        if not hops.sum(axis=0).max() <= _MOST_HOPS:
            return [np.ones_like(reach) * reach.any(axis=0)] * _SLICES
        found = []
        for _ in range(_SLICES):
            reach = np.minimum(expm_multiply(hops / _SLICES, reach), 1)
            found.append(reach)
        return found

    def cone(
        self, reach: np.ndarray, exposures: np.ndarray, slopes: np.ndarray, leak: float
    ) -> Cone:
        """The narrowest within this ``leak``, for a move that gives the exposures such slopes."""
        moving = np.flatnonzero(slopes)
        # By (slice, moving part, word).
        reached = np.array([self._touches[moving] @ own for own in self.spread(reach, exposures)])
        if self._is_ising:
            is_string = moving < self._sizes.shape[0]
            reached[:, is_string] = self._touches[moving[is_string]] @ reach
        shares = slopes[moving] / _SLICES
        for cut in _CUTS:
            is_inside = reached >= cut
            leaks = shares @ np.where(is_inside, 0, reached).sum(axis=0)
            if leaks.max() <= leak:
                break
        return Cone(float((shares @ is_inside.sum(axis=0)).max()), float(leaks.max()))


def _strings(form: Form) -> Mapping[PauliString, complex]:
    assert isinstance(form, PauliSum)
    return form.terms


def _sites(strings: list[PauliString]) -> set[int]:
    return {site for x, z in strings for site in bits_of(x | z)}


def _is_classical(jump: list[PauliString]) -> bool:
    """Whether it acts on one site, and keeps diagonal operators diagonal."""
    return len(_sites(jump)) <= 1 and len({x for x, _ in jump}) <= 1


class View(NamedTuple):
    """A lattice, and the reach on its qubits at the end of its evolution."""

    lattice: Lattice
    reach: np.ndarray


def mix(reach: np.ndarray, wires: list[int]) -> None:
    """Take the reach back through any operation on these wires."""
    reach[wires] = np.minimum(reach[wires].sum(axis=0), 1)


def narrowed_rule(move: Move, views: list[View], whole: Rule, bias: Bias) -> Rule:
    """The rule for the part of a move inside the cones, or that for the ``whole`` if no lighter.

    The cones must hold at every node, and the nodes spread as the cones narrow. So their span is
    doubled until the rule fits into it.
    """
    if move.role == "jumps" or move.smoothness.grows or not whole.nodes.size:
        return whole
    speed, span = move.smoothness.speed, _span(whole)
    # Within so small a leak, the move needs no circuit at all.
    cone = _cone(move, views, 0.0, bias.allowed(speed) * _NEGLIGIBLE)
    if not cone.speed:
        return Rule(np.zeros(0), np.zeros(0), cone.leak)
    rule = whole
    while True:
        span *= 2
        cone = _cone(move, views, span, bias.allowed(speed) / 2 / _lever(rule))
        speed = cone.speed
        if not 0 < speed < _WORTH_NARROWING * move.smoothness.speed:
            return whole
        rule = bounded_rule(Smoothness(speed), move.room, bias.allowed(speed) / 2, is_lean=True)
        if _span(rule) <= span:
            error = rule.error + cone.leak * _lever(rule) + move.rounding * rule.total
            return rule._replace(error=error) if rule.total < whole.total else whole


def _cone(move: Move, views: list[View], span: float, leak: float) -> Cone:
    """For all the nodes within a span."""
    cones = []
    for lattice, reach in views:
        strengths, time = lattice.strengths(move.setting), move.setting.time
        if move.role == "time":
            # The nodes differ only in their last stretch of time, however long the rest.
            slopes, exposures = strengths, span * strengths
        else:
            slopes = time * lattice.strengths(move.setting, move.direction)
            exposures = time * strengths + span * slopes
        speed, own_leak = lattice.cone(reach, exposures, slopes, leak / len(views))
        # Nodes farther out than one part's own would only take more steps.
        cones.append((speed and max(speed, slopes.max()), own_leak))
    return Cone(*np.sum(cones, axis=0).tolist())


def _span(rule: Rule) -> float:
    return float(np.ptp(np.append(rule.nodes, 0)))


def _lever(rule: Rule) -> float:
    """How much of a leak shows in the result: once in the derivative, and again at each node."""
    return 1 + float(np.abs(rule.weights) @ np.abs(rule.nodes))
