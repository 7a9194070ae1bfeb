"""Which way to a block's Kraus operators is taken, and why."""

from __future__ import annotations

from enum import Enum

import numpy as np

from .. import limits
from ..exceptions import KrausSeriesError
from .blocks import Block, Matrices
from .commutation import fit
from .forms import Entries
from .relations import measure


class Route(Enum):
    """A method, with the structure that it relies on."""

    PAULI = "pauli", "the jumps are Pauli strings, so only the weights depend on time"
    SERIES = "series", "closed form, with one dilation per jump"
    LADDER = "fused", "closed form, each term a diagonal times a shift"
    DEPHASING = "fused", "closed form, every operator diagonal"
    DENSE = "fused", "closed form, each term dilated by its singular values"
    SHIFT = "numeric", "shift structure, each term a diagonal times a shift"
    GENERAL = "numeric", "general, each term dilated by its singular values"

    @property
    def method(self) -> str:
        return self.value[0]

    @property
    def reason(self) -> str:
        return self.value[1]


def routes(
    block: Block, method: str, time: float | None, tolerance: float, order: int | None = None
) -> list[Route]:
    """The routes of this method that are exact up to ``time``, cheapest first; never empty."""
    found = []
    if method in ("auto", "pauli") and block.paulis is not None:
        if method == "pauli" or _rotations_are_cheap(block):
            return [Route.PAULI]
        found.append(Route.PAULI)
    if method != "pauli" and block.num_qubits <= limits.LADDER_QUBITS:
        usable = _matrix_routes(block, time, tolerance, order)
        wanted = [route for route in usable if method in ("auto", route.method)]
        found = wanted + found
        if method == "series" and {Route.LADDER, Route.DENSE} & set(usable):
            found = [Route.SERIES]
    if not found:
        raise KrausSeriesError(_refusal(block, method))
    return found


def _rotations_are_cheap(block: Block) -> bool:
    """Whether one rotation per Hamiltonian term costs no more than a generic diagonal."""
    terms = block.paulis.hamiltonian if block.paulis else {}
    return sum(2 * (x | z).bit_count() - 2 for x, z in terms) <= 2**block.num_qubits


def _matrix_routes(
    block: Block, time: float | None, tolerance: float, order: int | None
) -> list[Route]:
    matrices, size, closest = block.matrices, block.num_qubits, fit(block)
    closed = closest is not None and closest.holds(time, tolerance)
    ladder = closed and matrices.is_ladder
    # Such a series ends by itself or needs no ancilla. Any other grows with time, and the
    # numeric route reaches its merged form directly.
    short = ladder and closest is not None and (closest.alphas.all() or _all_unitary(matrices))
    diagonal = matrices.is_diagonal and size <= limits.DEPHASING_QUBITS and order is None
    options = [
        (Route.LADDER, short or (ladder and order is not None)),
        (Route.DEPHASING, diagonal),
        (Route.SHIFT, matrices.is_shift and size <= limits.SHIFT_QUBITS),
        (Route.LADDER, ladder),
        (Route.DENSE, closed and not ladder and size <= limits.DENSE_QUBITS),
        (Route.GENERAL, size <= limits.GENERAL_QUBITS),
    ]
    return list(dict.fromkeys(route for route, usable in options if usable))


def _all_unitary(block: Matrices) -> bool:
    def unitary(jump: Entries) -> bool:
        return len(jump.values) == jump.dim and np.abs(jump.values).min() > 1 - 1e-12

    return all(map(unitary, block.jumps))


def _refusal(block: Block, method: str) -> str:
    if method == "pauli":
        return (
            'method="pauli" needs every jump operator to be a Pauli string, and Hamiltonian terms '
            'that commute with them and each other. Use method="auto".'
        )
    closest = fit(block) if method in ("series", "fused") else None
    if closest is not None:
        failing = [
            f"({name}) {relation}"
            for name, relation in measure([block]).items()
            if not relation.holds and name != "condition 3"
        ]
        return (
            f'method="{method}" needs the relation [𝓗, 𝓛] = α𝓛 (condition 3), which misses by '
            f"{100 * closest.miss:.2g}% here, too much for the time asked. "
            + "".join(f"Relation {text}. " for text in failing)
            + 'Use method="auto".'
        )
    return (
        f"{block.num_qubits} qubits are coupled in one block, too many for its structure with "
        f'method="{method}". The limit is {limits.GENERAL_QUBITS} qubits in general, '
        f"{limits.SHIFT_QUBITS} for a diagonal Hamiltonian with single-diagonal jumps, and "
        f"{limits.DENSE_QUBITS} (dense) or {limits.LADDER_QUBITS} (ladder) in closed form; Pauli "
        "channels and independent blocks have none. Keep fewer levels, or move the coupling into "
        "gates between evolutions of smaller systems, or solve it classically with QuTiP."
    )
