"""QuTiP's hierarchy of equations, thinned, balanced and made real."""

from __future__ import annotations

import threading
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.special import gammaln

from ...model.memory.environments import Exponentials
from .equation import Equation, to_real
from .tiers import Modes, Tiers, find_labels

_BUILDING = threading.Lock()
"""QuTiP changes its global options while it builds, and two jobs at once could leave them so."""


def bath_generator(
    equation: Equation, fits: Sequence[Exponentials], tiers: Tiers
) -> sparse.csr_array:
    """What the baths add to the generator, on vectors by (entry of ρ, auxiliary operator)."""
    modes, labels, size = Modes.of(fits, equation.strengths), tiers.labels, equation.size
    if len(labels) == 1:
        return sparse.csr_array((size, size))
    matrix, built = _from_qutip(equation, fits, tiers)
    # QuTiP stacks each operator by columns.
    kept = (equation.transposed[:, None] + size * find_labels(built, labels)).ravel()
    matrix = matrix[kept][:, kept].tocoo()

    # QuTiP's operators grow with their tier. At equal sizes, one tolerance serves for all.
    logs = (gammaln(labels + 1) + labels * np.log(modes.sizes * equation.duration**2)).sum(axis=1)
    logs = np.tile(logs / 2, size)
    matrix.data *= np.exp(logs[matrix.col] - logs[matrix.row]) / equation.duration

    mirror = find_labels(labels, labels[:, modes.partners])
    basis = sparse.kron(equation.basis, to_real(mirror), "csr")
    real = (basis @ matrix.tocsr() @ basis.conj().T).real.copy()
    real.data[np.abs(real.data) < 1e-14 * np.abs(real.data).max()] = 0
    real.eliminate_zeros()
    return real


def _from_qutip(
    equation: Equation, fits: Sequence[Exponentials], tiers: Tiers
) -> tuple[sparse.csr_array, np.ndarray]:
    """A hierarchy that holds the tiers, and its labels.

    QuTiP drops entries below 1e-14, so it gets couplings of strength 1 and a run of length 1.
    """
    from qutip import Qobj, qzero
    from qutip.solver.heom import Bath, BathExponent, HEOMSolver

    unit, quanta = equation.duration, iter(tiers.labels.max(axis=0).tolist())
    exponents = []
    for fit, coupling, strength in zip(fits, equation.couplings, equation.strengths):
        operator, scale = Qobj(coupling.dense() / np.sqrt(strength)), strength * unit**2
        for rate, real, imag in zip(fit.rates, fit.real, fit.imag):
            dim = next(quanta) + 1
            exponents.append(
                BathExponent("RI", dim, operator, scale * real, unit * rate, ck2=scale * imag)
            )
    with _BUILDING:
        solver = HEOMSolver(qzero(equation.system.dim), Bath(exponents), tiers.depth)
    matrix = solver.rhs(0).to("csr").data_as("csr_matrix")
    return sparse.csr_array(matrix), np.array(solver.ados.labels)
