"""Whether Hamiltonian terms commute, and the basis of single qubits in which their strings do."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from itertools import product
from typing import NamedTuple

import numpy as np

from ..model.blocks import Block, commute
from ..model.forms import ROUNDING, PauliString, PauliSum, letters_of, string_of, support

Coefficients = dict[PauliString, np.ndarray]
"""Several real sums of Pauli strings: for each string, its coefficient in each sum."""

_CANCELLED = 64 * ROUNDING
"""A sum that is this small beside its terms is zero but for rounding."""


class BasisChange(NamedTuple):
    """A rotation of one qubit by a fixed angle, about the axis of a Pauli letter."""

    qubit: int
    letter: str
    angle: float

    def applied(self, sums: Coefficients) -> Coefficients:
        """Return R·H·R† for this rotation R and each of the sums H."""
        cos, sin, found = np.cos(self.angle), np.sin(self.angle), dict(sums)
        for first, second in _planes(sums, self.qubit, self.letter):
            a, b = sums.get(first, 0.0), sums.get(second, 0.0)
            for string, values in ((first, cos * a - sin * b), (second, sin * a + cos * b)):
                found[string] = values
                if (np.abs(values) <= _CANCELLED * np.hypot(a, b)).all():
                    del found[string]
        return found


class Control(NamedTuple):
    """The structure of a term D ⊗ h, in which h acts on one qubit and D is constant.

    Attributes:
        target: The qubit of h.
        condition: The coefficients of D, whose strings commute.
    """

    target: int
    condition: dict[PauliString, float]

    def as_projector(self, num_qubits: int) -> Control | None:
        """Return this with D scaled to a projector, or ``None`` if it is no multiple of one."""
        scale = self.condition.get((0, 0), 0.0) / sum(d**2 for d in self.condition.values())
        scaled = {string: scale * value for string, value in self.condition.items()}
        matrix = PauliSum(num_qubits, dict(scaled)).entries().matrix()
        is_projector = scale and abs(matrix @ matrix - matrix).max() <= _CANCELLED
        return Control(self.target, scaled) if is_projector else None


def commute_as_operators(first: Block, second: Block) -> bool:
    """Return whether two parts' Hamiltonians commute, even at two different times."""
    own, other = (
        [form.on(dict(enumerate(part.qubits))) for form in _hamiltonian_forms(part)]
        for part in (first, second)
    )
    pairs = product(own, other + [form.adjoint() for form in other] * bool(first.drive))
    return all(_sums_commute(a.terms, b.terms) for a, b in pairs)


def _sums_commute(first: dict[PauliString, complex], second: dict[PauliString, complex]) -> bool:
    """Return whether each string of the commutator vanishes. As a rule the first one decides."""
    seen = set()
    for a, b in product(first, second):
        if _product_phase(a, b).imag and (found := (a[0] ^ b[0], a[1] ^ b[1])) not in seen:
            seen.add(found)
            partners = {(x, z): (x ^ found[0], z ^ found[1]) for x, z in first}
            shares = [
                first[own] * second.get(partner, 0) * _product_phase(own, partner).imag
                for own, partner in partners.items()
            ]
            if abs(sum(shares)) > _CANCELLED * sum(map(abs, shares)):
                return False
    return True


def _product_phase(a: PauliString, b: PauliString) -> complex:
    """Return the factor by which the product of two Pauli strings differs from a third."""
    (ax, az), (bx, bz) = a, b
    ys = (ax & az).bit_count() + (bx & bz).bit_count() - ((ax ^ bx) & (az ^ bz)).bit_count()
    return (1, 1j, -1, -1j)[(ys + 2 * (az & bx).bit_count()) % 4]


def _hamiltonian_forms(block: Block) -> list[PauliSum]:
    """Return the constant operators whose sum, with any coefficients of a drive, is H."""
    forms = [form for form, _ in block.drive.hamiltonian] if block.drive else [block.hamiltonian]
    return [form for form in forms if isinstance(form, PauliSum)]


def coefficients_of(block: Block) -> Coefficients:
    """Return Hermitian sums of which H is a real combination, whatever its drive does."""
    forms = _hamiltonian_forms(block)
    found: Coefficients = defaultdict(lambda: np.zeros(2 * len(forms)))
    for number, form in enumerate(forms):
        for string, value in form.terms.items():
            found[string][2 * number : 2 * number + 2] = value.real, value.imag * bool(block.drive)
    return dict(found)


def commuting_basis(sums: Coefficients) -> tuple[tuple[BasisChange, ...], Coefficients] | None:
    """Return rotations of single qubits after which the strings commute, and the sums then.

    A term with a phase, such as cos(φ)X + sin(φ)Y under some controls, needs one. Each rotation
    must remove strings, and if those that are left do not commute the result is ``None``.
    """
    changes: tuple[BasisChange, ...] = ()
    qubits = sorted({qubit for string in sums for qubit in support(string)})
    for qubit, letter in product(qubits, "ZYX"):
        if commute(list(sums), list(sums)):
            break
        for first, second in _planes(sums, qubit, letter):
            if first in sums and second in sums:
                largest = np.abs(sums[first]).argmax()
                angle = -float(np.arctan2(sums[second][largest], sums[first][largest]))
                change = BasisChange(qubit, letter, angle)
                if len(changed := change.applied(sums)) < len(sums):
                    changes, sums = (*changes, change), changed
                break
    return (changes, sums) if commute(list(sums), list(sums)) else None


def find_control(sums: Coefficients) -> Control | None:
    """Return how all the sums are one operator times a field on one qubit, if they are."""
    for target in sorted(set.intersection(*(set(support(string)) for string in sums))):
        fields: Coefficients = defaultdict(lambda: np.zeros((3, len(next(iter(sums.values()))))))
        for (x, z), values in sums.items():
            rest = x & ~(1 << target), z & ~(1 << target)
            fields[rest]["XYZ".index(letters_of((x, z))[target])] = values
        table = np.array([field.ravel() for field in fields.values()])
        # Each sum and letter is judged by its own size, so that a weak one is not overlooked.
        table /= np.maximum(np.abs(table).max(axis=0), np.finfo(float).tiny)
        row, column = np.unravel_index(np.abs(table).argmax(), table.shape)
        condition = table[:, column] / table[row, column]
        is_product = np.abs(table - np.outer(condition, table[row])).max() <= _CANCELLED
        if is_product and commute(list(fields), list(fields)):
            return Control(target, dict(zip(fields, condition)))
    return None


def _planes(
    strings: Iterable[PauliString], qubit: int, letter: str
) -> list[tuple[PauliString, PauliString]]:
    """Return the pairs of strings that a rotation of the qubit about this letter mixes."""
    others = {"X": "YZ", "Y": "ZX", "Z": "XY"}[letter]
    (ax, az), (bx, bz), kept = *(string_of(own, [qubit]) for own in others), ~(1 << qubit)
    rests = {
        (x & kept, z & kept) for x, z in strings if letters_of((x, z)).get(qubit, "I") in others
    }
    return [((x | ax, z | az), (x | bx, z | bz)) for x, z in sorted(rests)]
