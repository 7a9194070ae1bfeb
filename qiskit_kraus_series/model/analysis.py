"""The report of :meth:`.LindbladSystem.analyze`, and the commutation relations in it.

Relations (i) to (iv) and condition 3 are numbered as in the paper on the Kraus series. Where they
hold, the series has a closed form. In condition 3, 𝓗 is the generator of the evolution between
jumps, and 𝓛 is the jump superoperator ρ → Σ γ·LρL†.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from .blocks import Block
from .structure.commutation import fit, norm, project

STATEMENTS = {
    "i": "[H, L†L] = 0",
    "ii": "[L†L, L'†L'] = 0",
    "iii": "[H, L] = νL",
    "iv": "[Σ γL'†L', L] = λL",
    "condition 3": "[𝓗, 𝓛] = α𝓛",
}


@dataclass(frozen=True)
class Relation:
    """How well a system satisfies one commutation relation.

    Attributes:
        statement: The relation as a formula.
        holds: Whether it misses by no more than the rounding of the input.
        miss: By how much it misses, relative to the size of the operators. It is NaN where a block
            is too large to tell, varies, or has no Lindblad equation.
        constant: Its ν, λ or α, or ``None`` where the relation fails or has no constant.
    """

    statement: str
    holds: bool
    miss: float
    constant: complex | None = None

    def __str__(self) -> str:
        if np.isnan(self.miss):
            return f"{self.statement} is not checked"
        if not self.holds:
            return f"{self.statement} misses by {100 * self.miss:.2g}%"
        if self.constant is None:
            return f"{self.statement} holds"
        value = self.constant.real if not self.constant.imag else self.constant
        return f"{self.statement} holds with {value:.6g}"


_Measurement = tuple[complex, float, float]
"""For one jump: the constant that fits best, the miss, and the scale to judge both by."""


def measure(blocks: Sequence[Block], hbar: float = 1.0) -> dict[str, Relation]:
    """Test each relation, which holds only if one constant serves every jump of every block."""
    measurements: dict[str, list[_Measurement]] = {name: [] for name in STATEMENTS}
    for block in blocks:
        for name, found in _measure_block(block).items():
            measurements[name] += found
    rounding = 256 * max((block.eps for block in blocks), default=0.0)
    relations = {}
    for name, statement in STATEMENTS.items():
        constants, misses, scales = np.array(measurements[name] or [(0, 0, 0)]).T
        scale = np.maximum(scales.real, np.finfo(float).tiny)
        first = np.argmin(scale)
        miss = float(np.max((misses.real + np.abs(constants - constants[first])) / scale))
        holds = miss <= rounding
        constant = None
        if holds and name not in ("i", "ii"):
            parts = np.array([constants[first].real, constants[first].imag])
            parts[np.abs(parts) <= rounding * scale[first]] = 0
            constant = complex(*parts) * (hbar if name == "iii" else 1)
        relations[name] = Relation(statement, holds, miss, constant)
    return relations


def _measure_block(block: Block) -> dict[str, list[_Measurement]]:
    """The measurements of each relation on one block, by the relation's name."""
    if block.memory is not None:
        return {name: [(0, np.nan, 1.0)] for name in STATEMENTS}
    if not block.jumps:
        return {}
    if block.paulis is not None:
        return {name: [(0, 0, float(np.abs(block.paulis.rates).max()))] for name in STATEMENTS}
    closest = fit(block)
    if closest is None:
        return {name: [(0, np.nan, 1.0)] for name in STATEMENTS}
    hamiltonian = block.matrices.hamiltonian.matrix()
    jumps = [jump.matrix() for jump in block.matrices.jumps]
    squares = [jump.conj().T @ jump for jump in jumps]
    loss = sum(rate * square for rate, square in zip(block.matrices.rates, squares))
    return {
        "i": [_vanishing(hamiltonian, square) for square in squares],
        "ii": [_vanishing(*pair) for pair in combinations(squares, 2)],
        "iii": [_eigen(hamiltonian, jump) for jump in jumps],
        "iv": [_eigen(loss, jump) for jump in jumps],
        "condition 3": [(alpha, closest.residual, closest.scale) for alpha in closest.alphas],
    }


def _vanishing(first: Any, second: Any) -> _Measurement:
    """Measure the relation [first, second] = 0."""
    return 0, norm(first @ second - second @ first), norm(first) * norm(second)


def _eigen(generator: Any, jump: Any) -> _Measurement:
    """Measure the relation [generator, jump] = c·jump."""
    size = float(abs(generator).sum(axis=0).max())
    return (*project(generator @ jump - jump @ generator, jump), size)


DEFAULT_TOLERANCE = 1e-8
"""The error of a channel that is accepted unless the user gives a ``tolerance``."""


@dataclass(frozen=True, repr=False)
class SystemAnalysis:
    """The structure of a system, and what ``method="auto"`` makes of it without noise.

    On a noisy device a run takes the route with the least expected error, which for a block of
    three or more qubits may be Trotter steps. Its result's metadata says which ran.

    Attributes:
        method: The method picked. Blocks that differ give names joined by ``+``; ``None`` means
            that a block is past the size limits.
        reason: Why, in words.
        blocks: The qubits of each independent block.
        relations: Under the keys ``"i"`` to ``"iv"`` and ``"condition 3"``, a record with the
            ``statement``, whether it ``holds``, its relative ``miss``, and its ``constant``
            (ν, λ or α). Relations that fail for the whole may still hold block by block.
    """

    method: str | None
    reason: str
    blocks: tuple[tuple[int, ...], ...]
    relations: Mapping[str, Relation]

    def __repr__(self) -> str:
        largest = max(map(len, self.blocks), default=0)
        lines = [
            f"method       {self.method}: {self.reason}",
            f"blocks       {len(self.blocks)}, the largest on {largest} qubit(s)",
        ]
        if largest > 2 and self.method not in (None, "steps"):
            lines.append("on a device  Trotter steps instead, if they are expected to err less")
        for name, relation in self.relations.items():
            lines.append(f"{name if ' ' in name else f'({name})':<13}{relation}")
        return "\n".join(lines)
