"""The sum over sequences of jumps, collected by the operator that they multiply out to.

One multiplication table covers every way in which the series simplifies. Commuting jumps reach
a product along several paths, whose count is the multinomial. A nilpotent jump ends the table.
L^n = θI closes a cycle, whose sums are the generalized hyperbolic functions, and a group of jumps
closes the whole table. Products are held up to a factor, whose logarithm stands apart.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import expm

from .. import limits
from ..model.blocks import Matrices
from .operators import Dense, Family, Ladders, SeriesTooLong
from .truncation import deficit


def _fingerprint(*arrays: np.ndarray) -> bytes:
    """A key that nearly always agrees for arrays that are equal to rounding.

    Where it does not, two equal terms are kept apart, which changes no result.
    """
    return b"".join((np.round(array, 6) + 0).tobytes() for array in arrays)


class LadderProduct(NamedTuple):
    """The operator |n⟩ → phases[n]·exp(logs[n])·|targets[n]⟩. Logarithms keep a^1023 finite."""

    targets: np.ndarray
    logs: np.ndarray
    phases: np.ndarray

    def key(self) -> bytes:
        return self.targets.tobytes() + _fingerprint(self.logs, self.phases)

    def same(self, other: LadderProduct) -> bool:
        return np.allclose(self[1:], other[1:], rtol=0, atol=1e-12)


class LadderAlgebra:
    """Multiplies jumps that have at most one entry in each row and column, under a diagonal H."""

    def __init__(self, block: Matrices, times: np.ndarray) -> None:
        self.block = block
        self.size = block.dim
        self.decay = -np.outer(times, block.losses) / 2
        self.jumps = []
        for jump in block.jumps:
            # The extra entry sends target -1, which means "annihilated", to itself.
            targets, values = np.full(block.dim + 1, -1), np.ones(block.dim + 1, dtype=complex)
            targets[jump.cols], values[jump.cols] = jump.rows, jump.values
            self.jumps.append((targets, np.log(np.abs(values)), values / np.abs(values)))

    def identity(self) -> LadderProduct:
        dim = self.block.dim
        return LadderProduct(np.arange(dim), np.zeros(dim), np.ones(dim, dtype=complex))

    def multiply(self, number: int, product: LadderProduct) -> tuple[LadderProduct, float] | None:
        """Jump ``number`` times the product, normalized, and its log norm; ``None`` for zero."""
        targets, logs, phases = (array[product.targets] for array in self.jumps[number])
        alive = targets >= 0
        if not alive.any():
            return None
        logs, phases = logs + product.logs, phases * product.phases
        scale = float(logs[alive].max())
        phases = phases / phases[alive][0]
        return LadderProduct(targets, np.where(alive, logs - scale, 0), phases * alive), scale

    def operator(self, product: LadderProduct, log_weights: np.ndarray) -> Ladders:
        """The product, followed by the evolution without jumps, with these weights over time."""
        logs = log_weights[:, None] / 2 + product.logs + self.decay[:, product.targets]
        phases = (
            product.phases if np.abs(product.phases.imag).max() > 1e-14 else product.phases.real
        )
        values = np.exp(np.where(product.targets >= 0, logs, -np.inf)) * phases
        return Ladders(product.targets, values[None], self.block.energies)


class DenseProduct(NamedTuple):
    """A product of jumps as a matrix of norm 1, with a standard phase."""

    matrix: np.ndarray

    def key(self) -> bytes:
        return _fingerprint(self.matrix)

    def same(self, other: DenseProduct) -> bool:
        return np.allclose(self.matrix, other.matrix, rtol=0, atol=1e-12)


class DenseAlgebra:
    """Multiplies any jumps as dense matrices, by the methods of :class:`LadderAlgebra`."""

    def __init__(self, block: Matrices, times: np.ndarray) -> None:
        self.block = block
        self.size = 2 * block.dim**2
        self.jumps = [jump.dense() for jump in block.jumps]
        # The decay that all states share joins the weights, which would overflow without it.
        least = block.loss_range[0]
        self.shared_decay = -least * times
        loss = block.loss_matrix - least * np.eye(block.dim)
        self.no_jump = expm(times[:, None, None] * (-1j * block.hamiltonian.dense() - loss / 2))

    def identity(self) -> DenseProduct:
        return DenseProduct(np.eye(self.block.dim, dtype=complex))

    def multiply(self, number: int, product: DenseProduct) -> tuple[DenseProduct, float] | None:
        matrix = self.jumps[number] @ product.matrix
        scale = float(np.linalg.norm(matrix, 2))
        if scale < 1e-12:
            return None
        # The phase is that of the first large entry, by a threshold that no simple ratio meets.
        sizes = np.abs(matrix).ravel()
        pivot = matrix.flat[np.argmax(sizes > 0.6180 * sizes.max())]
        return DenseProduct(matrix * (abs(pivot) / pivot / scale)), float(np.log(scale))

    def operator(self, product: DenseProduct, log_weights: np.ndarray) -> Dense:
        # The exponent is capped below overflow. A sum that reaches the cap is refused later.
        factors = np.exp(np.minimum(log_weights + self.shared_decay, 300) / 2)
        return Dense((factors[:, None, None] * self.no_jump @ product.matrix)[None])


class Cut(NamedTuple):
    """Where a series is truncated: at ``order`` jumps if given, else within the ``tolerance``.

    A series of more than ``most_terms`` is refused.
    """

    tolerance: float
    order: int | None
    most_terms: int


@dataclass(frozen=True, eq=False)
class JumpSequence:
    """A term of the series: a shortest sequence of jumps, summed with all that equal it.

    The jumps are listed from first to last. The term is exp((log_weights - 2·log_norm)/2) times the
    evolution without jumps times the jumps.
    """

    jumps: tuple[int, ...]
    log_norm: float
    log_weights: np.ndarray
    operator: Family


def log_exposures(alphas: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The logarithm of f = (1 - exp(-αt))/α, or of t where α = 0, by (jump, time)."""
    sizes = np.abs(alphas)[:, None]
    bounded = np.where(sizes > 0, -np.expm1(-sizes * times) / np.where(sizes > 0, sizes, 1), times)
    with np.errstate(divide="ignore"):
        return np.log(bounded) + np.maximum(-alphas, 0)[:, None] * times


