"""Finding collective jumps, which are sums of one-qubit operators, and the cascades among them.

Emitters that a field passes one after the other form a cascaded system. With the jump
L = l₁ + l₂ + ..., its Hamiltonian holds (lₖ†lⱼ - lⱼ†lₖ)/2i for every j before k. Collisions give
that Hamiltonian for free, so it is taken out of the block's H together with the jump.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import lru_cache, partial
from itertools import product
from typing import NamedTuple

import numpy as np
from qiskit.circuit import ParameterExpression
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .. import limits
from ..model.blocks import Block
from ..model.forms import Form, PauliString, PauliSum, combine, letters_of, string_of, support
from ..model.varying.coefficients import ONE, Coefficient
from ..model.varying.drive import Drive
from ..model.varying.expressions import evaluate

LETTERS = "XYZ"
_MOST_CASCADED = 4
"""The most jumps on the same sites among which a cascade is sought. A waveguide has two, and the
unknowns of the fit grow with the square."""


@dataclass(frozen=True, eq=False)
class CollectivePart(Block):
    """Collective jumps on the same sites, whose ``qubits`` are in the order of the collisions.

    Its Hamiltonian is that of the cascade, if there is one.

    Attributes:
        chiralities: For each jump, the share of its rate that goes forward, less the share that
            goes backward. It is ±1 for a cascade and 0 for Dicke decay, and empty means 0 for all.
            No more jumps go only forward than only backward.
        emitters: In the stand-in for a wide part, the number of emitters that a qubit stands for.
    """

    chiralities: tuple[float, ...] = ()
    emitters: float = 1.0

    @classmethod
    def of(cls, part: Block, chiralities: Sequence[float], emitters: float = 1.0) -> CollectivePart:
        """Return a plain part with these further attributes."""
        plain = {field.name: getattr(part, field.name) for field in fields(Block)}
        return cls(**plain, chiralities=tuple(chiralities), emitters=emitters)


class _Cascade(NamedTuple):
    """An order of the sites, and jumps by (jump, site + 1, letter) with their chiralities."""

    order: np.ndarray
    amplitudes: np.ndarray
    chiralities: np.ndarray


def is_collective(block: Block, jump: Form) -> bool:
    """Return whether a jump is a sum of one-qubit operators, on sites without padding."""
    if not isinstance(jump, PauliSum) or any((x | z).bit_count() > 1 for x, z in jump.terms):
        return False
    return not any(site.is_padded and site.mask & jump.support for site in block.sites)


def amplitudes_of(jump: Form, qubits: Sequence[int]) -> np.ndarray:
    """Return a collective jump's coefficients of X, Y and Z, by (site + 1, letter).

    Row 0 holds any multiple of the identity, in its first column.
    """
    assert isinstance(jump, PauliSum)
    rows = [[jump.terms.get(string_of(p, [qubit]), 0) for p in LETTERS] for qubit in qubits]
    return np.array([[jump.terms.get((0, 0), 0), 0, 0], *rows], dtype=complex)


@lru_cache(maxsize=16)
def split_collective(block: Block) -> tuple[Block, list[Block]]:
    """Take the collective jumps that are too wide for an exact part out of a block in Pauli form.

    Returns the rest of the block, and the parts that hold those jumps and their cascades.
    """
    groups = _groups(block)
    if not groups:
        return block, []
    drive, parts = as_drive(block), []
    for qubits, numbers in groups:
        own = replace(drive.with_jumps(numbers), hamiltonian=())
        drive, part = _with_cascade(block, drive, own, qubits)
        parts.append(part)
    taken = {number for _, numbers in groups for number in numbers}
    drive = drive.with_jumps([n for n in range(len(block.jumps)) if n not in taken])
    return _block_of(drive, block.qubits, block, range(block.num_qubits)), parts


def as_drive(block: Block) -> Drive:
    """Return the block's equation with its coefficients, which are numbers if it is constant."""
    if block.drive is not None:
        return block.drive
    jumps = tuple(((jump, ONE),) for jump in block.jumps)
    rates = tuple(Coefficient(float(rate)) for rate in block.rates)
    hamiltonian = ((block.hamiltonian, ONE),) if block.hamiltonian.size else ()
    return Drive(hamiltonian, jumps, rates, PauliSum(block.num_qubits, {}), True)


def _block_of(drive: Drive, qubits: tuple[int, ...], whole: Block, held: Sequence[int]) -> Block:
    """Return the block of a drive whose register is the qubits ``held`` of the whole block."""
    hamiltonian, jumps = drive.generic()
    sites = whole.sites_on(held)
    return Block(
        qubits, hamiltonian, jumps, np.ones(len(jumps)), whole.eps, sites=sites
    ).with_drive(drive)


