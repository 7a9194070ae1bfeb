"""Kraus operators that are a diagonal matrix times a shift of the levels.

They serve a block with a diagonal Hamiltonian whose jumps each lie on one diagonal, such as a Kerr
oscillator with loss and gain. Its Choi matrix has one small block for each shift.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .. import limits
from ..model.blocks import Matrices
from ..model.forms import Entries
from ..model.structure.commutation import differences, frequency_miss
from ..model.varying.points import Points
from .driven.scan import integrals
from .kraus import factor_choi
from .operators import Family, Ladders
from .sectors import Sectors


def dephasing_operators(block: Matrices, times: np.ndarray) -> list[Family]:
    """The Kraus operators under diagonal jumps, where each entry of ρ only gains a factor."""
    limits.check_table(2.0 * block.dim**2 * len(times), "The Choi matrix", times=len(times))
    rates = np.zeros((block.dim, block.dim), dtype=complex)
    for jump, rate in zip(block.jumps, block.rates):
        values = jump.diagonal()
        distance = np.abs(values[:, None] - values)
        rates += rate * (1j * np.outer(values, values.conj()).imag - distance**2 / 2)
    choi = np.exp(times[:, None, None] * rates)
    return [Ladders(np.arange(block.dim), factor_choi(choi), block.energies)]


def shift_operators(
    block: Matrices, points: Points, order: int | None
) -> tuple[list[Family], dict[str, float]]:
    """The Kraus operators at these points, and the estimates of their errors by name.

    Each diagonal of ρ is a sector, which evolves by itself. ``order`` is the most jumps counted.
    """
    dim, count, endless = block.dim, len(points), np.isinf(points.times)
    limits.check_table(2.0 * dim**3 * count, "The propagator", times=count)
    rotating, frame, clock, error = _in_rotating_frame(block, points)
    sectors = [np.arange(k * dim, dim**2, dim + 1) for k in range(dim)]
    # bands[time, k, i, n] takes ρ[n + k, n] to ρ[i + k, i].
    bands, estimates = np.zeros((count, dim, dim, dim), dtype=complex), dict[str, float]()
    # A limit in the rotating frame need not be one outside it.
    for equation, own in ((rotating, ~endless), (block, endless)):
        if own.any():
            propagators = Sectors(equation, sectors, order)
            for k, found in enumerate(propagators(Points(points.table[own]))):
                bands[own, k, : dim - k, : dim - k] = found
            estimates |= propagators.estimates
    if block.drive is not None and block.drive.functions:
        estimates["integration_error"] = error + estimates.get("integration_error", 0.0)
    families: list[Family] = []
    for shift in range(1 - dim, dim):
        sources = np.arange(max(shift, 0), dim + min(shift, 0))
        sources = sources[np.abs(bands[:, 0, sources - shift, sources]).max(axis=0) > 1e-32]
        if not len(sources):
            continue
        low, gap = np.minimum.outer(sources, sources), np.abs(sources[:, None] - sources)
        targets = np.full(dim, -1)
        targets[sources] = sources - shift
        for sign in (1, -1)[: 1 + block.is_signed]:
            # Only the lower triangle is right, and only that is read.
            vectors = factor_choi(sign * bands[:, gap, low - shift, low])
            values = np.zeros((*vectors.shape[:2], dim), dtype=vectors.dtype)
            values[..., sources] = vectors
            families.append(Ladders(targets, values, frame, clock, sign))
    return families, estimates


def _in_rotating_frame(
    block: Matrices, points: Points
) -> tuple[Matrices, np.ndarray, np.ndarray, float]:
    """Take out of the block the rotation that commutes with the rest of it.

    Returns:
        The block that is left, the rotation's energies and clock as :class:`Ladders` holds them,
        and the error of integrating that clock.
    """
    finite = np.where(np.isinf(points.times), 0, points.times)

    def diagonal(energies: np.ndarray) -> Entries:
        return Entries.of(block.dim, np.arange(block.dim), np.arange(block.dim), energies)

    if block.drive is None:
        frame = _commuting_energies(block)
        return (
            replace(block, hamiltonian=diagonal(block.energies - frame)),
            frame,
            finite[:, None],
            0.0,
        )
    terms: Any = block.drive.hamiltonian
    parts = [
        _commuting_energies(replace(block, hamiltonian=form.scaled(z)))
        for z in (1, 1j)
        for form, _ in terms
    ]
    real, imaginary = np.reshape(parts, (2, len(terms), block.dim))
    rest = [
        (diagonal(form.diagonal() - a + 1j * b), f)
        for (form, f), a, b in zip(terms, real, imaginary)
    ]
    drive = replace(block.drive, hamiltonian=tuple(term for term in rest if term[0].size))
    phases, _, error = integrals(replace(block.drive, jumps=(), rates=()), points)
    clock = np.hstack([phases.real.T, phases.imag.T])
    return replace(block, drive=drive), np.vstack([real, imaginary]), clock, error


def _commuting_energies(block: Matrices) -> np.ndarray:
    """Energies whose rotation commutes with the rest, so that they can be applied at the end."""
    if not frequency_miss(block):
        return block.energies
    number = next(n for n, jump in enumerate(block.jumps) if not jump.is_diagonal)
    jump = block.jumps[number]
    slope = differences(block.energies, block, number)[0] / (jump.cols[0] - jump.rows[0])
    return slope * np.arange(block.dim)
