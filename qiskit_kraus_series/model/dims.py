"""The levels of a system's subsystems, from what the user stated and what the operators show."""

from __future__ import annotations

import math

from .. import limits
from ..exceptions import InputError, KrausSeriesError
from .forms import PauliSum
from .reading import Reading


def all_qubits(dims: tuple[int, ...]) -> bool:
    return all(dim.bit_count() == 1 for dim in dims)


def read_dims(dims: tuple[int, ...] | None, readings: dict[str, Reading]) -> tuple[int, ...]:
    first_name, first = next(iter(readings.items()), ("", None))
    for name, reading in readings.items():
        if first is not None and reading.dim != first.dim:
            pair = sorted((reading.dim, first.dim))
            may_be_super = pair[1] == pair[0] ** 2 and "baths" not in name
            hint = " A superoperator cannot be a jump operator." if may_be_super else ""
            raise InputError(
                f"{name} is {reading.describe()}, but {first_name} is {first.describe()}.{hint}"
            )
    if dims is not None:
        levels = dims
    elif first is None:
        raise InputError("Give a hamiltonian, jump_operators or dims: the size is unknown.")
    else:
        stated = {name: reading.dims for name, reading in readings.items() if reading.dims}
        if len(set(stated.values())) > 1:
            raise InputError(f"The operators disagree on their tensor dims: {stated}. Pass dims.")
        default = (2,) * first.form.num_qubits if isinstance(first.form, PauliSum) else (first.dim,)
        levels = next(iter(stated.values()), default)
    if math.prod(levels) < 2:
        raise InputError(f"dims must describe at least two levels, not {levels}.")
    if first is not None and math.prod(levels) != first.dim:
        raise InputError(f"dims is {levels}, but {first_name} is {first.describe()}.")
    if not all_qubits(levels) and math.prod(levels) > 2**limits.MATRIX_QUBITS:
        raise KrausSeriesError(f"dims exceeds the limit of {2**limits.MATRIX_QUBITS} levels.")
    return levels