def _groups(block: Block) -> list[tuple[list[int], list[int]]]:
    """Return the qubits and the numbers of each group of wide jumps that share most sites.

    The jumps of one matrix of rates may each have nodes on a few of the sites.
    """
    groups: list[tuple[set[int], list[int]]] = []
    for number, jump in enumerate(block.jumps):
        if (
            not is_collective(block, jump)
            or len(own := {*block.support(jump)}) < limits.STEP_QUBITS
        ):
            continue
        for qubits, numbers in groups:
            if 3 * len(own & qubits) >= 2 * len(own | qubits):
                qubits |= own
                numbers.append(number)
                break
        else:
            groups.append((own, [number]))
    return [(sorted(qubits), numbers) for qubits, numbers in groups]


def _with_cascade(block: Block, drive: Drive, own: Drive, qubits: list[int]) -> tuple[Drive, Block]:
    """Return the block's drive without any cascade of the jumps ``own``, and their part."""
    factor = ONE if own.rates[0].is_number else own.rates[0]
    ratios = [_ratio(coefficient, factor) for _, coefficient in drive.hamiltonian]
    terms = [(form, ratio) for (form, _), ratio in zip(drive.hamiltonian, ratios) if ratio]
    hamiltonian = combine(terms, drive.zero)
    rounding = max(1e-12, 16 * block.eps) * hamiltonian.size
    amplitudes = _constant_amplitudes(own, factor, qubits)
    cascade = None
    if amplitudes is not None:
        cascade = _best_cascade(amplitudes, _couplings(hamiltonian, qubits), rounding)
    if cascade is None:
        path, chiralities = _along_couplings(block.hamiltonian, qubits), []
    else:
        path, chiralities = [qubits[k] for k in cascade.order], cascade.chiralities.tolist()
        free = PauliSum.of(block.num_qubits, _cascade_terms(cascade, path))
        jumps = [_jump_of(rows, path, block.num_qubits) for rows in cascade.amplitudes]
        own = replace(
            own,
            hamiltonian=((free, factor),),
            jumps=tuple(((jump, ONE),) for jump in jumps),
            rates=(factor,) * len(jumps),
        )
        left = combine([(hamiltonian, 1), (free, -1)], drive.zero).pauli_strings()
        rest = PauliSum(block.num_qubits, {s: v.real for s, v in left if abs(v) > rounding})
        others = [term for term, ratio in zip(drive.hamiltonian, ratios) if not ratio]
        drive = replace(drive, hamiltonian=(*others, *[(rest, factor)] * bool(rest.terms)))
    move = partial(PauliSum.on, positions={qubit: k for k, qubit in enumerate(path)})
    part = _block_of(own.with_operators(move), tuple(path), block, path)
    return drive, CollectivePart.of(part, chiralities)


def _ratio(coefficient: Coefficient, factor: Coefficient) -> complex:
    """Return the constant ratio of two coefficients, or 0 if they are not proportional."""
    if coefficient == factor:
        return 1.0
    both = coefficient.value, factor.value
    are_expressions = all(isinstance(value, ParameterExpression) for value in both)
    if not (are_expressions or (coefficient.is_number and factor.is_number)):
        return 0.0
    # Random values of both signs and many sizes, so that no two expressions agree by chance.
    rng = np.random.default_rng(0)
    names = sorted(coefficient.parameters | factor.parameters, key=lambda p: p.name)
    values = {p: rng.normal(size=16) * 10 ** rng.uniform(-2, 2, 16) for p in names}
    with np.errstate(all="ignore"):
        ratios = evaluate(both[0], values, 16) / evaluate(both[1], values, 16)
    return complex(ratios[0]) if np.allclose(ratios, ratios[0], rtol=1e-13, atol=0) else 0.0


def _constant_amplitudes(own: Drive, factor: Coefficient, qubits: list[int]) -> np.ndarray | None:
    """Return the jumps by (jump, site + 1, letter) at the rate ``factor``, if all else is fixed."""
    rates = np.array([_ratio(rate, factor) for rate in own.rates])
    are_fixed = all(f.is_number for terms in own.jumps for _, f in terms)
    if not are_fixed or len(rates) > _MOST_CASCADED or (rates.real <= 0).any():
        return None
    jumps = [
        combine([(form, _ratio(f, ONE)) for form, f in terms], own.zero) for terms in own.jumps
    ]
    sums = [amplitudes_of(jump, qubits) for jump in jumps]
    return np.sqrt(rates.real)[:, None, None] * np.array(sums)


def _couplings(hamiltonian: Form, qubits: list[int]) -> np.ndarray:
    """Return the two-qubit strings of H among these qubits, by (site, site, letter, letter)."""
    site_of = {qubit: site for site, qubit in enumerate(qubits)}
    couplings = np.zeros((len(qubits), len(qubits), 3, 3))
    for string, value in hamiltonian.pauli_strings():
        if len(letters := letters_of(string)) == 2 and letters.keys() <= site_of.keys():
            (j, p), (k, q) = ((site_of[n], LETTERS.index(letter)) for n, letter in letters.items())
            couplings[j, k, p, q] = couplings[k, j, q, p] = value.real
    return couplings


