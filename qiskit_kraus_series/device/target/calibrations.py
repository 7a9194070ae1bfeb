"""The errors, durations and lifetimes that a target states, with its gaps filled in.

A figure is often missing because the qubit was too poor to be measured. So a gap counts as one of
the device's bad figures, and never as a perfect one.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.transpiler import Target

DEAD = 0.25
"""The error from which a coupler is taken not to work. Calibrations give such a one 1."""
_BAD = 0.9
"""The quantile that fills a gap. The very worst figure would let one outlier set the forecast."""
_TIE_BREAK = 1.001
"""Among qubits that are otherwise alike, the placement then prefers those that were measured."""
_VIRTUAL = frozenset(["rz", "p", "u1", "z", "s", "sdg", "t", "tdg"])
"""These gates only change the frame, so they need no calibration."""
_PULSES = {
    name: gate.num_qubits
    for name, gate in get_standard_gate_name_mapping().items()
    if name not in _VIRTUAL | {"measure", "reset", "delay"}
}
"""The number of qubits of each gate that takes a pulse."""


class Calibration(NamedTuple):
    """An instruction's error, and its duration in seconds."""

    error: float = 0.0
    seconds: float = 0.0


class StatedValues:
    """One figure of a target's instructions: their ``"error"`` or their ``"duration"``."""

    def __init__(self, target: Target | None, figure: str) -> None:
        self._stated: dict[str, dict[tuple[int, ...] | None, float]] = {}
        self._bad: dict[str, float] = {}
        for name, by_qubits in target.items() if target is not None else ():
            given = {qubits: getattr(own, figure, None) for qubits, own in by_qubits.items()}
            stated = {key: own for key, own in given.items() if own is not None and own >= 0}
            if not stated:
                continue
            self._stated[name], values = stated, list(stated.values())
            if figure == "error":
                working = [own for own in values if own < DEAD] or values
                self._bad[name] = min(_TIE_BREAK * _bad_among(working), 1.0)
            else:
                self._bad[name] = _bad_among(values)

    def of(self, name: str, qubits: tuple[int, ...]) -> float:
        """The stated figure, or else the worst that this and similar instructions suggest.

        It is 0 only where the target states 0, or has no such figure for any similar instruction.
        """
        stated = self._look_up(name, qubits)
        if stated is not None:
            return stated
        guesses = [0.0]
        for other in self._stated:
            if other == name or _stands_in(other, name):
                own = self._look_up(other, qubits)
                guesses.append(self._bad[other] if own is None else own)
        return max(guesses)

    def _look_up(self, name: str, qubits: tuple[int, ...]) -> float | None:
        stated = self._stated.get(name, {})
        return next((stated[key] for key in (qubits, qubits[::-1], None) if key in stated), None)


def _stands_in(other: str, name: str) -> bool:
    """Whether the calibration of ``other`` says something about the instruction ``name``."""
    if name.startswith("reset"):
        # A reset is a measurement and a flip.
        return other in ("reset", "measure")
    if name.startswith("measure"):
        return other.startswith("measure")
    return name in _PULSES and _PULSES[name] == _PULSES.get(other)


def lifetimes_of(target: Target | None, num_qubits: int) -> np.ndarray:
    """T1 and T2 in seconds, by (qubit, which). They are infinite only if no qubit has either."""
    found = np.full((num_qubits, 2), np.nan)
    for qubit, own in enumerate((target.qubit_properties if target else None) or ()):
        if own is not None:
            found[qubit] = own.t1 or np.nan, own.t2 or np.nan
    for column in found.T:
        if (is_stated := column > 0).any():
            short = np.quantile(column[is_stated], 1 - _BAD, method="lower")
            column[~is_stated] = short / _TIE_BREAK
    # Where a device states only one of the two, the other is taken to be as long.
    found = np.where(found > 0, found, found[:, ::-1])
    return np.where(found > 0, found, np.inf)


def _bad_among(values: list[float]) -> float:
    return float(np.quantile(values, _BAD, method="higher"))
