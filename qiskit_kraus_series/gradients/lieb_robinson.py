"""Lieb-Robinson bounds, which confine a derivative in a large local block to the light cones.

If all sites share a parameter, the bound on the whole block's Liouvillian makes the shots grow as
the square of their number. But a term counts only where and when an observable has spread to it.

Observables are taken backward in time. An array ``support[wire, observable]`` bounds, from 0 to 1,
how strongly each then acts on each wire. A *term* is a Pauli string of the Hamiltonian, or a jump
operator. Its *strength* bounds the diamond norm of its part of the Liouvillian, and its *action* is
its strength times a duration.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..channels.propagation import Exponential
from ..model.forms import Form, PauliString, PauliSum, bits_of
from .blocks import ParameterPoint, ParametricBlock
from .directional import DirectionalDerivative
from .rules import BiasTolerance, DerivativeBound, DerivativeRule, finite_difference_rule

_TIME_SLICES = 16
"""Each slice of an evolution counts with the support at its end. Fewer slices give a wider light
cone and so more shots, and more take longer to plan. The value is not tuned."""
_MOST_HOPS = 100
"""With a larger total action on one qubit, an observable is taken to cover the whole block. That is
always safe, and saves the time of an exponential that would say nearly the same."""
_THRESHOLDS = 4.0 ** -np.arange(24)
"""The supports that are tried as the edge of a light cone, from 1 down to rounding."""
_NEGLIGIBLE = 0.01
"""A derivative below this share of the allowed bias runs no circuit. The value is not tuned."""


class _ConeBound(NamedTuple):
    """Bounds on a derivative from the terms ``inside`` the light cones, and from those outside."""

    inside: float
    outside: float


class LiebRobinsonBound:
    """How observables spread through one block, whose operators must be in Pauli form.

    An Ising model is bounded far more tightly: an observable spreads only to its neighbors, and
    commutes with the Hamiltonian there.
    """

    def __init__(self, block: ParametricBlock) -> None:
        self._block = block
        parts_of: dict[PauliString, dict[int, complex]] = defaultdict(dict)
        for number, (form, _) in enumerate(block.hamiltonian):
            for string, value in _strings(form).items():
                parts_of[string][number] = value
        # By (Pauli string, coefficient of the Hamiltonian).
        sizes = sparse.lil_array((len(parts_of), len(block.hamiltonian)))
        for row, values in enumerate(parts_of.values()):
            sizes[row, list(values)] = np.abs(list(values.values()))
        jumps = [[s for form, _ in jump for s in _strings(form)] for jump in block.jumps]
        qubits = [_qubits([string]) for string in parts_of] + [_qubits(jump) for jump in jumps]
        # By (term, qubit).
        acts_on = sparse.lil_array((len(qubits), block.block.num_qubits))
        for row, own in enumerate(qubits):
            acts_on[row, sorted(own)] = 1.0
        self._sizes, self._acts_on = sizes.tocsr(), acts_on.tocsr()
        self._is_ising = not any(x for x, _ in parts_of) and all(map(_is_classical, jumps))

    def strengths(self, point: ParameterPoint, direction: np.ndarray | None = None) -> np.ndarray:
        """Each term's largest strength during the evolution, or its derivative along a direction.

        The direction must shift the Hamiltonian or the rates, in which the strengths are linear.
        """
        hamiltonian, jumps = self._block.peak_coefficients(point, direction)
        return 2 * np.append(self._sizes @ hamiltonian, jumps)

    def spread(self, support: np.ndarray, actions: np.ndarray) -> list[np.ndarray]:
        """The support on the block's qubits after each time slice, given each term's action."""
        hops = self._acts_on.T @ sparse.diags_array(actions) @ self._acts_on
        hops = hops - sparse.diags_array(hops.diagonal())
        if self._is_ising:
            return [np.minimum(support + hops.sign() @ support, 1)] * _TIME_SLICES
        if not hops.sum(axis=0).max() <= _MOST_HOPS:
            return [np.ones_like(support) * support.any(axis=0)] * _TIME_SLICES
        exponential, supports = Exponential(hops), []
        for _ in range(_TIME_SLICES):
            support = np.clip(exponential(support, np.array([1 / _TIME_SLICES]))[0], 0, 1)
            supports.append(support)
        return supports

    def narrowest_cone(
        self, support: np.ndarray, actions: np.ndarray, changes: np.ndarray, tolerance: float
    ) -> _ConeBound:
        """The bounds for the narrowest light cones that leave at most ``tolerance`` outside.

        ``changes`` holds the derivative of each term's action along the direction.
        """
        shifted = np.flatnonzero(changes)
        # By (time slice, shifted term, observable).
        overlaps = np.array([self._acts_on[shifted] @ own for own in self.spread(support, actions)])
        if self._is_ising:
            is_string = shifted < self._sizes.shape[0]
            overlaps[:, is_string] = self._acts_on[shifted[is_string]] @ support
        per_slice = changes[shifted] / _TIME_SLICES
        for threshold in _THRESHOLDS:
            is_inside = overlaps >= threshold
            outside = (per_slice @ np.where(is_inside, 0, overlaps).sum(axis=0)).max()
            if outside <= tolerance:
                break
        return _ConeBound(float((per_slice @ is_inside.sum(axis=0)).max()), float(outside))


class BlockSupport(NamedTuple):
    """A block's ``bound``, and the ``support`` on its qubits at the end of its evolution."""

    bound: LiebRobinsonBound
    support: np.ndarray


