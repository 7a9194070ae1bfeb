"""Taking a constant Liouvillian apart into a Hamiltonian and jumps.

The Choi matrix of a generator is Σ γ|L⟩⟩⟨⟨L| + |G⟩⟩⟨⟨I| + |I⟩⟩⟨⟨G|, where G = -iH - ½Σ γL†L and
|A⟩⟩ is A as a vector. The difficulty is rounding: frequencies may exceed the rates by many
orders of magnitude. But H stands only in the rows and columns with an index (i, i), and often only
in their imaginary parts. So the real and the imaginary part of each entry have a rounding error
each, and the arrays named ``noise`` hold those as the two parts of a complex number.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ...exceptions import InputError, warn_caller
from ..numbers import EPS, SINGLE, fits_single
from ..rate_matrix import (
    WeightedJump,
    independent_jumps,
    least_rate,
    normalized,
    orthogonal,
    read_dense,
)
from ..reading import is_qobj


class SystemArguments(NamedTuple):
    """The arguments of the :class:`.LindbladSystem` that has a given generator."""

    hamiltonian: Any
    jumps: list[Any]
    rates: Any
    dims: Any
    may_be_negative: bool


def negative_rate(rate: float, where: str = "", hint: str = "") -> InputError:
    """The error for a generator not of Lindblad's form. ``where`` names a time or sample."""
    return InputError(
        f"superoperator is not of Lindblad's form{where}: it has the negative rate {rate:g}. "
        f"If that is meant, pass allow_negative_rates=True.{hint}"
    )


class Superoperator(NamedTuple):
    """A superoperator that was read, as its Choi matrix.

    Attributes:
        choi: Its axes are ((row after, row before), (column after, column before)) of ρ.
        eps: The relative rounding error of each entry.
        dims: The levels of each subsystem, if its type states them.
        floor: An absolute error in the real and imaginary part of every entry, such as a change of
            basis spreads over them.
    """

    choi: np.ndarray
    eps: float
    dims: Any
    floor: complex = 0j

    @property
    def dim(self) -> int:
        return math.isqrt(len(self.choi))

    @property
    def size(self) -> float:
        return float(np.abs(self.choi).max())

    @property
    def worst_rounding(self) -> float:
        """The largest rounding error that a change of basis may leave in any entry."""
        return 8 * self.dim * self.eps * self.size


class LindbladForm(NamedTuple):
    """A generator as H and jumps, whose vectors are their matrices row by row.

    A rate as large as ``hidden_rate`` may have been lost in the rounding of larger entries.
    """

    hamiltonian: np.ndarray
    jumps: list[WeightedJump]
    hidden_rate: float


def read_superoperator(value: Any, name: str = "superoperator") -> Superoperator:
    """Read a matrix, ``SuperOp`` or ``Qobj`` that acts on ρ stacked by columns."""
    if getattr(value, "superrep", "super") not in ("super", None):
        raise InputError(f"{name} must be a generator that acts on ρ stacked by columns.")
    matrix, eps = read_dense(value, name)
    dim = math.isqrt(len(matrix)) if matrix.ndim else 0
    if matrix.shape != (dim**2, dim**2) or dim < 2:
        raise InputError(f"{name} must be d² by d² for d levels, but has shape {matrix.shape}.")
    dims = None
    if is_qobj(value):
        dims = np.ravel(value.dims[0][0]).tolist()
    elif hasattr(value, "input_dims"):
        dims = list(value.input_dims()[::-1])
    choi = matrix.reshape((dim,) * 4).transpose(1, 3, 0, 2).reshape(dim**2, -1)
    return Superoperator(choi, eps, dims if dims and math.prod(dims) == dim else None)


def misses(choi: np.ndarray) -> dict[str, np.ndarray]:
    """For each property of a generator, as errors name it, entries that vanish if it holds."""
    return {"keep the trace": _traced(choi), "keep ρ Hermitian": choi - choi.conj().T}


def no_generator(fault: str, share: float, where: str = "") -> InputError:
    """The error for a superoperator that lacks one of the properties in ``misses``."""
    return InputError(
        f"superoperator does not {fault}{where}: it misses by {share:.2g} of its largest entry. "
        "Give the generator, not a channel, on ρ stacked by columns."
    )


def checked(given: Superoperator, where: str = "") -> Superoperator:
    """Return the generator with its rounding set, and refuse a matrix that is no generator."""
    if (generator := with_rounding(given)) is not None:
        return generator
    sizes = {fault: np.abs(entries).max() for fault, entries in misses(given.choi).items()}
    fault = max(sizes, key=sizes.__getitem__)
    raise no_generator(fault, sizes[fault] / given.size, where)


