"""What a correlation and a spectrum share: the state, the operators and their circuits."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from .. import limits
from ..circuit.evolution import LindbladEvolution
from ..exceptions import KrausSeriesError
from ..problem import Problem
from ..synthesis.request import Request
from ..systems.forms import Entries, Form, PauliSum
from ..systems.observables import read_measured
from ..systems.states import read_state
from ..systems.system import LindbladSystem, blocks_of
from .entries import Operator, Readout
from .kicks import kicks
from .stationary import joined, only_steady_states

_DENSITY_QUBITS = 5
"""With fewer, a statevector is fast anyway; with more, a channel's matrix is too large."""


@dataclass(frozen=True, eq=False)
class Regression:
    """⟨left ``later`` ``earlier``⟩ on the problem's qubits.

    With ``is_steady``, the problem's circuit already prepares the steady state.
    """

    problem: Problem
    later: Operator
    earlier: Operator
    left: Operator | None
    is_steady: bool

    @classmethod
    def read(
        cls,
        system: LindbladSystem,
        state: Any,
        operators: dict[str, Any],
        *,
        synthesis: Any,
        request: Request,
        settles: bool,
        dry_run: bool,
    ) -> Regression:
        """``operators`` are a, b and any left. If it ``settles``, only the steady state counts."""
        given = {name: read_measured(op, system.dims, name) for name, op in operators.items()}
        is_steady = False
        if state is None:
            states = only_steady_states(system)
            is_steady = system.num_qubits <= limits.MIXED_QUBITS
            state = joined(states, system.num_qubits) if is_steady else "0" * system.num_qubits
        acting = [op for name, op in given.items() if name != "a"]
        also: list[Form] = [PauliSum(system.num_qubits, {})]
        if all(isinstance(op, Entries) for op in acting):
            earlier, *others = (op for op in acting if isinstance(op, Entries))
            also = [earlier, *(op.adjoint() for op in others)]
        problem = Problem.read(system, state, synthesis, request, also=also, dry_run=dry_run)
        size = problem.system.num_qubits
        if settles and not is_steady and problem.may_drop_levels and size <= limits.MIXED_QUBITS:
            # With several steady states, it takes the channel to find the one that is reached.
            with suppress(KrausSeriesError):
                steady = joined(only_steady_states(problem.system), size)
                problem, is_steady = problem.starting_from(read_state(steady, (2,) * size)), True
        words = {name: problem.observable(op, name) for name, op in given.items()}
        return cls(problem, words["a"], words["b"], words.get("left"), is_steady)

    @property
    def _sides(self) -> list[Operator]:
        return [self.earlier] if self.left is None else [self.earlier, self.left]

    @property
    def suits_density_matrix(self) -> bool:
        """Whether the default Estimator is faster with one circuit of weight 1 for each channel.

        Filtered terms need a statevector, with the qubits that purify the state and choose a term.
        With ``left`` there is usually no control qubit, and there are fewer terms.
        """
        problem, size = self.problem, self.problem.system.num_qubits
        blocks = blocks_of(problem.system)
        if not problem.keeps_unitaries or len(blocks) != 1 or size != _DENSITY_QUBITS:
            return False
        is_mixed = problem.circuit.num_qubits >= 2 * size - 1
        return is_mixed and self.left is None and blocks[0].is_plain and bool(blocks[0].jumps)

    def settling(self, waits: np.ndarray) -> LindbladSystem:
        """The system before the earlier operators act."""
        system = self.problem.system_for([self.later], *([side] for side in self._sides))
        if np.isinf(waits).any():
            return self.problem.for_limit(system, [self.later], after=self._sides)
        return system

    def evolving(self, delays: np.ndarray) -> LindbladSystem:
        """The system after they have."""
        system = self.problem.system_for([self.later])
        if np.isinf(delays).any():
            return self.problem.for_limit(system, [self.later], before=self._sides)
        return system

    @property
    def readout_of_wait(self) -> Readout:
        identity: Operator = {(): 1.0}
        return Readout([self.later], (identity if self.left is None else self.left, self.earlier))

    def circuits(
        self, wait: LindbladEvolution | None, delay: LindbladEvolution
    ) -> list[tuple[QuantumCircuit, Operator]]:
        """Each with the operator to measure. Their values add up to the correlation."""
        found, qubits = [], range(self.problem.system.num_qubits)
        for kick in kicks(self.earlier, self.left, self.problem.keeps_unitaries):
            circuit = self.problem.circuit.copy()
            if wait is not None:
                circuit.append(wait, qubits)
            operator = kick.apply(circuit, self.later)
            circuit.append(delay, qubits)
            found.append((circuit, operator))
        return found