class _MultiplicationTable:
    """The products found so far, and where each jump takes them."""

    def __init__(self, algebra: LadderAlgebra | DenseAlgebra, most: int, num_times: int) -> None:
        self.algebra, self.most, self.num_times = algebra, most, num_times
        self.products: list[Any] = [algebra.identity()]
        self.paths: list[tuple[tuple[int, ...], float]] = [((), 0.0)]
        self.index = {self.products[0].key(): 0}
        self.edges: list[np.ndarray] = []

    def expand(self) -> bool:
        """Multiply the newest products by every jump, and tell whether that gave new ones."""
        known = len(self.products)
        for source in range(len(self.edges), known):
            found = (self._edge(source, number) for number in range(len(self.algebra.jumps)))
            self.edges.append(np.array([edge for edge in found if edge]).reshape(-1, 4))
        return len(self.products) > known

    def _edge(self, source: int, number: int) -> tuple[int, int, int, float] | None:
        """(source, target, jump, log norm) of a jump times a product, or ``None`` if it is zero."""
        found = self.algebra.multiply(number, self.products[source])
        if found is None:
            return None
        product, scale = found
        target = self.index.get(key := product.key())
        if target is None or not product.same(self.products[target]):
            target = self.index[key] = len(self.products)
            if target >= self.most:
                raise SeriesTooLong(
                    f"The series has too many terms: more than the limit of {self.most}. Use "
                    'method="auto", a larger tolerance, a smaller order or a shorter time.'
                )
            if target * self.num_times * self.algebra.size > limits.TABLE_ENTRIES:
                # The table is still growing; a ladder ends at about one term per level.
                terms = max(2 * target, self.algebra.block.dim)
                entries = float(terms) * self.num_times * self.algebra.size
                limits.check_table(entries, "The Kraus operators", times=self.num_times)
            jumps, log_norm = self.paths[source]
            self.products.append(product)
            self.paths.append(((*jumps, number), log_norm + scale))
        return source, target, number, scale


def sum_sequences(
    algebra: LadderAlgebra | DenseAlgebra,
    alphas: np.ndarray,
    times: np.ndarray,
    cut: Cut,
) -> list[JumpSequence]:
    """The terms of exp(t𝓗)·exp(Σ f_n 𝓛_n), up to the cut.

    𝓗 generates the evolution without jumps, 𝓛_n is ρ → γ L_n ρ L_n†, and f_n is the function of
    :func:`log_exposures`.

    Raises:
        SeriesTooLong: If there are more terms or jumps than the limits allow.
    """
    tolerance, order, most_terms = cut
    last = _last_order(algebra, alphas, times, order)
    strengths = log_exposures(alphas, times) + np.log(algebra.block.rates)[:, None]
    table = _MultiplicationTable(algebra, most_terms, len(times))
    # The products reached by exactly m jumps, with the logarithms of their weights over time.
    active, logs = np.array([0]), np.zeros((1, len(times)))
    totals = {0: logs[0]}
    kept = algebra.operator(table.products[0], logs[0]).kept()
    for m in range(1, last + 1):
        growing = table.expand()
        if growing and order is None and deficit(kept).max() <= tolerance:
            break
        edges = np.concatenate([table.edges[source] for source in active])
        if not len(edges):
            break
        sources, targets, numbers = edges[:, :3].T.astype(int)
        steps = logs[np.searchsorted(active, sources)] + strengths[numbers] + 2 * edges[:, 3:]
        active, slots = np.unique(targets, return_inverse=True)
        logs = np.full((len(active), len(times)), -np.inf)
        np.logaddexp.at(logs, slots, steps - np.log(m))
        for index, row in zip(active.tolist(), logs):
            totals[index] = np.logaddexp(totals.get(index, -np.inf), row)
            if growing and order is None:
                kept = kept + algebra.operator(table.products[index], row).kept()
    return [
        JumpSequence(*table.paths[index], total, algebra.operator(table.products[index], total))
        for index, total in totals.items()
    ]


def _last_order(
    algebra: LadderAlgebra | DenseAlgebra, alphas: np.ndarray, times: np.ndarray, order: int | None
) -> int:
    """A count of jumps past which nothing is left.

    Jumps are rarer than in a Poisson process at the largest rate, and the count lies nine standard
    deviations above that one's mean.
    """
    mean = algebra.block.loss_range[1] * float(times.max())
    last = min(mean + 9 * np.sqrt(mean) + 40, np.inf if order is None else order)
    # A jump with α ≠ 0 is nilpotent, so then the table ends by itself.
    if last > limits.SERIES_ORDER and not alphas.all():
        raise SeriesTooLong(
            f"The series has too many terms: it would sum about {mean:.3g} jumps, and the limit "
            f'is {limits.SERIES_ORDER}. Use method="auto", or a shorter time.'
        )
    return int(min(last, limits.SERIES_ORDER))
