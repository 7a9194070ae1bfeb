"""The Liouvillian of a Lindblad equation, as a matrix.

The density matrix is stacked by rows: ρ[i, j] is entry ``i * dim + j``, and ρ → AρB† is the
Kronecker product of A with the conjugate of B. The transposed matrix takes observables backward
in time. Dense operators give a dense matrix, and may have leading batch axes. Operators that are
``Entries`` or sparse give a sparse one.

A *sector* is a set of entries of ρ that the Liouvillian mixes only among themselves.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..model.blocks import Matrices
from ..model.forms import Entries, as_entries
from ..model.numbers import EPS
from ..model.structure.charge import pattern_of, waiting_pattern
from ..model.varying.coefficients import ONE, Coefficient
from ..model.varying.drive import Drive

Matrix = Any
"""A dense NumPy array or a SciPy sparse array."""


def liouvillian(
    hamiltonian: Entries | Matrix,
    jumps: Sequence[Entries | Matrix] = (),
    rates: Sequence[Any] | np.ndarray = (),
) -> Matrix:
    """The matrix of ρ → -i[H, ρ] + Σ γ (LρL† - {L†L, ρ}/2), for a Hermitian H and real rates."""
    effective, jumping = -1j * _as_matrix(hamiltonian), []
    for jump, rate in zip(map(_as_matrix, jumps), rates, strict=True):
        effective = effective - rate / 2 * (_dagger(jump) @ jump)
        jumping.append((rate * jump, jump))
    return _superoperator([(effective, None), (None, effective), *jumping])


def commutator(operator: Entries | Matrix) -> Matrix:
    """The matrix of ρ → -i[A, ρ]. A need not be Hermitian, as one term of a drive may not be."""
    operator = _as_matrix(operator)
    return _superoperator([(-1j * operator, None), (None, -1j * _dagger(operator))])


def dissipator(left: Entries | Matrix, right: Entries | Matrix) -> Matrix:
    """The matrix of ρ → AρB† - {B†A, ρ}/2, for A on the ``left`` and B on the ``right``."""
    left, right = _as_matrix(left), _as_matrix(right)
    loss = _dagger(right) @ left / -2
    return _superoperator([(left, right), (loss, None), (None, _dagger(loss))])


def driven_terms(
    drive: Drive, dense: bool = False
) -> Iterator[tuple[tuple[Coefficient, Coefficient, Coefficient], Matrix]]:
    """The constant matrices of a driven Liouvillian, each after its three coefficients.

    With the coefficients (f, g, h), the Liouvillian is the sum of f·g·conj(h) times the matrix.
    """

    def matrices(terms: Any) -> list[tuple[Any, Coefficient]]:
        return [(as_entries(op).dense() if dense else as_entries(op), f) for op, f in terms]

    for operator, coefficient in matrices(drive.hamiltonian):
        yield (coefficient, ONE, ONE), commutator(operator)
    for terms, rate in zip(drive.jumps, drive.rates):
        for (left, first), (right, second) in product(matrices(terms), repeat=2):
            yield (rate, first, second), dissipator(left, right)


def liouvillian_pattern(block: Matrices) -> sparse.csr_array:
    """A matrix that is positive wherever the block's Liouvillian can be nonzero, at any time."""
    waiting = waiting_pattern(block.hamiltonian, block.jumps)
    jumping = [(jump, jump) for jump in map(pattern_of, block.jumps)]
    return _superoperator([(waiting, None), (None, waiting), *jumping])


def _as_matrix(operator: Entries | Matrix) -> Matrix:
    if not isinstance(operator, Entries):
        return operator
    return sparse.csr_array((operator.values, (operator.rows, operator.cols)), (operator.dim,) * 2)


def _dagger(operator: Matrix) -> Matrix:
    return operator.conj().T if sparse.issparse(operator) else operator.conj().swapaxes(-1, -2)


def _superoperator(pairs: list[tuple[Matrix, Matrix]]) -> Matrix:
    """The matrix of ρ → Σ AρB† over the pairs (A, B), in which ``None`` is the identity."""
    first = pairs[0][0]
    dim, is_dense = first.shape[-1], not sparse.issparse(first)
    identity: Any = np.eye(dim) if is_dense else sparse.eye_array(dim, format="coo")
    factors = [[identity if side is None else side for side in pair] for pair in pairs]
    if is_dense:
        total: Any = sum(
            a[..., :, None, :, None] * b.conj()[..., None, :, None, :] for a, b in factors
        )
        return total.reshape(*total.shape[:-4], dim**2, dim**2)
    # Collecting all the entries at once is several times faster than adding SciPy's ``kron``.
    rows, cols, values = [], [], []
    for left, right in ((a.tocoo(), b.tocoo()) for a, b in factors):
        rows.append(np.add.outer(left.row * dim, right.row).ravel())
        cols.append(np.add.outer(left.col * dim, right.col).ravel())
        values.append(np.outer(left.data, right.data.conj()).ravel())
    # SciPy 1.14 finds no paths in a sparse array with 64-bit indices.
    places = np.concatenate(rows).astype(np.int32), np.concatenate(cols).astype(np.int32)
    matrix = sparse.csr_array((np.concatenate(values), places), (dim**2, dim**2))
    matrix.eliminate_zeros()
    return matrix


