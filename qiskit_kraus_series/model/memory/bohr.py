"""The frequencies at which a system exchanges energy with its baths, as far as its input tells."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..forms import Form, PauliSum, as_entries, bits_of
from ..varying.drive import Sum, combine

_QUBITS = 8
"""A larger part of the Hamiltonian is not diagonalized; the sizes of its terms stand in."""
_MOST = 64
"""The frequencies that are kept for one coupling, by the size of its matrix elements."""


def bohr_frequencies(energy: Sum, hbar: float, couplings: Sequence[Form]) -> np.ndarray:
    """Positive ones: those of the constant terms, and the scale of each term."""
    found = [[2 * form.size for form, factor in energy if not factor.is_number]]
    if constant := [(form, complex(f.value)) for form, f in energy if f.is_number]:  # type: ignore[arg-type]
        hamiltonian = combine(constant, constant[0][0])
        found.append([2 * hamiltonian.size])
        found += [_transitions(hamiltonian, coupling) for coupling in couplings]
    frequencies = np.unique(np.concatenate(found)) / hbar
    return frequencies[frequencies > 0]


def _transitions(hamiltonian: Form, coupling: Form) -> list[float]:
    """The gaps between the eigenstates that the coupling joins most strongly."""
    if isinstance(hamiltonian, PauliSum):
        assert isinstance(coupling, PauliSum)
        mask, terms = coupling.support, {}
        for _ in range(_QUBITS):
            terms = {(x, z): value for (x, z), value in hamiltonian.terms.items() if (x | z) & mask}
            mask |= PauliSum(hamiltonian.num_qubits, terms).support
        if not terms or mask.bit_count() > _QUBITS:
            return []
        places = {qubit: place for place, qubit in enumerate(bits_of(mask))}
        hamiltonian = PauliSum(hamiltonian.num_qubits, terms).on(places)
        coupling = coupling.on(places)
    elif hamiltonian.dim > 2**_QUBITS:
        return []
    energies, states = np.linalg.eigh(as_entries(hamiltonian).dense())
    elements = np.abs(states.conj().T @ as_entries(coupling).dense() @ states)
    gaps = np.subtract.outer(energies, energies)
    is_seen = (gaps > 1e-9 * gaps.max()) & (elements > 1e-9 * elements.max())
    return gaps[is_seen][np.argsort(-elements[is_seen])[:_MOST]].tolist()
