"""Upper bounds on an operator's norm and on a Hamiltonian's range of energies, at any size."""

from __future__ import annotations

import numpy as np

from .forms import Form, PauliSum, as_entries

SPECTRUM_QUBITS = 6
"""Up to this size both bounds are exact, since diagonalizing takes only about a millisecond. Each
further qubit would take eight times as long."""


def operator_norm(operator: Form) -> float:
    """A bound on the largest singular value of an operator."""
    if not operator.size:
        return 0.0
    if _is_small(operator):
        return float(np.linalg.norm(as_entries(operator).dense(), 2))
    if isinstance(operator, PauliSum):
        return sum(map(abs, operator.terms.values()))
    return operator.norm_bound()


def energy_range(hamiltonian: Form) -> float:
    """A bound on the largest difference of two eigenvalues, which is the norm of ρ → -i[H, ρ]."""
    if not hamiltonian.size:
        return 0.0
    if _is_small(hamiltonian):
        return float(np.ptp(np.linalg.eigvalsh(as_entries(hamiltonian).dense())))
    if isinstance(hamiltonian, PauliSum):
        # A string is a pair of bit masks, and the identity, (0, 0), only shifts the energies.
        return 2 * sum(abs(value) for string, value in hamiltonian.terms.items() if any(string))
    return hamiltonian.spread_bound()


def _is_small(operator: Form) -> bool:
    if isinstance(operator, PauliSum):
        return operator.num_qubits <= SPECTRUM_QUBITS
    return operator.dim <= 2**SPECTRUM_QUBITS