def spread_fully(support: np.ndarray, wires: list[int]) -> None:
    """Take the support back, in place, through an operation that may do anything on these wires."""
    support[wires] = np.minimum(support[wires].sum(axis=0), 1)


def light_cone_rule(
    derivative: DirectionalDerivative,
    supports: list[BlockSupport],
    whole: DerivativeRule,
    tolerance: BiasTolerance,
) -> DerivativeRule:
    """A rule for the terms inside the light cones, or the rule for the ``whole`` if it is lighter.

    The cones must hold at every node, but narrower cones let the nodes lie farther apart. So the
    span for which the cones are computed is doubled until their rule fits into it. The rule and
    the terms outside the cones each get half of the allowed bias.
    """
    if derivative.role == "jumps" or derivative.bound.grows or not whole.nodes.size:
        return whole
    frequency = derivative.bound.frequency
    cone = _cone_bound(derivative, supports, 0.0, tolerance.allowed(frequency) * _NEGLIGIBLE)
    if not cone.inside:
        return DerivativeRule.zero(cone.outside)
    rule, span = whole, _span(whole)
    while True:
        span *= 2
        allowed_outside = tolerance.allowed(frequency) / 2 / _magnification(rule)
        frequency, outside = _cone_bound(derivative, supports, span, allowed_outside)
        if not 0 < frequency < derivative.bound.frequency:
            return whole
        bound, allowed = DerivativeBound(frequency), tolerance.allowed(frequency) / 2
        rule = finite_difference_rule(bound, derivative.max_backward, allowed, minimize_weight=True)
        if _span(rule) <= span:
            break
    error = rule.error + outside * _magnification(rule) + derivative.rounding * rule.total_weight
    return rule._replace(error=error) if rule.total_weight < whole.total_weight else whole


def _cone_bound(
    derivative: DirectionalDerivative, supports: list[BlockSupport], span: float, tolerance: float
) -> _ConeBound:
    """The bounds summed over the blocks, for light cones that hold at all shifts up to ``span``."""
    point, cones = derivative.point, []
    for bound, support in supports:
        strengths = bound.strengths(point)
        if derivative.role == "time":
            # The nodes differ only in their last stretch of time, however long the rest is.
            changes, actions = strengths, span * strengths
        else:
            changes = point.time * bound.strengths(point, derivative.direction)
            actions = point.time * strengths + span * changes
        inside, outside = bound.narrowest_cone(support, actions, changes, tolerance / len(supports))
        # Nodes farther out than a single term's would only take more Trotter steps.
        cones.append((max(inside, changes.max()) if inside else 0.0, outside))
    return _ConeBound(*np.sum(cones, axis=0).tolist())


def _span(rule: DerivativeRule) -> float:
    """The length of the shortest interval that holds 0 and all the nodes."""
    return float(np.ptp(np.append(rule.nodes, 0)))


def _magnification(rule: DerivativeRule) -> float:
    """How often the terms outside the cones bias a rule: in the derivative, and at each node."""
    return 1 + float(np.abs(rule.weights) @ np.abs(rule.nodes))


def _strings(form: Form) -> Mapping[PauliString, complex]:
    assert isinstance(form, PauliSum)
    return form.terms


def _qubits(strings: list[PauliString]) -> set[int]:
    return {qubit for x, z in strings for qubit in bits_of(x | z)}


def _is_classical(jump: list[PauliString]) -> bool:
    """Whether a jump operator acts on one qubit, and keeps diagonal operators diagonal."""
    return len(_qubits(jump)) <= 1 and len({x for x, _ in jump}) <= 1
