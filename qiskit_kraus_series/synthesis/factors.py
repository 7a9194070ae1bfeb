"""An evolution as a product of independent factors, each a weighted choice of circuits.

A factor has slots, each a few of the system's qubits. A term of the evolution picks one option
for every slot, and its weight is the product of the factors' weights. Any subset of the slots
may be asked for: the others are summed over. A factor's ``numbers`` are about those that it holds.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from qiskit.quantum_info import Pauli

from ..channels import pauli
from ..circuit.sketch import Op, Sketch, Template
from ..exceptions import KrausSeriesError
from ..model.forms import PauliString, bits_of

NUMBERS_PER_GATE = 16
"""About the RAM that one gate of a template takes, in floating-point numbers."""
UNCOUNTABLE = 2**32
"""The number of terms that a factor reports if it can only be sampled. It passes every limit."""

_PAULI_TEMPLATES = [Template((), 1), *(Template((Op(name, (0,)),), 1) for name in "xzy")]
_ANY_PAULI = Template((Op("h", (0,)), Op("rz", (0,)), Op("h", (0,)), Op("rz", (0,))), 1)


@dataclass(frozen=True, eq=False)
class Dilated:
    """A term's template, with its angles, its weight and its error from left-out gates by time.

    ``passing`` is the probability that its filter lets a random state through. With each weight
    times ``doubt``, the terms add up to an estimate of their own error.
    """

    template: Template
    angles: np.ndarray
    weights: np.ndarray
    error: np.ndarray
    passing: np.ndarray | float = 1.0
    doubt: float = 0.0


class TermSize(NamedTuple):
    """That of a factor's largest term. ``gates`` are those on several qubits."""

    gates: float
    ancillas: int
    filters: int


def two_qubit_gates(ops: Iterable[Op]) -> int:
    """Return the number of a device's two-qubit gates that these gates take, before routing."""
    sketch = Sketch(0)
    sketch.extend(ops)
    return sketch.cost