def with_rounding(given: Superoperator) -> Superoperator | None:
    """Set the rounding errors that explain the ``misses``, or return ``None`` if none can."""
    found = misses(given.choi)
    miss = max(np.abs(entries).max() for entries in found.values())
    sizes = _sizes(given.choi)
    # The terms of dephasing cancel in the entries that the trace adds up.
    losses = np.abs(given.choi[:: given.dim + 1, :: given.dim + 1].real).max()
    bounds = [_traced(sizes) + losses * (1 + 1j), sizes + sizes.T + losses * (1 + 1j)]

    def unexplained(eps: float) -> complex:
        pairs = zip(found.values(), bounds)
        left = [_sizes(_above(own, 8 * eps * bound)).ravel() for own, bound in pairs]
        return complex(max(own.real.max() for own in left), max(own.imag.max() for own in left))

    if miss <= 64 * given.worst_rounding:
        return given._replace(floor=2 * unexplained(given.eps))
    # Some generators are computed in single precision and stored in double.
    single = given._replace(eps=max(given.eps, SINGLE))
    floor = 2 * unexplained(single.eps)
    if not floor or (fits_single(given.choi) and miss <= single.worst_rounding):
        return single._replace(floor=floor)
    return None


def read_constant(given: Superoperator, allow_negative_rates: bool) -> LindbladForm:
    """Check a constant generator, and take it apart into H and jumps.

    Negative rates are refused unless they are allowed, or rounding explains them.
    """
    given = checked(given)
    parts = decompose(given)
    if least_rate(parts.jumps) < 0 and given.eps < SINGLE and fits_single(given.choi):
        single = checked(given._replace(eps=SINGLE))
        coarse = decompose(single)
        if least_rate(coarse.jumps) >= 0 and coarse.hidden_rate <= _negligible(coarse, SINGLE):
            given, parts = single, coarse
    if not allow_negative_rates:
        parts = without_negative_rounding(parts, given)
    least = least_rate(parts.jumps)
    if least < 0 and not allow_negative_rates and not is_lindblad_in_blocks(given):
        hint = ""
        if -least <= given.dim * given.worst_rounding:
            hint = " It may be rounding of far larger entries: then give H and the jumps apart."
        raise negative_rate(least, hint=hint)
    warn_of_hidden_rates(parts, given)
    return parts


def without_negative_rounding(parts: LindbladForm, given: Superoperator) -> LindbladForm:
    """Drop the tiny negative rates that a change of basis leaves beside the true ones."""
    rounding = min(given.worst_rounding, _negligible(parts, given.eps))
    return parts._replace(jumps=[jump for jump in parts.jumps if not -rounding <= jump.rate < 0])


def is_lindblad_in_blocks(given: Superoperator) -> bool:
    """Whether it has Lindblad's form on a block-diagonal ρ, and damps nothing between its sectors.

    The Dicke basis is an example: no state has coherence between total spins, so the generator
    omits it. That shows as negative rates, which the user neither meant nor can avoid.
    """
    dim = given.dim
    damped = given.choi[:: dim + 1, :: dim + 1].real != 0
    count, labels = connected_components(sparse.csr_array(damped), directed=False)
    if count in (1, dim):
        return False
    same = np.equal.outer(labels, labels)
    by_entry = given.choi.reshape((dim,) * 4).transpose(0, 2, 1, 3)
    if by_entry[~same][:, same].any():
        return False
    # What acts on a block from one side alone lies along that block's identity.
    identities = np.array([np.diag(labels == label).ravel() for label in range(count)])
    identities = identities / np.linalg.norm(identities, axis=1, keepdims=True)
    rates = given.choi - identities.T @ (identities @ given.choi)
    rates -= (rates @ identities.T) @ identities
    rounding = given.worst_rounding + 8 * dim * SINGLE * np.abs(rates).max()
    return bool(np.linalg.eigvalsh(rates)[0] >= -rounding)


def warn_of_hidden_rates(parts: LindbladForm, given: Superoperator) -> None:
    """Warn if the rounding of large entries may hide rates that would matter."""
    if parts.hidden_rate > _negligible(parts, given.eps):
        warn_caller(
            f"superoperator has entries of {given.size:.2g}, whose rounding hides rates of up to "
            f"about {parts.hidden_rate:.2g}. Such rates are lost or inexact. Give H and the jumps "
            "to LindbladSystem apart, or build the superoperator in the eigenbasis of H and in "
            "double precision."
        )


