"""Parts of any weight that a Clifford frame of their own brings onto a few qubits.

The part on those qubits is its *core*. The core of a stabilizer pump, or of a fermion's loss, is
amplitude damping on one qubit. Only the core is ever written as a matrix.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import fields, replace
from functools import lru_cache, partial
from typing import NamedTuple

from .. import limits
from ..model.blocks import Block
from ..model.forms import Form, PauliString, PauliSum
from ..model.structure.frames import Algebra, Frame, algebras_spanning, anticommute, frame_of
from ..model.terms import colors

_CORE_QUBITS = limits.STEP_QUBITS - 1
"""The most qubits of a core, which are those of the widest jump that is synthesized densely."""


class FramedPart(Block):
    """Jumps that are a part of a Trotter step in a Clifford frame of their own."""

    @classmethod
    def of(cls, part: Block) -> FramedPart:
        """Return a plain part as one of this class."""
        return cls(**{field.name: getattr(part, field.name) for field in fields(Block)})


class Core(NamedTuple):
    """A part in its frame, which acts on the part's own qubits.

    The ``qubits`` of the ``block`` are the positions among those that the part ends up on.
    """

    frame: Frame
    block: Block


def _algebras(operators: Iterable[Form]) -> list[Algebra] | None:
    """Return the algebras that the operators' strings span, if they are few enough for a core."""
    strings = list(dict.fromkeys(s for operator in operators for s, _ in operator.pauli_strings()))
    if len(strings) > 4**_CORE_QUBITS:
        return None
    algebras = algebras_spanning(strings)
    return algebras if len(algebras) <= _CORE_QUBITS else None


def has_core(jump: Form) -> bool:
    """Return whether a Clifford frame brings a jump operator onto few enough qubits."""
    return _algebras([jump]) is not None


@lru_cache(maxsize=4096)
def core_of(part: Block) -> Core | None:
    """Return the part in its frame, or ``None`` if no frame leaves it few enough qubits."""
    algebras = _algebras([*part.jumps, part.hamiltonian])
    if not algebras:
        return None
    frame = _frame_of(tuple(algebras))
    homes = tuple(sorted(frame.homes))
    move = partial(PauliSum.on, positions={home: k for k, home in enumerate(homes)})
    return Core(frame, frame.block(part).mapped(homes, move, sites=()))


_frame_of = lru_cache(maxsize=1024)(frame_of)


def wide_core(part: Block) -> Core | None:
    """Return the core of a part that is never written as a matrix, if it has one."""
    is_wide = isinstance(part, FramedPart) or part.num_qubits > limits.STEP_QUBITS
    return core_of(part) if is_wide else None


def jumping_qubit(part: Block) -> Core | None:
    """Return a dissipative part as one qubit in a frame, which may be empty, if it is one."""
    if part.jumps and part.num_qubits == 1:
        return Core(Frame((), (0,)), replace(part, qubits=(0,)))
    core = core_of(part) if isinstance(part, FramedPart) else None
    return core if core and core.block.num_qubits == 1 else None


def framed_jumps(block: Block) -> list[list[int]]:
    """Return the numbers of the jumps that are parts with frames of their own, in groups.

    These are the pumps on several qubits, and any other jump that is too wide without a frame.
    Jumps that are operators on the same qubit of a frame, such as loss, gain and dephasing, form
    one group. If no pump acts on more than two qubits, they do better as parts of their bonds.
    """
    weights = [len(block.support(jump)) for jump in block.jumps]
    if max(weights, default=0) <= 2:
        return []
    algebras = [_algebras([jump]) or [] for jump in block.jumps]
    pumps: dict[frozenset[PauliString], list[int]] = defaultdict(list)
    for number, own in enumerate(algebras):
        if weights[number] > 1 and [len(algebra) for algebra in own] == [3]:
            pumps[frozenset(own[0])].append(number)
    groups, taken = list(pumps.values()), set().union(*pumps.values())
    group_of = {string: numbers for strings, numbers in pumps.items() for string in strings}
    if all(weights[number] == 2 for number in taken):
        groups, taken, group_of = [], set(), {}
    for number, own in enumerate(algebras):
        if [len(algebra) for algebra in own] == [1] and own[0][0] in group_of:
            group_of[own[0][0]].append(number)
        elif own and number not in taken and weights[number] > _CORE_QUBITS:
            groups.append([number])
    return groups


def jump_strings(part: Block) -> list[list[PauliString]]:
    """Return the Pauli strings of each of the part's jumps, on the block's qubits."""
    positions = dict(enumerate(part.qubits))
    return [list(jump.on(positions).terms) for jump in part.jumps if isinstance(jump, PauliSum)]


def jumps_commute(first: list[list[PauliString]], second: list[list[PauliString]]) -> bool:
    """Return whether two parts' dissipators commute, given the strings of their jumps.

    They also do if the jumps anticommute, as those of fermions do, since each stands twice.
    """
    return all(
        len({anticommute(p, q) for p in mine for q in theirs}) == 1
        for mine in first
        for theirs in second
    )


def commuting_layers(parts: Sequence[Block]) -> list[list[Block]]:
    """Sort dissipative parts into layers in which all commute, even where they overlap."""
    layers: list[list[Block]] = []
    strings = {part: jump_strings(part) for part in parts}
    for part in parts:
        qubits = set(part.qubits)
        for layer in layers:
            near = (other for other in layer if not qubits.isdisjoint(other.qubits))
            if all(jumps_commute(strings[part], strings[other]) for other in near):
                layer.append(part)
                break
        else:
            layers.append([part])
    return list(map(_disjoint_parts_together, layers))


def _disjoint_parts_together(layer: list[Block]) -> list[Block]:
    """Order the parts of a layer so that a device can run many of them at once."""
    color_of = dict(zip(layer, colors(part.qubits for part in layer)))
    return sorted(layer, key=color_of.__getitem__)
