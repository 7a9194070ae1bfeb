"""Kraus operators that are diagonals times shifts, from the eigenvectors of the Choi matrix."""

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
    """For diagonal operators, where each entry of ρ only gains a factor."""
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
    """For a diagonal Hamiltonian and single-diagonal jumps: each term is a diagonal times a shift.

    Each diagonal of ρ evolves by itself, and the Choi matrix has one block per shift. Also gives
    the estimates of errors.
    """
    dim, count, endless = block.dim, len(points), np.isinf(points.times)
    limits.check_table(2.0 * dim**3 * count, "The propagator", times=count)
    rotating, frame, clock, error = _rotating(block, points)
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


def _rotating(block: Matrices, points: Points) -> tuple[Matrices, np.ndarray, np.ndarray, float]:
    """The block without the rotation that commutes with it; that rotation's energies, its clock,
    and the error in that.
    """
    finite = np.where(np.isinf(points.times), 0, points.times)

    def diagonal(energies: np.ndarray) -> Entries:
        return Entries.of(block.dim, np.arange(block.dim), np.arange(block.dim), energies)

    if block.drive is None:
        frame = _frame(block)
        return (
            replace(block, hamiltonian=diagonal(block.energies - frame)),
            frame,
            finite[:, None],
            0.0,
        )
    terms: Any = block.drive.hamiltonian
    parts = [
        _frame(replace(block, hamiltonian=form.scaled(z))) for z in (1, 1j) for form, _ in terms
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


def _frame(block: Matrices) -> np.ndarray:
    """Energies whose rotation commutes with the rest, so that they can be applied at the end."""
    if not frequency_miss(block):
        return block.energies
    number = next(n for n, jump in enumerate(block.jumps) if not jump.is_diagonal)
    jump = block.jumps[number]
    slope = differences(block.energies, block, number)[0] / (jump.cols[0] - jump.rows[0])
    return slope * np.arange(block.dim)