class Factor:
    """One independent factor of a channel: a weighted choice among circuits, its options.

    This is all that planning needs to know of a factor. The defaults are those of a factor with one
    slot, whose options are the rows of ``weights``. An argument ``slots`` holds the indices of the
    slots that matter, and the other slots are summed over.

    Attributes:
        qubits: The system's qubits that the factor acts on.
        weights: The signed weights, with axes (option, point).
        diagonal: The qubits on which the factor only turns phases.
        spreads: Whether an observable on one of the qubits can come to depend on the others.
    """

    qubits: tuple[int, ...]
    weights: np.ndarray
    diagonal: tuple[int, ...] = ()
    spreads: bool = True

    @property
    def slots(self) -> list[tuple[int, ...]]:
        """The qubits of each slot."""
        return [self.qubits]

    @property
    def num_filters(self) -> int:
        """The largest number of ancillas that an option post-selects."""
        return 0

    @property
    def is_signed(self) -> bool:
        """Whether any weight is negative."""
        return bool((self.weights < 0).any())

    @property
    def numbers(self) -> float:
        """About the RAM that the factor takes, in floating-point numbers."""
        raise NotImplementedError

    def count(self, slots: Sequence[int]) -> int:
        """Return the number of terms on these slots."""
        return len(self.weights)

    def circuit(self, option: int, shared: bool) -> tuple[Template, np.ndarray]:
        """Return an option's template and its angles[point, angle].

        ``shared`` asks for one template for all the options, if the factor has one.
        """
        raise NotImplementedError("The expansion must be built first.")

    def matrices(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the Kraus operators at the first point, and their signs."""
        raise KrausSeriesError("These terms are circuits only. Use those, or a smaller system.")

    def terms(self, slots: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """The options by (term, slot), and the weights by (term, time)."""
        return np.arange(len(self.weights))[:, None], self.weights

    def totals(self, slots: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """By time: the sum of absolute weights, and what their signs add to the variance."""
        total = np.abs(self.weights).sum(axis=0)
        return total, np.where(self.weights.min(axis=0) < 0, total, 1.0)

    def draw(
        self, slots: Sequence[int], point: int, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Options drawn by weight at the time with this index, and their signs."""
        weights = self.weights[:, point]
        options = rng.choice(len(weights), count, p=np.abs(weights) / np.abs(weights).sum())
        return options[:, None], np.sign(weights[options])


@dataclass(frozen=True, eq=False)
class Terms(Factor):
    """A factor with one slot, and a list of dilated terms to choose from.

    ``operators`` gives the Kraus operators at the first time, and their signs. ``spreads``
    says whether an observable on one of the qubits can come to depend on the others. On the
    qubits ``diagonal``, the terms only turn phases. ``rank`` counts the Kraus operators where
    a term holds many.
    """

    qubits: tuple[int, ...]
    options: list[Dilated]
    operators: Callable[[], tuple[np.ndarray, np.ndarray]] | None
    spreads: bool = True
    diagonal: tuple[int, ...] = ()
    rank: int = 0

    @cached_property
    def weights(self) -> np.ndarray:  # type: ignore[override]
        return np.array([option.weights for option in self.options])

    @cached_property
    def num_filters(self) -> int:
        return max(len(option.template.filters) for option in self.options)

    @cached_property
    def size(self) -> TermSize:
        templates = {option.template for option in self.options}
        gates = max(sum(len(op.qubits) > 1 for op in template.ops) for template in templates)
        ancillas = max(template.num_ancillas for template in templates)
        return TermSize(gates, ancillas, self.num_filters)

    @property
    def template_numbers(self) -> np.ndarray:
        """For each option, a number that it shares with those of the same template."""
        numbers: dict[Template, int] = {}
        return np.array([numbers.setdefault(o.template, len(numbers)) for o in self.options])

    @property
    def numbers(self) -> float:
        return sum(
            term.angles.size + term.template.table_size + NUMBERS_PER_GATE * len(term.template.ops)
            for term in self.options
        )

    def circuit(self, option: int, shared: bool) -> tuple[Template, np.ndarray]:
        return self.options[option].template, self.options[option].angles

    def matrices(self) -> tuple[np.ndarray, np.ndarray]:
        return super().matrices() if self.operators is None else self.operators()


@dataclass(frozen=True, eq=False)
class Unbuilt(Factor):
    """Terms whose ``weights[option, time]`` are known, and whose circuits are only estimated.

    That is enough to choose between dilations. ``build`` gives the factor with its circuits, and
    the errors that those add. ``is_final`` says that no other dilation should be tried. The other
    fields are those of :class:`Terms`.
    """

    qubits: tuple[int, ...]
    weights: np.ndarray
    size: TermSize
    template_numbers: np.ndarray
    build: Callable[[], Expansion]
    diagonal: tuple[int, ...] = ()
    is_final: bool = False
    rank = 0

    @property
    def num_filters(self) -> int:
        return self.size.filters

    @property
    def numbers(self) -> float:
        # There are about three rotations to a gate.
        return 3 * (self.size.gates + 1) * (self.weights.size + 20 * len(self.weights))


@dataclass(frozen=True, eq=False)
class PauliNoise(Factor):
    """A Pauli channel, with a slot per qubit whose options 0 to 3 are I, X, Z, Y.

    ``exposures[string, time]`` is the integral of the string's rate.
    """

    qubits: tuple[int, ...]
    strings: tuple[PauliString, ...]
    exposures: np.ndarray
    order: int | None
    diagonal: tuple[int, ...] = ()
    spreads = False

    @property
    def is_signed(self) -> bool:
        return bool((self.exposures < 0).any())

    @property
    def slots(self) -> list[tuple[int, ...]]:
        return [(qubit,) for qubit in self.qubits]

    @property
    def numbers(self) -> float:
        return self.exposures.size

    @cached_property
    def _by_slot(self) -> dict[int, list[tuple[int, int]]]:
        """For each slot, the generators that act on it, with their option there."""
        found = defaultdict(list)
        for number, (x, z) in enumerate(self.strings):
            for slot in bits_of(x | z):
                found[slot].append((number, (x >> slot & 1) + 2 * (z >> slot & 1)))
        return found

    def _restricted(self, slots: Sequence[int]) -> dict[int, Any]:
        """The exposure of each string seen on these slots, written with two bits per slot."""
        strings: dict[int, int] = defaultdict(int)
        for position, slot in enumerate(slots):
            for number, option in self._by_slot[slot]:
                strings[number] |= option << 2 * position
        rates: dict[int, Any] = defaultdict(float)
        for number, string in strings.items():
            rates[string] = rates[string] + self.exposures[number]
        return rates

    def count(self, slots: Sequence[int]) -> int:
        if self.order is not None:
            return len(self.terms(slots)[0])
        return 1 << len(pauli.independent(self._restricted(slots)))

    def terms(self, slots: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        rates = self._restricted(slots)
        if self.order is None:
            errors, weights = pauli.distribution(rates, self.exposures.shape[1])
        else:
            # The rates are constant, so their sum can serve as the time.
            clock = np.sum([*rates.values()], axis=0)
            shares = {
                s: own.max() / clock.max() if clock.any() else 1.0 for s, own in rates.items()
            }
            errors, weights = pauli.distribution_to_order(shares, clock, self.order)
        return _options(errors, len(slots)), weights

    def totals(self, slots: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        flips = pauli.flip_probabilities(
            np.reshape([*self._restricted(slots).values()], (-1, self.exposures.shape[1]))
        )
        total = np.prod(np.abs(flips) + 1 - flips, axis=0)
        return total, total

    def draw(
        self, slots: Sequence[int], point: int, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        rates = self._restricted(slots)
        flips = pauli.flip_probabilities(np.array([own[point] for own in rates.values()]))
        options, signs = np.zeros((count, len(slots)), dtype=np.int32), np.ones(count)
        for row, flip in zip(_options(list(rates), len(slots)), flips):
            hits = rng.choice(count, rng.binomial(count, abs(flip) / (abs(flip) + 1 - flip)), False)
            options[hits] ^= row
            signs[hits] *= np.sign(flip)
        return options, signs

    def circuit(self, option: int, shared: bool) -> tuple[Template, np.ndarray]:
        """With ``shared``, all four options are angles of one template."""
        angles = [np.pi * (option & 1), np.pi * (option >> 1)] if shared else []
        template = _ANY_PAULI if shared else _PAULI_TEMPLATES[option]
        return template, np.broadcast_to(angles, (self.exposures.shape[1], len(angles)))

    def matrices(self) -> tuple[np.ndarray, np.ndarray]:
        options, weights = self.terms(range(len(self.qubits)))
        paulis = np.array([Pauli((row >> 1, row & 1)).to_matrix() for row in options])
        return np.sqrt(np.abs(weights[:, :1, None])) * paulis, np.sign(weights[:, 0])


def _options(strings: Sequence[int], num_slots: int) -> np.ndarray:
    width = num_slots // 4 + 1
    packed = np.frombuffer(b"".join(s.to_bytes(width, "little") for s in strings), dtype=np.uint8)
    bits = np.unpackbits(packed.reshape(-1, width), axis=1, count=2 * num_slots, bitorder="little")
    return (bits[:, ::2] + 2 * bits[:, 1::2]).astype(np.int32)


@dataclass(frozen=True, eq=False)
class Mixture(Factor):
    """A factor with one slot and one template, whose ``angles[option, time]`` are drawn at random.

    The ``weights[option, time]`` add up to 1. It is always sampled, and counts as many terms.
    """

    qubits: tuple[int, ...]
    template: Template
    angles: np.ndarray
    weights: np.ndarray
    diagonal: tuple[int, ...]

    @property
    def numbers(self) -> float:
        return self.angles.size

    def count(self, slots: Sequence[int]) -> int:
        return UNCOUNTABLE

    def circuit(self, option: int, shared: bool) -> tuple[Template, np.ndarray]:
        return self.template, self.angles[option]


@dataclass(frozen=True, eq=False)
class Expansion:
    """A channel's factors in circuit order, and the (method, reason) of each route taken.

    ``error`` is a bound by time; ``estimates`` are errors that are not, by their name in a
    result's metadata. With ``commuting``, the factors could stand in any order. ``steps``
    are the counts of any steps; ``is_traded`` says that more would err more, by a device's noise.
    """

    factors: list[Factor]
    error: np.ndarray
    routes: list[tuple[str, str]] = field(default_factory=list)
    estimates: dict[str, float] = field(default_factory=dict)
    commuting: bool = False
    steps: tuple[int, ...] = ()
    is_traded: bool = False

    @property
    def is_signed(self) -> bool:
        """Whether any term has a negative weight."""
        return any(factor.is_signed for factor in self.factors)

    @property
    def numbers(self) -> float:
        return 256 + sum(factor.numbers for factor in self.factors)

    @cached_property
    def built(self) -> Expansion:
        """The same with the circuits of every factor."""
        factors: list[Factor] = []
        error, estimates = self.error, self.estimates
        for factor in self.factors:
            if isinstance(factor, Unbuilt):
                own = factor.build()
                factors += own.factors
                error = error + own.error
                estimates = estimates | own.estimates
            else:
                factors.append(factor)
        return replace(self, factors=factors, error=error, estimates=estimates)


def multiply_out(
    parts: Sequence[tuple[np.ndarray, np.ndarray]], num_columns: int
) -> tuple[np.ndarray, np.ndarray]:
    """Every combination of the parts' terms: options side by side, and weights multiplied."""
    weights = np.ones((1, num_columns))
    sizes = [len(part) for part, _ in parts]
    count = repeats = int(np.prod(sizes))
    columns = [np.zeros((count, 0), dtype=np.int32)]
    for (options, part_weights), size in zip(parts, sizes):
        repeats //= size
        columns.append(options[np.arange(count) // repeats % size])
        weights = (weights[:, None] * part_weights).reshape(-1, num_columns)
    return np.hstack(columns, dtype=np.int32), weights
