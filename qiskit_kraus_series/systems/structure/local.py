"""A block as terms that each act on a few qubits."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np
from scipy.linalg import hadamard

from ... import limits
from ...labels import shortened
from ..blocks import Block, commute
from ..forms import Form, PauliString, PauliSum, bits_of, letters_of
from ..numbers import EPS

_MOST_STRINGS = 4096
"""A matrix with more Pauli strings than this is taken not to be local."""


class _NotLocal(Exception):
    pass


def _in_paulis(operator: Form) -> PauliSum:
    if isinstance(operator, PauliSum):
        return operator
    size, terms, flips = operator.dim.bit_length() - 1, {}, operator.rows ^ operator.cols
    high, low = hadamard(1 << size // 2), hadamard(1 << size - size // 2)
    if len(np.unique(flips)) > _MOST_STRINGS // 8:
        raise _NotLocal
    for x in np.unique(flips).tolist():
        column = np.zeros(operator.dim, dtype=complex)
        column[operator.cols[flips == x]] = operator.values[flips == x]
        walsh = (high @ column.reshape(len(high), -1) @ low).ravel() / operator.dim
        for z in np.flatnonzero(np.abs(walsh) > 8 * EPS * np.abs(column).max()).tolist():
            terms[x, z] = complex(walsh[z] / 1j ** ((x & z).bit_count() % 4))
        if len(terms) > _MOST_STRINGS:
            raise _NotLocal
    return PauliSum(size, terms)


@lru_cache(maxsize=16)
def in_paulis(block: Block) -> Any:
    """The block in Pauli form, or ``None`` for matrices that are far from local."""
    try:
        return block.mapped(block.qubits, _in_paulis)
    except _NotLocal:
        return None


def support(string: PauliString) -> tuple[int, ...]:
    return tuple(bits_of(string[0] | string[1]))


def colors(supports: Iterable[Sequence[int]]) -> list[int]:
    """For each set of qubits, the first layer in which it meets no earlier one."""
    taken: dict[int, set[int]] = defaultdict(set)
    found = []
    for qubits in supports:
        busy = set().union(*(taken[qubit] for qubit in qubits))
        found.append(min(set(range(len(busy) + 1)) - busy))
        for qubit in qubits:
            taken[qubit].add(found[-1])
    return found


def _groups(supports: Sequence[tuple[int, ...]]) -> dict[tuple[int, ...], list[int]]:
    """The supports' numbers, by a largest support that holds them. Single qubits stay apart."""
    groups: dict[tuple[int, ...], list[int]] = {}
    by_qubit: dict[int, list[tuple[int, ...]]] = defaultdict(list)
    for number in sorted(range(len(supports)), key=lambda n: (-len(supports[n]), supports[n])):
        own = supports[number]
        if own not in groups and len(own) > 1:
            own = next((big for big in by_qubit[own[0]] if set(own) <= set(big)), own)
        if own not in groups:
            for qubit in own:
                by_qubit[qubit].append(own)
        groups.setdefault(own, []).append(number)
    return groups


def why_not_local(block: Block) -> str:
    """What keeps the block from being cut into few layers of small parts; empty if nothing does."""
    local = in_paulis(block)
    if local is None:
        return "its matrices are no sums of terms on a few qubits"
    for jump in local.jumps:
        if len(qubits := [block.qubits[q] for q in bits_of(jump.support)]) > limits.STEP_QUBITS - 1:
            return (
                f"a jump operator acts on the {len(qubits)} qubits {shortened(str(qubits))}, "
                f"and the limit is {limits.STEP_QUBITS - 1}"
            )
    partners: dict[int, set[int]] = defaultdict(set)
    for string in local.hamiltonian.terms:
        if len(qubits := list(support(string))) > limits.STEP_QUBITS:
            name = " ".join(f"{p}{block.qubits[q]}" for q, p in letters_of(string).items())
            return (
                f"the term {shortened(name)} acts on {len(qubits)} qubits, and the limit is "
                f"{limits.STEP_QUBITS}"
            )
        for qubit in qubits:
            partners[qubit].update(qubits)
            if len(partners[qubit]) > limits.STEP_PARTNERS + 1:
                return (
                    f"qubit {block.qubits[qubit]} is coupled to more others than the limit of "
                    f"{limits.STEP_PARTNERS}"
                )
    return ""


def content_of(part: Block) -> Hashable:
    """Equal for parts that do the same to their own qubits."""
    if part.drive is not None:
        return part.num_qubits, part.drive.content()
    operators = tuple(form.content() for form in (part.hamiltonian, *part.jumps))
    return operators, part.rates.tobytes()


def layers_of(block: Block) -> list[list[Block]]:
    """Layers of small parts that commute within a layer: couplings, fields, and then jumps.

    The parts' ``qubits`` are positions in the block.
    """
    local = in_paulis(block)
    strings = [string for string in local.hamiltonian.terms if any(string)]
    zero, driven = PauliSum(local.num_qubits, {}), defaultdict(list)
    for number, (form, _) in enumerate(local.drive.hamiltonian if local.drive else ()):
        for string in form.terms:
            driven[string].append(number)

    def part(qubits: tuple[int, ...], own: list[PauliString], jumps: list[int]) -> Block:
        def only(form: PauliSum) -> PauliSum:
            return PauliSum(form.num_qubits, {s: form.terms[s] for s in own if s in form.terms})

        drive = local.drive
        if drive is not None:
            terms = (drive.hamiltonian[n] for n in sorted({n for s in own for n in driven[s]}))
            drive = replace(drive, hamiltonian=tuple((only(form), f) for form, f in terms))
        whole = replace(local, hamiltonian=only(local.hamiltonian) if own else zero, drive=drive)
        return whole.mapped(
            qubits, partial(PauliSum.on, positions={q: k for k, q in enumerate(qubits)}), jumps
        )

    def layered(parts: list[Block], merge: bool) -> list[list[Block]]:
        found = defaultdict(list)
        for one, color in zip(parts, colors(one.qubits for one in parts)):
            found[color].append(one)
        return (
            [[one for layer in found.values() for one in layer]] if merge else list(found.values())
        )

    unitary = [
        part(q, [strings[n] for n in own], [])
        for q, own in _groups([*map(support, strings)]).items()
    ]
    supports = [tuple(bits_of(jump.support)) for jump in local.jumps]
    noisy = [part(qubits, [], own) for qubits, own in _groups(supports).items()]
    couplings = [string for string in strings if len(support(string)) > 1]
    found = layered([one for one in unitary if one.num_qubits > 1], commute(couplings, couplings))
    found += [[one for one in unitary if one.num_qubits == 1]]
    found += layered([one for one in noisy if one.num_qubits == 1], False)
    found += layered([one for one in noisy if one.num_qubits > 1], False)
    return [
        acting
        for layer in found
        if (acting := [one for one in layer if one.jumps or one.hamiltonian.size])
    ]
