"""Fits and hierarchies that the blocks of a run, and the rows of a sweep, have in common."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass, field

from scipy import sparse

from ...model.memory.environments import Environment
from .equation import Equation
from .fits import Fits, Fitter
from .hierarchy import bath_generator
from .tiers import Tiers

_BANDS_PER_OCTAVE = 3
_MOST_KEPT = 500
_KEPT_ENTRIES = 20_000
"""A larger hierarchy takes far longer to solve than to build."""


@dataclass(frozen=True, eq=False)
class BathCache:
    """Neither depends on the Hamiltonian, but for its bandwidth, which is rounded up."""

    _fitters: dict[Hashable, Fitter] = field(default_factory=dict)
    _generators: dict[Hashable, sparse.csr_array] = field(default_factory=dict)

    def fitter(self, equation: Equation, environment: Environment, strength: float) -> Fitter:
        band = math.ceil(_BANDS_PER_OCTAVE * math.log2(1 + equation.bandwidth * equation.duration))
        key = environment.digest, equation.duration, band, strength
        if key not in self._fitters:
            if len(self._fitters) >= _MOST_KEPT:
                self._fitters.clear()
            bandwidth = (2 ** (band / _BANDS_PER_OCTAVE) - 1) / equation.duration
            self._fitters[key] = Fitter(environment, equation.duration, bandwidth, strength)
        return self._fitters[key]

    def generator(self, equation: Equation, fits: Fits, tiers: Tiers) -> sparse.csr_array:
        couplings = tuple(coupling.content() for coupling in equation.couplings)
        key = fits, equation.size, couplings, tiers.labels.tobytes()
        if key in self._generators:
            return self._generators[key]
        found = bath_generator(equation, [fit.exponentials for fit in fits], tiers)
        if len(self._generators) >= _MOST_KEPT:
            self._generators.clear()
        if found.nnz <= _KEPT_ENTRIES:
            self._generators[key] = found
        return found
