"""A line through the knobs of one evolution, and the rule for the derivative along it."""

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
from .equations import Equation, Setting
from .fitting import Path, fitted_rule
from .generators import Generators, generators
from .rules import Rule, Smoothness, bounded_rule
from .steady import Disc, disc_of, projectors, steady_states, too_large

_FITTED_LEVELS = 16
"""Channels are computed for one cone of so many levels, or for as much work on smaller ones."""
_QUICK_LEVELS = 10
_CANDIDATES = 20
"""Nodes on each side from which a fit chooses."""
_LEAST_SPEED = 1e-100
"""A derivative below it is taken as 0, since its nodes could overflow."""
_MOST_ROUNDING = 0.01
_INTEGRATION = 1e-9
"""About the error of a driven block's channel."""
WAYS_TO_DIGITS = (
    "Use a shorter time, or an infinite one for the steady state, or move fast frequencies into a "
    "rotating frame."
)


class Aim(NamedTuple):
    """What a rule is for.

    Attributes:
        is_lean: True if weights magnify shots or noise, and so must be small.
        fitted_qubits: The widest block that is sure to run exactly, however far out a node lies.
    """

    is_lean: bool
    fitted_qubits: float


@dataclass(frozen=True, eq=False)
class Move:
    """The knobs are ``setting.knobs`` + s·``direction``, for s from ``-room`` on.

    It changes the ``equations``, and ``seen[cone, equation]`` says which of those a word of the
    observables depends on together. ``role`` is "time", "hamiltonian", "jumps" or "rates".
    """

    role: str
    setting: Setting
    direction: np.ndarray
    equations: list[Equation]
    seen: np.ndarray
    is_padded: bool

    @cached_property
    def room(self) -> float:
        if self.role == "time":
            return self.setting.time if self.setting.time >= 0 else np.inf
        if self.role != "rates":
            return np.inf
        moving = self.direction > 0
        room = max(float((self.setting.knobs[moving] / self.direction[moving]).min()), 0.0)
        # A rate of 0 may have other steady states.
        return 0.75 * room if self._is_endless else room

    @cached_property
    def smoothness(self) -> Smoothness:
        if self._is_endless:
            # By Schwarz's lemma, a block changes in proportion to the share of its radius.
            speeds = np.array([1 / disc.radius for disc in self._discs])
            speed = float((self.seen @ speeds).max())
            changes = speeds / (speed or 1) * [disc.size for disc in self._discs]
            if not changes.any():
                return Smoothness(0.0)
            return Smoothness(speed, disc=float(np.exp(self.seen @ np.log1p(changes)).max()))
        if self.role == "time":
            parts = [(own.speed_in_time(self.setting), 0.0) for own in self.equations]
        else:
            parts = [own.speeds(self.setting, self.direction) for own in self.equations]
        linear, quadratic = (self.seen @ np.array(parts)).max(axis=0).tolist()
        if linear < _LEAST_SPEED:
            return Smoothness(0.0)
        speed = max(linear, quadratic**0.5)
        grows = self.setting.time < 0 or any(own.is_signed for own in self.equations)
        return Smoothness(speed, quadratic / speed / speed, grows and self.role != "hamiltonian")

    def rule(self, error: float, aim: Aim) -> Rule:
        """One within this error, unless rounding is larger: the rule says which it reaches."""
        if not self.rounding < _MOST_ROUNDING:
            raise KrausSeriesError(f"Rounding leaves no digit of the gradient. {WAYS_TO_DIGITS}")
        least = self.smoothness.speed * max(self.rounding, 1e-13)
        rule = bounded_rule(self.smoothness, self.room, max(error, least), is_lean=aim.is_lean)
        if self._should_fit(rule, error, aim):
            fitted = self._fitted(rule, error)
            if fitted is not None and fitted.total < rule.total:
                rule = fitted
        return rule._replace(error=rule.error + self.rounding * rule.total)

    @property
    def _is_endless(self) -> bool:
        return self.setting.time == np.inf

    @property
    def _is_driven(self) -> bool:
        return any(equation.is_driven for equation in self.equations)

    @cached_property
    def rounding(self) -> float:
        """The error of the channel at a node. That of a drive is in ``integration_error``."""
        if self._is_endless:
            return max(disc.rounding for disc in self._discs)
        if self._is_driven:
            return EPS
        speed = max(equation.speed_in_time(self.setting) for equation in self.equations)
        return EPS * (1 + speed * abs(self.setting.time))

    @cached_property
    def _discs(self) -> list[Disc]:
        if any(own.block.num_qubits > limits.STEADY_GRADIENT_QUBITS for own in self.equations):
            raise too_large()
        return [disc_of(self._generators(own), len(self._levels(own))) for own in self.equations]

    def _levels(self, equation: Equation) -> np.ndarray:
        matrices = equation.block.matrices
        levels, idle = used_levels((matrices.hamiltonian, *matrices.jumps))
        # Coherences with the padding are never fed, and need have no limit.
        return levels[:-1] if len(idle) and self.is_padded and self._is_endless else levels

    def _generators(self, equation: Equation) -> Generators:
        return generators(equation, self._levels(equation), self.setting.knobs, self.direction)

    def _should_fit(self, rule: Rule, error: float, aim: Aim) -> bool:
        if not aim.is_lean and self.rounding * rule.total <= error:
            return False
        widest = max(equation.block.num_qubits for equation in self.equations)
        if widest > min(aim.fitted_qubits, limits.STEADY_GRADIENT_QUBITS) or self.smoothness.grows:
            return False
        # The side of each block's Choi matrix.
        sides = np.array([len(self._levels(equation)) ** 2 for equation in self.equations])
        if self._is_endless:
            sides = np.where([disc.forgets for disc in self._discs], np.sqrt(sides), sides)
        work = np.exp(np.minimum(2 * self.seen @ np.log(sides), 50)).sum().round()
        if work > _FITTED_LEVELS**4:
            return False
        if work <= _QUICK_LEVELS**4 and not self._is_driven:
            return True
        # A slow fit pays only where the bound serves badly, or takes millions of shots.
        return rule.total > min(4 * self.smoothness.speed, 1e4 * error)

    def _fitted(self, bounded: Rule, error: float) -> Rule | None:
        nodes = self._candidates(bounded)
        paths = [self._path(equation, nodes, error) for equation in self.equations]
        cones = [[paths[number] for number in np.flatnonzero(own)] for own in self.seen]
        rounding = _INTEGRATION if self._is_driven else self.rounding
        return fitted_rule(nodes, cones, error, rounding)

    def _candidates(self, bounded: Rule) -> np.ndarray:
        """0 and then others, out to several times the knobs' own size."""
        moving, speed = self.direction != 0, self.smoothness.speed
        size = np.abs(self.setting.knobs[moving]).max()
        nearest, farthest = 0.2 / speed, max(20 / speed, 2.9 * size)
        if self._is_endless:
            farthest = max(farthest, 1e3 / speed)
        count = _CANDIDATES // 2 if self._is_driven else _CANDIDATES
        distances = np.geomspace(nearest, farthest, count)
        nodes = np.concatenate([distances, -np.minimum(distances, self.room), bounded.nodes])
        return np.append(0.0, np.unique(nodes[nodes != 0]))

    def _path(self, equation: Equation, nodes: np.ndarray, error: float) -> Path:
        if equation.is_driven:
            fine = bounded_rule(self.smoothness, self.room, error / 100, is_lean=False)
            slope = np.tensordot(fine.weights, self._integrated(equation, fine.nodes), 1)
            return Path.of(self._integrated(equation, nodes), slope)
        own, time = self._generators(equation), self.setting.time
        if self._is_endless:
            if self._discs[self.equations.index(equation)].forgets:
                return steady_states(own, nodes, len(self._levels(equation)))
            return projectors(own, nodes)
        if self.role == "time":
            channels = expm((time + nodes)[:, None, None] * own.value)
            return Path.of(channels, own.value @ channels[0])
        channels = expm(time * np.array([own.at(node) for node in nodes]))
        return Path.of(channels, expm_frechet(time * own.value, time * own.slope)[1])

    def _integrated(self, equation: Equation, nodes: np.ndarray) -> np.ndarray:
        """The propagator at each node."""
        levels, start, time = self._levels(equation), self.setting.start, self.setting.time
        drive, found = equation.block.matrices.on(levels).drive, []
        assert drive is not None
        for node in nodes:
            bound = equation.bound(drive, self.knobs_at(node))
            integrator = Integrator(bound, start, [np.arange(len(levels) ** 2)])
            found.append(integrator(np.array([start + time]), time)[0][0])
        return np.array(found)

    def knobs_at(self, node: float) -> np.ndarray:
        knobs = self.setting.knobs + node * self.direction
        if self.room < np.inf:
            # Rounding must not take a rate or a time below 0.
            is_bounded = (self.direction != 0) & (self.setting.knobs >= 0)
            knobs[is_bounded] = np.maximum(knobs[is_bounded], 0)
        return knobs
