"""The derivative along one direction in an evolution's parameter space, and its rule.

A finite difference always follows from the bound on the Liouvillian's change. Where the channels
are small enough to compute, a fit to them may find a rule of smaller weight.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm, expm_frechet

from .. import limits
from ..channels.driven.integration import Integrator
from ..exceptions import KrausSeriesError
from ..model.numbers import EPS
from ..model.structure.charge import used_levels
from .blocks import LiouvillianPolynomial, ParameterPoint, ParametricBlock, Role
from .fitting import ChannelSamples, fitted_rule
from .rules import DerivativeBound, DerivativeRule, finite_difference_rule
from .steady_state import (
    AnalyticDisc,
    analytic_disc,
    sample_projector,
    sample_steady_state,
    steady_state_too_large,
)

_FITTED_LEVELS, _ALWAYS_FITTED_LEVELS = 16, 10
"""The most levels in a light cone for which a rule is fitted, and for which it is fitted whatever
it may save. Several cones may share that work. They are not tuned: more levels cost planning time,
as their sixth power, and fewer cost shots."""
_CANDIDATES = 20
"""The nodes on each side of 0 that a fit chooses from. Each costs one channel, and with too few the
weights are larger than they need be. The value is not tuned."""
_LEAST_FREQUENCY = 1e-100
"""A derivative below this is taken as 0, since powers of its nodes would overflow."""
_MOST_ROUNDING = 0.01
"""A channel with a larger rounding error leaves no digit of a finite difference."""
_INTEGRATION_ERROR = 1e-9
"""About the error that the integrator leaves in the channel of a driven block."""
ROUNDING_ADVICE = (
    "Use a shorter time, or an infinite one for the steady state, or move fast frequencies into a "
    "rotating frame."
)


class RuleGoal(NamedTuple):
    """What a rule must achieve.

    Attributes:
        tolerance: The allowed bias.
        minimize_weight: Whether the weights magnify shot noise or other errors, and so must be
            small. Otherwise few circuits matter more.
        exact_qubits: The widest block that is sure to run without Trotter or truncation error,
            however far out a node lies. A rule fitted to the exact channel holds only for those.
    """

    tolerance: float
    minimize_weight: bool
    exact_qubits: float


@dataclass(frozen=True, eq=False)
class DirectionalDerivative:
    """The derivative in s, where the inner parameters are ``point.values + s * direction``.

    Attributes:
        role: What the shifted parameters set.
        point: The evolution at s = 0.
        direction: A vector over all the inner parameters.
        blocks: The blocks that the shift changes.
        in_cone: By (light cone, block), whether an observable with that cone depends on the block.
        is_padded: Whether the system's qubits have basis states that stand for no level.
    """

    role: Role
    point: ParameterPoint
    direction: np.ndarray
    blocks: list[ParametricBlock]
    in_cone: np.ndarray
    is_padded: bool

    @cached_property
    def max_backward(self) -> float:
        """How far s may go below 0 before a rate or the time would turn negative."""
        if self.role == "time":
            return self.point.time if self.point.time >= 0 else np.inf
        if self.role != "rates":
            return np.inf
        rising = self.direction > 0
        distance = max(float((self.point.values[rising] / self.direction[rising]).min()), 0.0)
        # At a rate of 0 there may be further steady states, so the nodes keep away from it.
        return 0.75 * distance if self._is_steady else distance

    @cached_property
    def bound(self) -> DerivativeBound:
        """The bound on all derivatives in s, for the worst of the light cones."""
        if self._is_steady:
            frequencies = np.array([1 / disc.radius for disc in self._discs])
            frequency = float((self.in_cone @ frequencies).max())
            # By Schwarz's lemma, a block changes in proportion to the share of its own radius.
            changes = frequencies / (frequency or 1) * [disc.change for disc in self._discs]
            if not changes.any():
                return DerivativeBound(0.0)
            largest = float(np.exp(self.in_cone @ np.log1p(changes)).max())
            return DerivativeBound(frequency, disc_bound=largest)
        if self.role == "time":
            parts = [(block.liouvillian_norm(self.point), 0.0) for block in self.blocks]
        else:
            parts = [block.change_along(self.point, self.direction) for block in self.blocks]
        linear, quadratic = (self.in_cone @ np.array(parts)).max(axis=0).tolist()
        if linear < _LEAST_FREQUENCY:
            return DerivativeBound(0.0)
        frequency = max(linear, quadratic**0.5)
        is_signed = self.point.time < 0 or any(block.is_signed for block in self.blocks)
        grows = is_signed and self.role != "hamiltonian"
        return DerivativeBound(frequency, quadratic / frequency / frequency, grows)

    @cached_property
    def rounding(self) -> float:
        """The rounding error of the channel at a node.

        For a driven block this leaves out the integrator's error, which is reported by itself.
        """
        if self._is_steady:
            return max(disc.rounding for disc in self._discs)
        if self._is_driven:
            return EPS
        norm = max(block.liouvillian_norm(self.point) for block in self.blocks)
        return EPS * (1 + norm * abs(self.point.time))

    def rule(self, goal: RuleGoal) -> DerivativeRule:
        """A rule that meets the goal if rounding allows. Its ``error`` is what it does reach."""
        if not self.rounding < _MOST_ROUNDING:
            raise KrausSeriesError(f"Rounding leaves no digit of the gradient. {ROUNDING_ADVICE}")
        reachable = max(goal.tolerance, self.bound.frequency * max(self.rounding, 1e-13))
        rule = finite_difference_rule(
            self.bound, self.max_backward, reachable, minimize_weight=goal.minimize_weight
        )
        if self._is_worth_fitting(rule, goal):
            fitted = self._fit(rule, goal.tolerance)
            if fitted is not None and fitted.total_weight < rule.total_weight:
                rule = fitted
        return rule._replace(error=rule.error + self.rounding * rule.total_weight)

    def values_at(self, shift: float) -> np.ndarray:
        """The values of all the inner parameters at s = ``shift``."""
        values = self.point.values + shift * self.direction
        if self.max_backward < np.inf:
            # Rounding must not take a rate or a time below 0.
            is_bounded = (self.direction != 0) & (self.point.values >= 0)
            values[is_bounded] = np.maximum(values[is_bounded], 0)
        return values

    @property
    def _is_steady(self) -> bool:
        return self.point.time == np.inf

    @property
    def _is_driven(self) -> bool:
        return any(block.is_driven for block in self.blocks)

    @cached_property
    def _discs(self) -> list[AnalyticDisc]:
        if any(own.block.num_qubits > limits.STEADY_GRADIENT_QUBITS for own in self.blocks):
            raise steady_state_too_large()
        return [
            analytic_disc(self._liouvillian(block, dense=False), len(self._levels(block)))
            for block in self.blocks
        ]

    def _levels(self, block: ParametricBlock) -> np.ndarray:
        """The levels that the block's operators act on, and one that stands for all the others."""
        matrices = block.block.matrices
        levels, idle = used_levels((matrices.hamiltonian, *matrices.jumps))
        # Coherences with the padding are never populated, and need have no limit at t = ∞.
        return levels[:-1] if len(idle) and self.is_padded and self._is_steady else levels

    def _liouvillian(self, block: ParametricBlock, *, dense: bool) -> LiouvillianPolynomial:
        levels = self._levels(block)
        return block.liouvillian_along(self.point.values, self.direction, levels, dense=dense)

    def _is_worth_fitting(self, rule: DerivativeRule, goal: RuleGoal) -> bool:
        """Whether a fit would hold, is affordable, and may improve on this finite difference."""
        if not goal.minimize_weight and self.rounding * rule.total_weight <= goal.tolerance:
            return False
        widest = max(own.block.num_qubits for own in self.blocks)
        if widest > min(goal.exact_qubits, limits.STEADY_GRADIENT_QUBITS) or self.bound.grows:
            return False
        # The rows of each block's Choi matrix, or of its density matrix if only that is needed.
        rows = np.array([len(self._levels(block)) ** 2 for block in self.blocks])
        if self._is_steady:
            rows = np.where([disc.is_unique for disc in self._discs], np.sqrt(rows), rows)
        entries = np.exp(np.minimum(2 * self.in_cone @ np.log(rows), 50)).sum().round()
        if entries > _FITTED_LEVELS**4:
            return False
        if entries <= _ALWAYS_FITTED_LEVELS**4 and not self._is_driven:
            return True
        # A slow fit pays only if the weight is twice that of a central difference, which is about
        # twice the frequency, or if the rule would take millions of shots.
        return rule.total_weight > min(4 * self.bound.frequency, 1e4 * goal.tolerance)

    def _fit(self, unfitted: DerivativeRule, tolerance: float) -> DerivativeRule | None:
        nodes = self._candidate_nodes(unfitted)
        samples = [self._sample(block, nodes, tolerance) for block in self.blocks]
        cones = [[samples[number] for number in np.flatnonzero(row)] for row in self.in_cone]
        rounding = _INTEGRATION_ERROR if self._is_driven else self.rounding
        return fitted_rule(nodes, cones, tolerance, rounding)

    def _candidate_nodes(self, unfitted: DerivativeRule) -> np.ndarray:
        """The node 0, the unfitted rule's, and others out to a few times the parameters' size."""
        frequency, size = self.bound.frequency, np.abs(self.point.values[self.direction != 0]).max()
        # The bound for a steady state is the loosest, so its nodes may lie much farther out.
        farthest = max((1e3 if self._is_steady else 20) / frequency, 2.9 * size)
        count = _CANDIDATES // 2 if self._is_driven else _CANDIDATES
        forward = np.geomspace(0.2 / frequency, farthest, count)
        nodes = np.concatenate([forward, -np.minimum(forward, self.max_backward), unfitted.nodes])
        return np.append(0.0, np.unique(nodes[nodes != 0]))

    def _sample(
        self, block: ParametricBlock, nodes: np.ndarray, tolerance: float
    ) -> ChannelSamples:
        """The block's channel at each node, and its derivative at 0 well within the tolerance."""
        if block.is_driven:
            fine = finite_difference_rule(
                self.bound, self.max_backward, tolerance / 100, minimize_weight=False
            )
            derivative = np.tensordot(fine.weights, self._integrate(block, fine.nodes), 1)
            return ChannelSamples.of_propagators(self._integrate(block, nodes), derivative)
        if self._is_steady and self._discs[self.blocks.index(block)].is_unique:
            num_levels = len(self._levels(block))
            return sample_steady_state(self._liouvillian(block, dense=False), nodes, num_levels)
        liouvillian, time = self._liouvillian(block, dense=True), self.point.time
        if self._is_steady:
            return sample_projector(liouvillian, nodes)
        if self.role == "time":
            propagators = expm((time + nodes)[:, None, None] * liouvillian.constant)
            derivative = liouvillian.constant @ propagators[0]
        else:
            propagators = expm(time * np.array([liouvillian.at(node) for node in nodes]))
            derivative = expm_frechet(time * liouvillian.constant, time * liouvillian.linear)[1]
        return ChannelSamples.of_propagators(propagators, derivative)

    def _integrate(self, block: ParametricBlock, nodes: np.ndarray) -> np.ndarray:
        """The propagator of a driven block at each node, by (node, entry of ρ, entry of ρ)."""
        levels, (_, start, time) = self._levels(block), self.point
        drive, propagators = block.block.matrices.on(levels).drive, []
        assert drive is not None
        for node in nodes:
            bound = block.bind(drive, self.values_at(node))
            integrator = Integrator(bound, start, [np.arange(len(levels) ** 2)])
            propagators.append(integrator(np.array([start + time]), time)[0][0])
        return np.array(propagators)