def _negligible(parts: LindbladForm, eps: float) -> float:
    """The error in the rates that is too small, beside the largest rate, to warn of."""
    largest = max((abs(jump.rate) for jump in parts.jumps), default=0.0)
    return max(1e-8, 1e3 * eps) * largest


def separate(given: Superoperator, level: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return H, the matrix of rates in the basis |i⟩⟨j|, and that matrix's rounding errors.

    A multiple of the identity can be added to any jump if H makes up for it. Here the jumps are
    taken to vanish at [level, level]. That choice takes only differences of entries, so whatever H
    contributes cancels exactly.
    """
    dim, corner = given.dim, level * (given.dim + 1)
    identity = np.eye(dim).ravel()
    rates = (given.choi + given.choi.conj().T) / 2
    sizes = _sizes(given.choi)
    noise = given.eps * (sizes + sizes.T) / 2 + given.floor
    side, side_noise = rates[:, corner].copy(), noise[:, corner].copy()
    side -= identity * rates[corner, corner].real / 2
    side_noise += identity * noise[corner, corner] / 2
    rates -= np.outer(side, identity) + np.outer(identity, side.conj())
    noise += np.outer(side_noise, identity) + np.outer(identity, side_noise)
    for matrix in (rates, noise):
        matrix[corner, :] = 0
        matrix[:, corner] = 0
    side, side_noise = side.reshape(dim, dim), side_noise.reshape(dim, dim)
    hamiltonian = 1j * _above((side - side.conj().T) / 2, side_noise + side_noise.T)
    return hamiltonian, rates, noise


def decompose(given: Superoperator) -> LindbladForm:
    """Find H and traceless, orthogonal jumps.

    A superoperator that is no generator gives the part of it that is one, which is linear in it.
    """
    dim = given.dim
    flows = np.abs(given.choi.diagonal()).reshape(dim, dim) * (1 - np.eye(dim))
    # The level that decays least brings the least rounding to the others.
    hamiltonian, raw, noise = separate(given, int(flows.sum(axis=0).argmin()))
    matrix = _above(raw, 2 * noise)
    kept_noise = noise.real * (matrix.real != 0) + noise.imag * (matrix.imag != 0)
    roots = np.sqrt(np.abs(matrix.diagonal()))
    # An entry that came out as zero is still uncertain, as far as its two rates allow.
    possible = np.outer(roots, roots)
    uncertain = np.minimum(np.abs(noise), possible)
    # Between diagonal jumps an imaginary part only shifts a frequency, within its own rounding.
    diagonal = (slice(None, None, dim + 1),) * 2
    uncertain[diagonal] = np.minimum(noise.real, possible)[diagonal]
    entry_noise = (
        np.maximum(kept_noise, np.minimum(noise.real, possible)) + 2 * given.eps * possible
    )
    found = independent_jumps(matrix, entry_noise, given.eps)

    vectors = np.array([jump.vector for jump in found]).reshape(len(found), dim**2)
    lost = raw - (vectors.T * [jump.rate for jump in found]) @ vectors.conj()
    lost[diagonal] = lost[diagonal].real
    # An entry that joins no two rates, and is within its own rounding, belongs to H.
    unexplained = np.abs(_above(lost, np.where(possible > 0, 0, 2 * (noise - given.floor))))
    hidden_rate = max(unexplained.max(), uncertain.max(), abs(given.floor))

    jumps, shifts = [], np.zeros((dim, dim))
    for rate, vector in found:
        mean = vector[:: dim + 1].mean()
        traceless = vector.reshape(dim, dim) - mean * np.eye(dim)
        shift = 0.5j * rate * mean.conjugate() * traceless
        hamiltonian = hamiltonian + shift + shift.conj().T
        shifts += np.abs(shift) + np.abs(shift.T)
        jumps.append(normalized(rate, traceless.ravel()))
    hamiltonian = _above(hamiltonian, 16 * max(given.eps, 4 * EPS) * shifts * (1 + 1j))
    return LindbladForm(hamiltonian, orthogonal(jumps), float(hidden_rate))


def _traced(choi: np.ndarray) -> np.ndarray:
    """The partial trace of a Choi matrix over the output, which vanishes if the trace is kept."""
    dim = math.isqrt(len(choi))
    return np.einsum("ikil->kl", choi.reshape((dim,) * 4))


def _sizes(values: np.ndarray) -> np.ndarray:
    """The absolute values of the real and imaginary parts, as complex numbers."""
    return np.abs(values.real) + 1j * np.abs(values.imag)


def _above(values: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The values without the real and imaginary parts that are within their noise."""
    real = np.where(np.abs(values.real) > noise.real, values.real, 0)
    return real + 1j * np.where(np.abs(values.imag) > noise.imag, values.imag, 0)
