"""A device's couplers, errors and durations, read from Qiskit's ``Target``."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import rustworkx
from qiskit.providers import BackendV2
from qiskit.transpiler import CouplingMap, Target
from qiskit.transpiler.passes import SetLayout
from scipy.sparse.csgraph import connected_components

from .calibrations import DEAD, Calibration, StatedValues, lifetimes_of


@dataclass(frozen=True, eq=False)
class Device:
    """The coupling map and the calibration of a quantum computer.

    Attributes:
        coupling: Which pairs of qubits have a coupler.
        target: Its instructions and their calibration, or ``None`` if only the couplers are known.
        backend: The backend that it was read from, if any.
    """

    coupling: CouplingMap
    target: Target | None
    backend: BackendV2 | None = None

    @classmethod
    def of(cls, pass_manager: Any, backend: BackendV2 | None = None) -> Device | None:
        """The device that the pass manager compiles for, if it can be given a layout.

        A pass manager that was made from a coupling map alone has the backend's calibration.
        """
        passes = list(passes_of(pass_manager))
        if not any(isinstance(task, SetLayout) for task in passes):
            return None
        targets = [task.target for task in passes if getattr(task, "target", None) is not None]
        couplings = [getattr(task, "coupling_map", None) for task in passes]
        coupling = next((found for found in couplings if isinstance(found, CouplingMap)), None)
        if coupling is None and targets:
            coupling = targets[0].build_coupling_map()
        if not coupling:
            return None
        if backend is not None and backend.num_qubits != coupling.size():
            backend = None
        device = cls(coupling, targets[0] if targets else None, backend)
        if not device.is_noisy and backend is not None:
            return cls(coupling, backend.target, backend)
        return device

    @property
    def num_qubits(self) -> int:
        return self.coupling.size()

    @property
    def is_noisy(self) -> bool:
        """Whether the target gives its couplers errors."""
        return self.gate.error > 0

    @cached_property
    def has_errors(self) -> bool:
        """Whether the target gives any instruction an error, or any qubit a lifetime."""
        return any(own.error for own in self._all()) or bool(np.isfinite(self.lifetimes).any())

    @cached_property
    def is_timed(self) -> bool:
        """Whether the target gives any instruction a duration."""
        return any(own.seconds for own in self._all())

    def _all(self) -> Iterator[Calibration]:
        for name in self.target.operation_names if self.target else ():
            yield from self.calibrations(name).values()

    def has(self, name: str) -> bool:
        """Whether the device has this instruction. A target that lists none has all."""
        if self.target is None or not self.target.operation_names:
            return True
        return name in self.target.operation_names

    @cached_property
    def _figures(self) -> tuple[StatedValues, StatedValues]:
        return StatedValues(self.target, "error"), StatedValues(self.target, "duration")

    def calibration(self, name: str, qubits: tuple[int, ...]) -> Calibration:
        """An instruction's error and duration. A missing figure counts as a bad one."""
        errors, durations = self._figures
        error = errors.of(name, qubits)
        if name.startswith("reset") and not error:
            # A reset is a measurement and a flip, so a stated error of 0 is only a placeholder.
            error = errors.of("measure", qubits)
        return Calibration(error, durations.of(name, qubits))

    def worst_misreading(self, name: str, qubit: int) -> float:
        """The chance that a measurement misreads the state, 0 or 1, that it misreads more often.

        A target has only the mean of the two, but IBM's backends also give each.
        """
        mean = self.calibration(name, (qubit,)).error
        if self._properties is None:
            return mean
        stated = self._properties.qubit_property(qubit)
        each = [stated[key][0] for key in ("prob_meas0_prep1", "prob_meas1_prep0") if key in stated]
        return max([mean, *each])

    @cached_property
    def _properties(self) -> Any:
        properties = getattr(self.backend, "properties", None)
        return properties() if callable(properties) else None

    @cached_property
    def _tables(self) -> dict[str, dict[tuple[int, ...], Calibration]]:
        return {}

    def calibrations(self, name: str) -> dict[tuple[int, ...], Calibration]:
        """An instruction's calibration on all the qubits for which the target lists it."""
        if self.target is None or name not in self.target.operation_names:
            return {}
        if name not in self._tables:
            listed = (qubits for qubits in self.target[name] if qubits is not None)
            self._tables[name] = {qubits: self.calibration(name, qubits) for qubits in listed}
        return self._tables[name]

    @cached_property
    def couplers(self) -> dict[tuple[int, int], Calibration]:
        """The best two-qubit gate on each pair, whose lower qubit comes first."""
        found: dict[tuple[int, int], list[Calibration]] = {
            (min(edge), max(edge)): [] for edge in self.coupling.get_edges()
        }
        for name in self.target.operation_names if self.target else ():
            for qubits, calibration in self.calibrations(name).items():
                if len(qubits) == 2:
                    found.setdefault((min(qubits), max(qubits)), []).append(calibration)
        return {
            pair: min(gates) if gates else self.calibration("cz", pair)
            for pair, gates in found.items()
        }

    @cached_property
    def coupler_errors(self) -> np.ndarray:
        """The two-qubit error for each (qubit, qubit), which is infinite where there is no coupler.

        Where a coupler has several kinds of gate the worst counts, as the transpiler may use any.
        """
        found = np.full((self.num_qubits, self.num_qubits), np.inf)
        for a, b in self.coupling.get_edges():
            found[a, b] = found[b, a] = self.couplers[min(a, b), max(a, b)].error
        for name in self.target.operation_names if self.target else ():
            for qubits, calibration in self.calibrations(name).items():
                if len(qubits) == 2:
                    found[qubits] = found[qubits[::-1]] = max(found[qubits], calibration.error)
        return found

    def is_dead(self, a: int, b: int) -> bool:
        """Whether these qubits have a coupler that does not work."""
        return bool(DEAD <= self.coupler_errors[a, b] < np.inf)

    @property
    def has_dead_couplers(self) -> bool:
        return any(self.is_dead(*pair) for pair in self.couplers)

    @cached_property
    def works(self) -> np.ndarray:
        """For each qubit, whether its single-qubit gates work."""
        works = np.ones(self.num_qubits, dtype=bool)
        for (qubit,), calibration in self.calibrations("sx").items():
            works[qubit] = calibration.error < DEAD
        return works

    @property
    def _live_among_working(self) -> np.ndarray:
        return (self.coupler_errors < DEAD)[np.ix_(self.works, self.works)]

    @cached_property
    def num_usable(self) -> int:
        """The size of the largest group of working qubits that working couplers connect."""
        _, parts = connected_components(self._live_among_working, directed=False)
        return int(np.bincount(parts).max(initial=0))

    @cached_property
    def num_pairs(self) -> int:
        """The largest number of working couplers of which no two share a qubit."""
        graph = rustworkx.PyGraph.from_adjacency_matrix(self._live_among_working.astype(float))
        return len(rustworkx.max_weight_matching(graph, max_cardinality=True))

    @property
    def has_rzz(self) -> bool:
        """Whether the device has ``rzz`` as a native gate."""
        return self.target is not None and "rzz" in self.target.operation_names

    @cached_property
    def gate(self) -> Calibration:
        """The median error and duration of the two-qubit gates that work."""
        return _median([gate for gate in self.couplers.values() if gate.error < DEAD])

    def typical(self, name: str) -> Calibration:
        """The median error and duration of an instruction over the qubits."""
        return _median(list(self.calibrations(name).values()))

    @cached_property
    def reset_seconds(self) -> float:
        """The median duration of a reset, or of a measurement if no reset is timed."""
        return self.typical("reset").seconds or self.typical("measure").seconds

    @cached_property
    def lifetimes(self) -> np.ndarray:
        """T1 and T2 in seconds, by (qubit, which). A missing one counts as a short one."""
        return lifetimes_of(self.target, self.num_qubits)


def _median(calibrations: list[Calibration]) -> Calibration:
    if not calibrations:
        return Calibration()
    return Calibration(*np.median(calibrations, axis=0).tolist())


def passes_of(task: Any) -> Iterator[Any]:
    """Every pass and flow controller in a pass manager, however deeply it is nested."""
    if hasattr(task, "to_flow_controller"):
        task = task.to_flow_controller()
    yield task
    for inner in getattr(task, "tasks", ()):
        yield from passes_of(inner)
