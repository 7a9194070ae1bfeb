"""The two forms in which an operator is held: nonzero matrix entries, or a sum of Pauli strings.

A system that was given wholly in Pauli form stays in it, so that no matrix is built for many
qubits. Both forms have ``size``, ``scaled``, ``adjoint``, ``pauli_strings``, ``pauli_op`` and
``content``, and ``combine`` adds either.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from qiskit.quantum_info import Operator, SparsePauliOp
from scipy import sparse
from scipy.linalg import hadamard

from .. import limits
from .numbers import EPS

ROUNDING = 8 * EPS
"""What a few sums and differences of equal entries can leave, relative to those entries."""

PauliString = tuple[int, int]
"""A Hermitian Pauli string as the bit masks (x, z). Bit q is qubit q, and Y sets both masks."""


def bits_of(mask: int) -> Iterator[int]:
    """The positions of the set bits, lowest first."""
    while mask:
        lowest = mask & -mask
        yield lowest.bit_length() - 1
        mask ^= lowest


def parity_signs(masks: np.ndarray) -> np.ndarray:
    """For each mask, -1 if an odd number of its bits is set, and else +1."""
    return 1.0 - 2.0 * (np.bitwise_count(masks) & 1)


def letters_of(string: PauliString) -> dict[int, str]:
    """The non-identity factors of a Pauli string, by qubit."""
    x, z = string
    return {q: "IXZY"[(x >> q & 1) + 2 * (z >> q & 1)] for q in bits_of(x | z)}


def support(string: PauliString) -> tuple[int, ...]:
    """The qubits on which a Pauli string is not the identity."""
    return tuple(bits_of(string[0] | string[1]))


def string_of(letters: str, qubits: Sequence[int]) -> PauliString:
    """The Pauli string with these factors on these qubits."""
    x = sum(1 << int(q) for letter, q in zip(letters, qubits) if letter in "XY")
    z = sum(1 << int(q) for letter, q in zip(letters, qubits) if letter in "ZY")
    return x, z


@dataclass(frozen=True, eq=False)
class Entries:
    """The nonzero entries of a square matrix, each place at most once, in row-major order."""

    dim: int
    rows: np.ndarray
    cols: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, dim: int, rows: Any = (), cols: Any = (), values: Any = ()) -> Entries:
        """Collect entries in any order, adding those that share a place."""
        flat = np.asarray(rows, dtype=np.int64) * dim + np.asarray(cols, dtype=np.int64)
        places, inverse = np.unique(flat, return_inverse=True)
        sums = np.zeros(len(places), dtype=complex)
        np.add.at(sums, inverse, values)
        keep = sums != 0
        return cls(dim, places[keep] // dim, places[keep] % dim, sums[keep])

    @classmethod
    def from_dense(cls, matrix: np.ndarray) -> Entries:
        rows, cols = np.nonzero(matrix)
        return cls(len(matrix), rows, cols, matrix[rows, cols].astype(complex))

    @property
    def size(self) -> float:
        """The largest absolute entry."""
        return float(np.abs(self.values).max(initial=0.0))

    @property
    def is_diagonal(self) -> bool:
        return bool((self.rows == self.cols).all())

    @property
    def is_shift(self) -> bool:
        """Whether all entries lie on one diagonal, so that it shifts every level by as much."""
        return len(np.unique(self.cols - self.rows)) <= 1

    @property
    def is_ladder(self) -> bool:
        """Whether each row and each column holds at most one entry."""
        return len(np.unique(self.rows)) == len(np.unique(self.cols)) == len(self.values)

    def scaled(self, factor: complex) -> Entries:
        return Entries(self.dim, self.rows, self.cols, self.values * factor)

    def plus(self, other: Entries) -> Entries:
        pairs = ((self.rows, other.rows), (self.cols, other.cols), (self.values, other.values))
        return Entries.of(self.dim, *map(np.concatenate, pairs))

    def adjoint(self) -> Entries:
        return Entries.of(self.dim, self.cols, self.rows, self.values.conj())

    def renumbered(
        self, levels: np.ndarray, places: np.ndarray | None = None, dim: int = 0
    ) -> Entries:
        """Keep the entries among ``levels``, and number those levels anew.

        ``levels[k]`` becomes basis state ``places[k]`` of a matrix of size ``dim``. By default it
        becomes state k of a matrix with just those levels.
        """
        place = np.full(self.dim, -1)
        place[levels] = np.arange(len(levels)) if places is None else places
        rows, cols = place[self.rows], place[self.cols]
        keep = (rows >= 0) & (cols >= 0)
        return Entries.of(dim or len(levels), rows[keep], cols[keep], self.values[keep])

    def diagonal(self) -> np.ndarray:
        diagonal = np.zeros(self.dim, dtype=complex)
        on = self.rows == self.cols
        diagonal[self.rows[on]] = self.values[on]
        return diagonal

    def norm_bound(self) -> float:
        """A bound on the largest singular value, from the sums of rows and of columns."""
        sizes = np.abs(self.values)
        by_row, by_column = np.bincount(self.rows, sizes, 1), np.bincount(self.cols, sizes, 1)
        return float(np.sqrt(by_row.max() * by_column.max()))

    def spread_bound(self) -> float:
        """Bound the width of a Hermitian matrix's spectrum, by Gershgorin's discs."""
        centers = self.diagonal().real
        radii = np.bincount(self.rows, np.abs(self.values) * (self.rows != self.cols), self.dim)
        return float((centers + radii).max() - (centers - radii).min())

    def dense(self) -> np.ndarray:
        matrix = np.zeros((self.dim, self.dim), dtype=complex)
        matrix[self.rows, self.cols] = self.values
        return matrix

    def matrix(self) -> Any:
        """A dense array if it is small and a sparse one if it is large, for the same arithmetic."""
        if self.dim <= 2**limits.DENSE_QUBITS:
            return self.dense()
        return sparse.csr_array((self.values, (self.rows, self.cols)), shape=(self.dim, self.dim))

    def pauli_strings(self) -> Iterator[tuple[PauliString, complex]]:
        """Yield the Pauli strings of a matrix on whole qubits, with their coefficients.

        Each set of flipped qubits takes one Walsh-Hadamard transform, with a cutoff of its own. So
        a coupling that is far smaller than the largest entry is kept, as it acts at long times.
        """
        size, flips = self.dim.bit_length() - 1, self.rows ^ self.cols
        high, low = hadamard(1 << size // 2), hadamard(1 << size - size // 2)
        for x in np.unique(flips).tolist():
            column = np.zeros(self.dim, dtype=complex)
            column[self.cols[flips == x]] = self.values[flips == x]
            walsh = (high @ column.reshape(len(high), -1) @ low).ravel() / self.dim
            for z in np.flatnonzero(np.abs(walsh) > ROUNDING * np.abs(column).max()).tolist():
                yield (x, z), complex(walsh[z] / 1j ** ((x & z).bit_count() % 4))

    def pauli_op(self) -> SparsePauliOp:
        """The matrix on whole qubits as a ``SparsePauliOp``, rounded by its largest entry."""
        # Qiskit's cutoff is absolute, so expand at unit scale.
        scale = self.size or 1.0
        expansion = SparsePauliOp.from_operator(
            Operator(self.dense() / scale), atol=EPS / 4, rtol=EPS / 4
        )
        if not expansion.size:
            return SparsePauliOp("I" * expansion.num_qubits, 0.0)
        return SparsePauliOp(expansion.paulis, expansion.coeffs * scale)

    def content(self) -> tuple[Any, ...]:
        """A hashable value that is equal for equal matrices. Adding 0 turns -0.0 into 0.0."""
        return self.dim, self.rows.tobytes(), self.cols.tobytes(), (self.values + 0).tobytes()


@dataclass(frozen=True, eq=False)
class PauliSum:
    """An operator as a sum of Pauli strings. ``terms`` holds the nonzero coefficient of each."""

    num_qubits: int
    terms: dict[PauliString, complex]

    @classmethod
    def of(cls, num_qubits: int, terms: Any) -> PauliSum:
        """Collect (letters, qubits, coefficient) triples, as ``to_sparse_list`` gives them."""
        sums: dict[PauliString, complex] = defaultdict(complex)
        for letters, qubits, coefficient in terms:
            sums[string_of(letters, qubits)] += complex(coefficient)
        return cls(num_qubits, {string: value for string, value in sums.items() if value})

    @property
    def size(self) -> float:
        """The largest absolute coefficient."""
        return max(map(abs, self.terms.values()), default=0.0)

    @property
    def support(self) -> int:
        """A mask of the qubits acted on."""
        mask = 0
        for x, z in self.terms:
            mask |= x | z
        return mask

    def scaled(self, factor: complex) -> PauliSum:
        return PauliSum(self.num_qubits, {s: value * factor for s, value in self.terms.items()})

    def adjoint(self) -> PauliSum:
        return PauliSum(self.num_qubits, {s: value.conjugate() for s, value in self.terms.items()})

    def on(self, positions: dict[int, int]) -> PauliSum:
        """Move the operator to a register in which qubit q stands at ``positions[q]``."""

        def move(mask: int) -> int:
            return sum(1 << positions[q] for q in bits_of(mask))

        terms = {(move(x), move(z)): value for (x, z), value in self.terms.items()}
        return PauliSum(len(positions), terms)

    def sparse_list(self) -> list[tuple[str, list[int], complex]]:
        """The terms as (letters, qubits, coefficient), which ``from_sparse_list`` takes."""
        factors = ((letters_of(string), value) for string, value in self.terms.items())
        return [("".join(f.values()), list(f), value) for f, value in factors]

    def pauli_op(self) -> SparsePauliOp:
        return SparsePauliOp.from_sparse_list(self.sparse_list(), self.num_qubits)

    def pauli_strings(self) -> Iterator[tuple[PauliString, complex]]:
        """Yield the Pauli strings with their coefficients."""
        return iter(self.terms.items())

    def by_flip(self) -> dict[int, list[tuple[int, complex]]]:
        """The operator as Σ c·XˣZᶻ: for each mask x of flipped qubits, the pairs (z, c)."""
        by_flip = defaultdict(list)
        for (x, z), value in self.terms.items():
            by_flip[x].append((z, value * 1j ** ((x & z).bit_count() % 4)))
        return by_flip

    def entries(self) -> Entries:
        """Build the matrix. Entries that cancel to rounding are dropped, so its structure shows."""
        dim = 2**self.num_qubits
        by_flip = self.by_flip()
        limits.check_table(
            4.0 * dim * len(by_flip), "An operator's matrix", "Use fewer coupled qubits."
        )
        cols = np.arange(dim)
        parts = []
        for x, terms in by_flip.items():
            values = np.sum([value * parity_signs(cols & z) for z, value in terms], axis=0)
            keep = np.abs(values) > 4 * EPS * sum(abs(value) for _, value in terms)
            parts.append((cols[keep] ^ x, cols[keep], values[keep]))
        return Entries.of(dim, *map(np.concatenate, zip(*parts)))

    def content(self) -> tuple[Any, ...]:
        """A hashable value that is equal for equal operators."""
        return self.num_qubits, frozenset(self.terms.items())


Form = Entries | PauliSum


def as_entries(operator: Form) -> Entries:
    """The operator as a sparse matrix, whichever form it is in."""
    return operator if isinstance(operator, Entries) else operator.entries()


def combine(parts: Iterable[tuple[Form, complex]], like: Form) -> Form:
    """Return Σ factor·operator. ``like`` gives the form and the size, as there may be no parts."""
    scaled: list[Any] = [form.scaled(factor) for form, factor in parts]
    if isinstance(like, PauliSum):
        terms: dict[Any, complex] = {}
        for string, value in (item for form in scaled for item in form.terms.items()):
            terms[string] = terms.get(string, 0) + value
        return PauliSum(
            like.num_qubits, {string: value for string, value in terms.items() if value}
        )
    columns = zip(*((form.rows, form.cols, form.values) for form in scaled))
    return Entries.of(like.dim, *map(np.concatenate, columns))