def _best_cascade(
    amplitudes: np.ndarray, couplings: np.ndarray, rounding: float
) -> _Cascade | None:
    """Return the cascade that leaves the fewest pairs of sites coupled, if any leaves fewer.

    In a given order of the sites, the cascade's H is linear in a Hermitian matrix between the
    jumps. That is fitted, and its eigenvectors are the jumps that travel with one chirality each.
    """
    count, size = len(amplitudes), len(couplings)
    first, second = np.triu_indices(size, 1)
    best, fewest = None, _coupled_pairs(couplings[first, second], rounding)
    if not fewest:
        return None
    # Other couplings between near neighbors would bias a fit to all the pairs.
    for order, nearest in product(_orders(amplitudes[:, 1:], couplings), (1, 2, size // 2)):
        ordered = amplitudes[:, np.append(0, order + 1)]
        wanted = couplings[order[first], order[second]]
        products = np.einsum("rnp,snq->npqrs", ordered[:, first + 1], ordered[:, second + 1].conj())
        # A real matrix M stands for the Hermitian one, (M + Mᵀ)/2 + i(M - Mᵀ)/2.
        design = ((1 + 1j) * products + (1 - 1j) * products.swapaxes(-1, -2)).imag / 2
        far = second - first >= nearest
        fit = np.linalg.lstsq(design[far].reshape(-1, count**2), wanted[far].ravel(), rcond=1e-9)[0]
        matrix = fit.reshape(count, count)
        values, vectors = np.linalg.eigh(((1 + 1j) * matrix + (1 - 1j) * matrix.T) / 2)
        values = np.where(
            np.abs(values) > 1 - rounding / np.abs(wanted).max(), np.sign(values), values
        )
        given = np.einsum("npqrs,rs->npq", products, (vectors * values) @ vectors.conj().T).imag
        if (left := _coupled_pairs(wanted - given, rounding)) < fewest:
            best, fewest = _Cascade(order, np.tensordot(vectors.T, ordered, 1), values), left
    if best is None or (best.chiralities == 1).sum() <= (best.chiralities == -1).sum():
        return best
    # Collisions save a reset if the ancilla goes out idle and meets the sites on its way home.
    backward = best.amplitudes[:, [0, *range(size, 0, -1)]]
    return _Cascade(best.order[::-1], backward, -best.chiralities)


def _coupled_pairs(couplings: np.ndarray, rounding: float) -> int:
    return int((np.abs(couplings) > rounding).any(axis=(1, 2)).sum())


def _orders(amplitudes: np.ndarray, couplings: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the orders to try: that of the qubits, and for each jump that which H suggests.

    In a cascade, the sign of a pair's coupling tells which of the two is upstream.
    """
    yield np.arange(len(couplings))
    for own in amplitudes:
        overlaps = np.einsum("jp,kq,jkpq->jk", own, own.conj(), couplings).imag
        yield np.argsort(-np.sign(overlaps).sum(axis=1), kind="stable")


def _cascade_terms(cascade: _Cascade, path: list[int]) -> Iterator[tuple[str, list[int], float]]:
    """Yield the terms of a cascade's H. A multiple of the identity counts as the first emitter."""
    _, amplitudes, chiralities = cascade
    values = np.einsum("r,rjp,rkq->jkpq", chiralities, amplitudes, amplitudes.conj()).imag
    for j, k, p, q in np.argwhere(np.abs(values) > 1e-15 * np.abs(values).max()).tolist():
        if j == 0 < k:
            yield LETTERS[q], [path[k - 1]], values[j, k, p, q]
        elif j < k:
            yield LETTERS[p] + LETTERS[q], [path[j - 1], path[k - 1]], values[j, k, p, q]


def _jump_of(amplitudes: np.ndarray, qubits: list[int], size: int) -> PauliSum:
    """Return the operator with these ``amplitudes[site + 1, letter]``."""
    terms: dict[PauliString, complex] = {(0, 0): amplitudes[0, 0]}
    for qubit, row in zip(qubits, amplitudes[1:]):
        terms |= {string_of(letter, [qubit]): value for letter, value in zip(LETTERS, row)}
    return PauliSum(size, {string: complex(value) for string, value in terms.items() if value})


def _along_couplings(hamiltonian: Form, qubits: list[int]) -> list[int]:
    """Order the qubits so that those which H couples are close, as they will be on a device."""
    site_of = {qubit: site for site, qubit in enumerate(qubits)}
    links = np.zeros((len(qubits),) * 2)
    for string, _ in hamiltonian.pauli_strings():
        sites = [site_of[qubit] for qubit in support(string) if qubit in site_of]
        links[np.ix_(sites, sites)] = 1
    orders = np.arange(len(qubits)), reverse_cuthill_mckee(csr_array(links), symmetric_mode=True)

    def length(order: np.ndarray) -> int:
        rows, columns = np.nonzero(links[np.ix_(order, order)])
        return int(np.abs(rows - columns).sum())

    return [qubits[site] for site in min(orders, key=length)]
