"""Parts of any weight that a Clifford frame of their own brings onto a few qubits.

The part on those qubits is its *core*. The core of a stabilizer pump, or of a fermion's loss, is
amplitude damping on one qubit. Only the core is ever written as a matrix.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from functools import lru_cache, partial
from typing import NamedTuple

from .. import limits
from ..model.blocks import Block
from ..model.forms import Form, PauliString, PauliSum
from ..model.structure.frames import Algebra, Frame, algebras_spanning, anticommute, frame_of
from ..model.terms import colors

_CORE_QUBITS = limits.STEP_QUBITS - 1
"""The most qubits of a core, which are those of the widest jump that is synthesized densely."""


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
    """Return the core of a part that is too wide to be written as a matrix, if it has one."""
    return core_of(part) if part.num_qubits + bool(part.jumps) > limits.STEP_QUBITS else None


def framed_jumps(block: Block) -> list[list[int]]:
    """Return the numbers of the jumps that are parts with frames of their own, in groups.

    These are the pumps on several qubits, and any other jump that is too wide without a frame.
    Jumps that are operators on the same qubit of a frame, such as loss and gain, form one group. If
    none acts on more than two qubits, they do better as parts of their bonds.
    """
    weights = [len(block.support(jump)) for jump in block.jumps]
    if max(weights, default=0) <= 2:
        return []
    groups: dict[Hashable, list[int]] = defaultdict(list)
    for number, (jump, weight) in enumerate(zip(block.jumps, weights)):
        algebras = _algebras([jump]) if weight > 1 else None
        if algebras and len(algebras) == 1 and len(algebras[0]) == 3:
            groups[frozenset(algebras[0])].append(number)
        elif algebras and weight > _CORE_QUBITS:
            groups[number].append(number)
    is_needed = any(weights[numbers[0]] > 2 for numbers in groups.values())
    return list(groups.values()) if is_needed else []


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
