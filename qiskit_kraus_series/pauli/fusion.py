"""Fusing neighboring operations, so that a large state or sum meets few transfer matrices."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .tensors import PauliTensor


class FusedGroup(NamedTuple):
    """Operations that act as one on these ``qubits``.

    Each of the ``members``, in the order of time, is the number of an operation and the positions
    of its qubits among those of the group.
    """

    qubits: tuple[int, ...]
    members: list[tuple[int, tuple[int, ...]]]


def fuse(supports: Iterable[tuple[int, ...]]) -> list[FusedGroup]:
    """Group operations, given the qubits of each, and return the groups in the order of time.

    An operation joins the group before it if that has all its qubits, so no group is wider than its
    widest member. One-qubit operations with no group before them join the next one.
    """
    groups: list[FusedGroup] = []
    latest: dict[int, FusedGroup] = {}
    leading: dict[int, list[int]] = defaultdict(list)
    for number, qubits in enumerate(supports):
        group = latest.get(qubits[0])
        if group is None and len(qubits) == 1:
            leading[qubits[0]].append(number)
            continue
        if group is None or any(latest.get(qubit) is not group for qubit in qubits[1:]):
            group = FusedGroup(qubits, [])
            groups.append(group)
            for position, qubit in enumerate(qubits):
                latest[qubit] = group
                group.members.extend((earlier, (position,)) for earlier in leading.pop(qubit, ()))
        group.members.append((number, tuple(map(group.qubits.index, qubits))))
    for qubit, numbers in leading.items():
        groups.append(FusedGroup((qubit,), [(number, (0,)) for number in numbers]))
    return groups


def fused_matrix(size: int, members: Iterable[tuple[np.ndarray, tuple[int, ...]]]) -> np.ndarray:
    """Return the transfer matrix of a group on ``size`` qubits.

    Each member is its ``matrices[..., after, before]`` and its positions. Leading axes broadcast.
    """
    # A flattened matrix is a tensor whose low digits, named by negative numbers, are its column.
    digits = tuple(range(-size, size))
    product = PauliTensor(np.eye(4**size, dtype=np.float32).ravel(), digits)
    for matrices, positions in members:
        product = product.applied(matrices, positions)
    return product.in_order(digits).reshape(*product.array.shape[:-1], 4**size, 4**size)
