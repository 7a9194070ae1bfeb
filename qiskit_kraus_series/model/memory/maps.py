"""Reading the dynamical maps that are given to ``LindbladSystem.from_channels``."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from qiskit.quantum_info import Operator, SuperOp

from ... import limits
from ...exceptions import InputError, KrausSeriesError
from ..numbers import read_times
from ..reading import is_operator_object, is_qobj, read_array
from .tables import digest_of

_SOLVER_ERROR = 1e-5
"""By this much a map may fail to keep the trace or to keep ρ Hermitian, as an ODE solver's do."""
_SAME_TIME = 1e-9
"""Times that differ by this relative amount are equal, so that rounding in a grid does no harm."""


@dataclass(frozen=True, eq=False)
class GivenMaps:
    """The dynamical maps of a system from time 0, known at some times only.

    Attributes:
        times: The times, which rise from 0.
        maps: For each time, the superoperator on ρ stacked by rows, without padding.
    """

    times: np.ndarray
    maps: np.ndarray

    @property
    def dim(self) -> int:
        return math.isqrt(self.maps.shape[-1])

    @cached_property
    def digest(self) -> bytes:
        return digest_of(self.times, self.maps)

    def numbers(self, times: Any) -> np.ndarray:
        """The index in ``maps`` for each of these times. A time that was not given is refused."""
        times = np.atleast_1d(times).ravel()
        nearest = np.searchsorted((self.times[:-1] + self.times[1:]) / 2, times, "right")
        is_given = np.isclose(times, self.times[nearest], rtol=_SAME_TIME, atol=0)
        if not is_given.all():
            first = np.argmin(is_given)
            raise InputError(
                f"from_channels was not given the time {times[first]:.12g}; the nearest is "
                f"{self.times[nearest[first]]:.12g}. Maps are neither interpolated nor composed, "
                "so ask for the times that were given, or give more."
            )
        return nearest


def read_maps(times: Any, channels: Any) -> tuple[GivenMaps, tuple[int, ...] | None]:
    """Read a channel for each time. Also returns the subsystems, if their types state any."""
    times = np.atleast_1d(read_times(times, "times"))
    if times.ndim != 1 or not times.size or times.min() < 0:
        raise InputError("times must be a list of one or more times, none of them negative.")
    is_one = is_operator_object(channels) or getattr(channels, "ndim", None) == 2
    channels = [channels] if is_one or not isinstance(channels, Iterable) else list(channels)
    if len(channels) != len(times):
        raise InputError(f"times has {len(times)} entries, but channels has {len(channels)}.")
    maps: list[np.ndarray] = []
    stated = set()
    for number, channel in enumerate(channels):
        matrix, dims = _read_map(channel, f"channels[{number}]")
        if maps and matrix.shape != maps[0].shape:
            raise InputError(
                f"channels[{number}] is on {math.isqrt(len(matrix))} levels, but channels[0] is "
                f"on {math.isqrt(len(maps[0]))}."
            )
        if not maps:
            limits.check_table(2.0 * matrix.size * len(times), "The maps", times=len(times))
        maps.append(matrix)
        if len(dims) > 1:
            stated.add(dims)
    if len(stated) > 1:
        raise InputError(f"The channels disagree on their tensor dims: {stated}.")
    if times.min() > 0:
        times, maps = np.append(times, 0.0), [*maps, np.eye(len(maps[0]))]
    order = np.argsort(times)
    times = times[order]
    if (repeats := np.isclose(times[:-1], times[1:], rtol=4 * _SAME_TIME, atol=0)).any():
        raise InputError(f"times holds {times[np.argmax(repeats)]:g} twice. Give each time once.")
    return GivenMaps(times, np.array(maps, dtype=complex)[order]), next(iter(stated), None)


def _read_map(channel: Any, name: str) -> tuple[np.ndarray, tuple[int, ...]]:
    """Check one channel, and return its matrix on ρ stacked by rows, and its subsystems."""
    given, dims = _stacked_by_columns(channel, name)
    matrix = read_array(given, name)[0]
    dim = math.isqrt(len(matrix)) if matrix.ndim else 0
    if matrix.shape != (dim**2, dim**2) or dim < 2:
        raise InputError(
            f"{name} must be d² by d² for d levels, but has shape {matrix.shape}. Wrap Kraus "
            "operators or a unitary in Qiskit's Kraus."
        )
    _check_levels(dim, name)
    # By (row after, column after, row before, column before).
    tensor = matrix.reshape((dim,) * 4).transpose(1, 0, 3, 2)
    faults = {
        "keep the trace": np.trace(tensor) - np.eye(dim),
        "keep ρ Hermitian": tensor - tensor.transpose(1, 0, 3, 2).conj(),
    }
    for fault, misses in faults.items():
        if (miss := np.abs(misses).max()) > _SOLVER_ERROR:
            raise InputError(
                f"{name} does not {fault}: it misses by {miss:.2g}, and {_SOLVER_ERROR:g} is "
                "allowed. Give the map, not its generator or Choi matrix, on ρ stacked by "
                "columns. If population is lost, add a level that takes it up."
            )
    return tensor.reshape(dim**2, dim**2), dims if math.prod(dims) == dim else ()


def _stacked_by_columns(channel: Any, name: str) -> tuple[Any, tuple[int, ...]]:
    """A channel of any type as a matrix on ρ stacked by columns, and its subsystems."""
    if is_qobj(channel):
        if not channel.issuper:
            raise InputError(f"{name} is no superoperator. For a unitary, give qutip.to_super(U).")
        from qutip import to_super

        return to_super(channel).full(), tuple(np.ravel(channel.dims[0][0]).tolist())
    if hasattr(channel, "to_quantumchannel"):
        channel = channel.to_quantumchannel()
    if hasattr(channel, "input_dims"):
        if channel.input_dims() != channel.output_dims():
            raise InputError(
                f"{name} takes the dims {channel.input_dims()} to {channel.output_dims()}, but "
                "must keep them."
            )
        # A 4 by 4 Operator could be a unitary on two qubits, or a map on one.
        if isinstance(channel, Operator):
            raise InputError(f"{name} is no channel. For a unitary, give Qiskit's Kraus(U).")
        _check_levels(math.prod(channel.input_dims()), name)
        # Qiskit calls every power of two a set of qubits, which says nothing.
        dims = () if channel.num_qubits else channel.input_dims()[::-1]
        return SuperOp(channel).data, dims
    return channel.toarray() if hasattr(channel, "toarray") else channel, ()


def _check_levels(dim: int, name: str) -> None:
    if dim > limits.MEMORY_LEVELS:
        raise KrausSeriesError(
            f"{name} is on {dim} levels; the limit is {limits.MEMORY_LEVELS}. Give independent "
            "parts as systems of their own, side by side in one circuit."
        )