class Sector(NamedTuple):
    """A constant equation on the entries ρ[rows, cols], with at most ``order`` jumps.

    The jump operators carry the square roots of the sizes of their rates, whose ``signs`` stand
    apart. ``eps`` is the relative rounding of the user's input.
    """

    hamiltonian: np.ndarray
    jumps: list[np.ndarray]
    signs: np.ndarray
    rows: np.ndarray
    cols: np.ndarray
    order: int | None
    eps: float = EPS

    def mirror(self) -> np.ndarray | None:
        """The position of each entry's transpose, or ``None`` if the sector lacks one."""
        dim = len(self.hamiltonian)
        return mirror_of(self.rows * dim + self.cols, dim)


def sectors_of(block: Matrices, sectors: list[np.ndarray], order: int | None) -> list[Sector]:
    """The equations of a constant block on these sets of entries, with at most ``order`` jumps."""
    jumps = [np.sqrt(abs(rate)) * jump.dense() for jump, rate in zip(block.jumps, block.rates)]
    operators = block.hamiltonian.dense(), jumps, np.sign(block.rates)
    return [Sector(*operators, *np.divmod(own, block.dim), order, block.eps) for own in sectors]


def sector_liouvillian(
    sector: Sector,
    product: Callable[..., np.ndarray] = lambda a, b, times=np.matmul: times(a, b),
    half: Callable[[np.ndarray], np.ndarray] = lambda a: a / 2,
) -> np.ndarray:
    """The dense Liouvillian on a sector, without building it on the rest of ρ.

    If the sector counts jumps, the matrix acts on one copy of the sector for each count.
    ``product`` and ``half`` may be those of ``fixed_point``, to compute in more digits.
    """
    hamiltonian, jumps, signs, rows, cols, order, _ = sector

    def at(matrix: np.ndarray, index: np.ndarray) -> np.ndarray:
        return matrix.take(index, axis=-1).take(index, axis=-2)

    effective: Any = -1j * hamiltonian
    jumping: Any = np.zeros((*effective.shape[:-2], len(rows), len(rows)), dtype=complex)
    for jump, sign in zip(jumps, signs):
        effective = effective - sign * half(product(_dagger(jump), jump))
        jumping += product(at(sign * jump, rows), at(jump.conj(), cols), np.multiply)
    waiting = jumping if order is None else np.zeros_like(jumping)
    # Between jumps, an operator acts on one side of ρ and leaves the other side's index alone.
    for operator, moved, fixed in ((effective, rows, cols), (effective.conj(), cols, rows)):
        after, before = np.nonzero(fixed[:, None] == fixed)
        waiting[..., after, before] += operator[..., moved[after], moved[before]]
    if order is None:
        return waiting
    return np.kron(np.eye(order + 1), waiting) + np.kron(np.eye(order + 1, k=-1), jumping)


def mirror_of(entries: np.ndarray, dim: int) -> np.ndarray | None:
    """The position among these entries of ρ of each one's transpose; ``None`` if one is missing."""
    transposed, order = entries % dim * dim + entries // dim, np.argsort(entries)
    if not np.array_equal(entries[order], np.sort(transposed)):
        return None
    return order[np.searchsorted(entries[order], transposed)]


def on_real_numbers(superoperator: Matrix, mirror: np.ndarray) -> Matrix:
    """A superoperator that keeps ρ Hermitian, as the real matrix that acts on Re ρ + Im ρ.

    That sum determines a Hermitian ρ, and real products take a quarter of the operations.
    ``mirror`` comes from :func:`mirror_of`.
    """
    return superoperator.real + superoperator.imag[:, mirror]


def from_real_numbers(
    real: np.ndarray, mirror: np.ndarray, rows: np.ndarray | None = None
) -> np.ndarray:
    """The inverse of :func:`on_real_numbers`, for dense matrices with any leading axes.

    If ``real`` holds only some rising ``rows``, those must include their own transposes.
    """
    mirrored = mirror if rows is None else np.searchsorted(rows, mirror[rows])
    stack = real.reshape(-1, *real.shape[-2:])
    found = np.empty(stack.shape, dtype=complex)
    # Indexing is faster on batches of about a megabyte, which stay in the processor's cache.
    batch = max(2**17 // stack[0].size, 1)
    for first in range(0, len(stack), batch):
        half = np.divide(stack[first : first + batch], 2, order="C")
        swapped = half.take(mirror, axis=2)
        found.real[first : first + batch] = half + swapped[:, mirrored]
        found.imag[first : first + batch] = swapped - half[:, mirrored]
    return found.reshape(real.shape)


def without_shared_phase(generator: Matrix) -> tuple[Matrix, float]:
    """The generator less iω, as a real matrix if it then is one, and the mean frequency ω.

    A frequency that all entries share only multiplies the propagator by exp(iωt). Taking it out
    saves the steps and the digits that a fast rotation would cost.
    """
    frequency, size = float(generator.diagonal().imag.mean()), generator.shape[0]
    identity = sparse.eye_array(size, format="csr") if sparse.issparse(generator) else np.eye(size)
    centered = generator - 1j * frequency * identity
    return centered if abs(centered.imag).sum() else centered.real.copy(), frequency
