"""The pair that ``qutip.bloch_redfield_tensor`` returns: a tensor, and the eigenbasis it is in."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from ...exceptions import InputError
from .constant import Parts, Superoperator
from .rates import normalized, read_dense

WAY_OUT = "Call bloch_redfield_tensor with fock_basis=True."


def in_original_basis(parts: Parts, tensor: Superoperator, basis: Any) -> Parts:
    """``basis`` has the eigenvectors of H as its columns, by rising energy."""
    vectors, eps = read_dense(basis, "basis")
    dim = tensor.dim
    if vectors.shape != (dim, dim):
        raise InputError(f"The basis must be {dim} by {dim}, but has shape {vectors.shape}.")
    if np.abs(vectors.conj().T @ vectors - np.eye(dim)).max() > max(1e-9, 8 * dim * eps):
        raise InputError("The basis that comes with the superoperator is not unitary.")
    hamiltonian = vectors @ _own_hamiltonian(parts, tensor, vectors) @ vectors.conj().T
    jumps = [
        normalized(rate, (vectors @ vector.reshape(dim, dim) @ vectors.conj().T).ravel())
        for rate, vector in parts.jumps
    ]
    return Parts((hamiltonian + hamiltonian.conj().T) / 2, jumps, parts.doubt)


def _own_hamiltonian(parts: Parts, tensor: Superoperator, vectors: np.ndarray) -> np.ndarray:
    """H in its eigenbasis.

    QuTiP 5.3 puts the terms of the baths into the eigenbasis, but turns H and the ``c_ops`` the
    opposite way. Such a tensor shows itself by an H that is diagonal after two more turns.
    """
    twice = vectors @ vectors
    turned = twice.conj().T @ parts.hamiltonian @ twice
    rounding = 64 * tensor.worst_rounding
    damping = sum(abs(jump.rate) for jump in parts.jumps)
    if _disorder(parts.hamiltonian) <= _disorder(turned) + rounding:
        if _coupling(parts.hamiltonian) <= damping + rounding or _is_scalar(twice):
            return parts.hamiltonian
    elif _disorder(turned) <= rounding and _is_secular(parts, turned.diagonal().real, rounding):
        warnings.warn(
            "The tensor's Hamiltonian is turned out of its eigenbasis, as some QuTiP versions "
            f"return it. That was undone, but cannot be for c_ops. If you gave any: {WAY_OUT}",
            stacklevel=6,
        )
        return turned
    raise InputError(
        "The tensor's Hamiltonian is not diagonal in the basis that comes with it. Some QuTiP "
        f"versions turn H and the c_ops the wrong way. {WAY_OUT}"
    )


def _coupling(hamiltonian: np.ndarray) -> float:
    return float(np.abs(np.triu(hamiltonian, 1)).max())


def _disorder(hamiltonian: np.ndarray) -> float:
    """How far it is from diagonal with rising energies."""
    return max(_coupling(hamiltonian), -np.diff(hamiltonian.diagonal().real).min())


def _is_scalar(matrix: np.ndarray) -> bool:
    return np.allclose(matrix, matrix[0, 0] * np.eye(len(matrix)), rtol=0, atol=1e-12)


def _is_secular(parts: Parts, energies: np.ndarray, rounding: float) -> bool:
    """Whether each jump joins only transitions that differ by less than any gap."""
    frequencies = np.subtract.outer(energies, energies).ravel()
    gap = frequencies[frequencies > rounding].min(initial=np.inf)
    vectors = np.array([jump.vector for jump in parts.jumps]).reshape(-1, len(frequencies))
    rates = (vectors.T * [jump.rate for jump in parts.jumps]) @ vectors.conj()
    apart = np.abs(np.subtract.outer(frequencies, frequencies)) > gap / 2
    return bool(np.abs(rates[apart]).max(initial=0) <= rounding)
