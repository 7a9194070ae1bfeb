"""A channel as a product of independent factors, each a weighted choice among circuits.

A factor has one or more slots, each on a few of the system's qubits. A term of the channel picks
one option for every slot, and its weight is the product of the factors' weights. A point is one
time, with one row of parameter values, at which the channel is wanted.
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
from ..model.structure.frames import Frame

NUMBERS_PER_GATE = 16
"""About the RAM that one gate of a template takes, in floating-point numbers."""
UNCOUNTABLE = 2**32
"""The number of terms that a factor reports if it can only be sampled. It passes every limit."""

_PAULI_TEMPLATES = [Template((), 1), *(Template((Op(name, (0,)),), 1) for name in "xzy")]
_ANY_PAULI = Template((Op("h", (0,)), Op("rz", (0,)), Op("h", (0,)), Op("rz", (0,))), 1)


@dataclass(frozen=True, eq=False)
class Dilated:
    """The circuit of one term.

    Attributes:
        template: The gates.
        angles: The template's angles, with axes (point, angle).
        weights: The term's signed weight at each point.
        error: At each point, a bound on the error from gates that were left out.
        passing: The probability that a random state passes the term's post-selection.
        doubt: The error estimate weight: with each weight multiplied by it, the terms add up to an
            estimate of their own error.
    """

    template: Template
    angles: np.ndarray
    weights: np.ndarray
    error: np.ndarray
    passing: np.ndarray | float = 1.0
    doubt: float = 0.0


class TermSize(NamedTuple):
    """The two-qubit gates, ancillas and post-selected ancillas of a factor's largest term."""

    gates: float
    ancillas: int
    filters: int


def two_qubit_gates(ops: Iterable[Op]) -> int:
    """Return the number of a device's two-qubit gates that these gates take, before routing."""
    sketch = Sketch(0)
    sketch.extend(ops)
    return sketch.cost


def on_wires(ops: Iterable[Op], wires: Sequence[int]) -> list[Op]:
    """Return the gates with each qubit k moved to ``wires[k]``."""
    return [op._replace(qubits=tuple(wires[q] for q in op.qubits)) for op in ops]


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
        """Return all the terms, as options[term, slot] and weights[term, point]."""
        return np.arange(len(self.weights))[:, None], self.weights

    def totals(self, slots: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """Return, for each point, the total absolute weight and the variance factor of signs."""
        total = np.abs(self.weights).sum(axis=0)
        return total, np.where(self.weights.min(axis=0) < 0, total, 1.0)

    def draw(
        self, slots: Sequence[int], point: int, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draw terms by weight at one point, and return options[draw, slot] and signs."""
        weights = self.weights[:, point]
        options = rng.choice(len(weights), count, p=np.abs(weights) / np.abs(weights).sum())
        return options[:, None], np.sign(weights[options])


@dataclass(frozen=True, eq=False)
class Terms(Factor):
    """A factor with one slot, whose options are listed with their circuits.

    Attributes:
        options: The terms.
        operators: Gives the Kraus operators at the first point and their signs, if they are known.
        rank: The number of Kraus operators if one term holds many, and otherwise 0.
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
        """For each option, an index that it shares with the options of the same template."""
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
    """A factor whose weights are known, but whose circuits have not been synthesized yet.

    That is enough to choose between dilations, so that only the chosen one is paid for.

    Attributes:
        size: The expected size of the largest term.
        template_numbers: For each option, an index shared by the options of the same template.
        build: Gives the factor with its circuits, and the errors that those add.
        is_final: Whether no other dilation should be tried.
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
    """A Pauli channel. Each qubit is a slot, whose options 0 to 3 are I, X, Z and Y.

    Attributes:
        strings: The jump operators.
        exposures: The time integral of each string's rate, with axes (string, point).
        order: The largest number of jumps that is kept, or ``None`` for all.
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
        """For each slot, the indices of the strings that act on it, with their option there."""
        found = defaultdict(list)
        for number, (x, z) in enumerate(self.strings):
            for slot in bits_of(x | z):
                found[slot].append((number, (x >> slot & 1) + 2 * (z >> slot & 1)))
        return found

    def _restricted(self, slots: Sequence[int]) -> dict[int, Any]:
        """Return the exposures of the strings as these slots see them, two bits to a slot."""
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
        """Return a Pauli gate. With ``shared``, all four are angles of one template."""
        angles = [np.pi * (option & 1), np.pi * (option >> 1)] if shared else []
        template = _ANY_PAULI if shared else _PAULI_TEMPLATES[option]
        return template, np.broadcast_to(angles, (self.exposures.shape[1], len(angles)))

    def matrices(self) -> tuple[np.ndarray, np.ndarray]:
        options, weights = self.terms(range(len(self.qubits)))
        paulis = np.array([Pauli((row >> 1, row & 1)).to_matrix() for row in options])
        return np.sqrt(np.abs(weights[:, :1, None])) * paulis, np.sign(weights[:, 0])


def _options(strings: Sequence[int], num_slots: int) -> np.ndarray:
    """Unpack strings with two bits to a slot into options[string, slot]."""
    width = num_slots // 4 + 1
    packed = np.frombuffer(b"".join(s.to_bytes(width, "little") for s in strings), dtype=np.uint8)
    bits = np.unpackbits(packed.reshape(-1, width), axis=1, count=2 * num_slots, bitorder="little")
    return (bits[:, ::2] + 2 * bits[:, 1::2]).astype(np.int32)


@dataclass(frozen=True, eq=False)
class Mixture(Factor):
    """A factor with one template, whose angles are always sampled and never listed.

    ``angles`` has the axes (option, point, angle). At each point the ``weights`` add up to 1.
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
    """A channel as a product of factors, with its errors.

    Attributes:
        factors: The factors in circuit order.
        error: A bound on the truncation error at each point.
        routes: The method and the reason of each route that was taken.
        estimates: Errors that are only estimated, under their names in a result's metadata.
        commuting: Whether the factors could stand in any order.
        steps: The numbers of Trotter steps, if there are any.
        is_traded: Whether the steps are limited by noise: more would err more on the device.
        measured_in: A Clifford frame with the system's qubits that it is on, if the last factors
            are its inverse and the observables are to be measured in it instead.
    """

    factors: list[Factor]
    error: np.ndarray
    routes: list[tuple[str, str]] = field(default_factory=list)
    estimates: dict[str, float] = field(default_factory=dict)
    commuting: bool = False
    steps: tuple[int, ...] = ()
    is_traded: bool = False
    measured_in: tuple[Frame, tuple[int, ...]] | None = None

    @property
    def is_signed(self) -> bool:
        """Whether any term has a negative weight."""
        return any(factor.is_signed for factor in self.factors)

    @property
    def numbers(self) -> float:
        """About the RAM that the expansion takes, in floating-point numbers."""
        return 256 + sum(factor.numbers for factor in self.factors)

    @cached_property
    def built(self) -> Expansion:
        """The expansion with the circuits of all its factors synthesized."""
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
    """Return every combination of several factors' terms.

    Each of ``parts`` is a pair of options[term, slot] and weights[term, column], and so is the
    result. The options are put side by side, and the weights are multiplied.
    """
    weights = np.ones((1, num_columns))
    sizes = [len(part) for part, _ in parts]
    count = repeats = int(np.prod(sizes))
    columns = [np.zeros((count, 0), dtype=np.int32)]
    for (options, part_weights), size in zip(parts, sizes):
        repeats //= size
        columns.append(options[np.arange(count) // repeats % size])
        weights = (weights[:, None] * part_weights).reshape(-1, num_columns)
    return np.hstack(columns, dtype=np.int32), weights
