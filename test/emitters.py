"""Emitters with collective jumps, written from the textbook formulas."""

from itertools import combinations

import numpy as np
from qiskit.quantum_info import SparsePauliOp
from scipy.linalg import expm


def lowering(site, size, letters="XY"):
    terms = [(letters[0], [site], 0.5), (letters[1], [site], 0.5j)]
    return SparsePauliOp.from_sparse_list(terms, size)


def emitters(amplitudes, letters="XY"):
    return [a * lowering(n, len(amplitudes), letters) for n, a in enumerate(amplitudes)]


def cascade(operators):
    """Return the H of a field that passes the emitters in this order (Gardiner, Carmichael)."""
    half = SparsePauliOp.sum([b.adjoint() @ a / 2j for a, b in combinations(operators, 2)])
    return (half + half.adjoint()).simplify()


def waveguide(phases):
    """Return the H and the matrix of rates of emitters at these phases along a waveguide."""
    ops, gaps = emitters(np.ones(len(phases))), np.subtract.outer(phases, phases)
    pairs = combinations(range(len(phases)), 2)
    half = SparsePauliOp.sum(
        [np.sin(abs(gaps[j, k])) / 2 * ops[j].adjoint() @ ops[k] for j, k in pairs]
    )
    return (half + half.adjoint()).simplify(), np.cos(gaps)


def dicke_z(size, times):
    """Return a site's ⟨Z⟩ in the decay by Σσ⁻ from all 1, by the rate equations of Dicke states."""
    excited = np.arange(size + 1)
    rates = excited * (size - excited + 1.0)
    generator = np.diag(rates[1:], 1) - np.diag(rates)
    return np.array([(1 - 2 * excited / size) @ expm(generator * t)[:, -1] for t in times])
