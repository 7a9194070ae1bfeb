"""The quantum regression theorem in circuits, as a correlation and a spectrum both use it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from ... import limits
from ...circuit.evolution import LindbladEvolution
from ...methods.refusals import Refusal, attempt
from ...model.forms import Entries, Form, PauliSum
from ...model.numbers import EPS
from ...model.observables import norm_bound, read_measured, to_matrix
from ...model.states import read_state
from ...model.system import LindbladSystem, blocks_of
from ...synthesis.request import Request
from ..problem import Problem
from .entries import Operator, Readout
from .insertions import insertions_of
from .small_values import ZERO, Scales, accurate_square_root, as_count
from .steady_state import product_state, unique_steady_states


@dataclass(frozen=True, eq=False)
class Regression:
    """The state and the operators of the correlation ⟨left(0) later(τ) earlier(0)⟩.

    Attributes:
        problem: The system and its initial state.
        later: The operator that is measured after the delay.
        earlier: The operator that acts on ρ from the left, before the delay.
        left: The operator that acts on ρ from the right at the same time, if there is one.
        steady: The steady state, if it was solved for and the problem's circuit prepares it.
    """

    problem: Problem
    later: Operator
    earlier: Operator
    left: Operator | None
    steady: np.ndarray | None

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
        """Check the user's state and the ``operators`` named a, b and perhaps left.

        If ``settles`` is true, only the steady state that the state reaches matters.
        """
        given = {name: read_measured(op, system.dims, name) for name, op in operators.items()}
        steady = None
        if state is None:
            states = unique_steady_states(system)
            if system.num_qubits <= limits.MIXED_QUBITS:
                steady = product_state(states, system.num_qubits)
            state = "0" * system.num_qubits if steady is None else steady
        acting = [op for name, op in given.items() if name != "a"]
        also: list[Form] = [PauliSum(system.num_qubits, {})]
        if all(isinstance(op, Entries) for op in acting):
            earlier, *others = (op for op in acting if isinstance(op, Entries))
            also = [earlier, *(op.adjoint() for op in others)]
        problem = Problem.read(system, state, synthesis, request, also=also, dry_run=dry_run)
        size = problem.system.num_qubits
        if steady is not None and problem.encodings:
            places = problem.places(np.arange(len(steady)))
            kept, whole, steady = places >= 0, steady, np.zeros((2**size,) * 2, dtype=complex)
            steady[np.ix_(places[kept], places[kept])] = whole[np.ix_(kept, kept)]
        if settles and steady is None and problem.may_drop_levels and size <= limits.MIXED_QUBITS:
            # With several steady states, it takes the channel to find the one that is reached.
            reached = attempt(unique_steady_states, problem.system)
            if not isinstance(reached, Refusal):
                steady = product_state(reached, size)
                problem = problem.starting_from(read_state(steady, (2,) * size))
        words = {name: problem.observable(op, name) for name, op in given.items()}
        return cls(problem, words["a"], words["b"], words.get("left"), steady)

    @property
    def is_steady(self) -> bool:
        """Whether the circuits prepare a steady state that was solved for classically."""
        return self.steady is not None

    @property
    def norm(self) -> float:
        """A bound on the correlation, from the norms of its operators."""
        return float(np.prod([norm_bound(operator) for operator in (self.later, *self._sides)]))

    @property
    def scales(self) -> Scales:
        """The sizes that tell whether the correlation is too small for an exact run to resolve."""
        is_count = as_count(self.later) is not None
        scales = Scales(np.array([self.norm]), np.array([is_count]))
        if self.steady is None or not self.norm:
            return scales
        state = accurate_square_root(self.steady)
        inserted = np.linalg.norm(self._matrix(self.earlier) @ state)
        if self.left is not None:
            inserted *= np.linalg.norm(self._matrix(self.left).conj().T @ state)
        read = self._matrix(self.later).conj().T @ state
        later = abs(np.vdot(read, state)) if is_count else np.linalg.norm(read)
        passing = inserted * norm_bound(self.later) / self.norm
        # A factor that is rounding stands for a state that the operator empties.
        is_zero = min(passing, later / norm_bound(self.later)) < ZERO
        typical = 0.0 if is_zero else inserted * later
        return replace(scales, typical=float(typical), passing=float(passing))

    @property
    def trace(self) -> complex:
        """The correlation in the steady state, with the identity for the later operator."""
        assert self.steady is not None
        inserted = self._matrix(self.earlier) @ self.steady
        return np.trace(inserted if self.left is None else self._matrix(self.left) @ inserted)

    def _matrix(self, operator: Operator) -> Any:
        matrix = to_matrix(operator, self.problem.system.num_qubits, sparse=True)
        # Pauli strings that cancel leave rounding where the operator is zero.
        matrix.data[np.abs(matrix.data) < 8 * EPS * norm_bound(operator)] = 0
        return matrix

    def for_small_values(self) -> Regression:
        """Return the regression in a form that keeps the digits of a very small correlation.

        The steady state keeps its small populations, and a later operator that counts quanta is
        written in projectors.
        """
        problem = self.problem
        if self.steady is not None:
            problem = problem.starting_from(accurate_square_root(self.steady))
        return replace(self, problem=problem, later=as_count(self.later) or self.later)

    @property
    def _sides(self) -> list[Operator]:
        return [self.earlier] if self.left is None else [self.earlier, self.left]

    @property
    def suits_one_circuit(self) -> bool:
        """Whether the default Estimator is faster with one circuit of weight 1 for each channel.

        That holds for a mixed state of a block whose whole channel is within the limits. Filtered
        terms would each need a statevector with the qubits that purify the state: the spectrum of
        a thermal cavity of 20 levels then takes a minute in place of a second.
        """
        problem, size = self.problem, self.problem.system.num_qubits
        blocks = blocks_of(problem.system)
        if not problem.keeps_unitaries or len(blocks) != 1 or 2**size > limits.GENERAL_LEVELS:
            return False
        is_mixed = problem.circuit.num_qubits >= 2 * size - 1
        return is_mixed and blocks[0].is_plain and bool(blocks[0].jumps)

    def settling(self, waits: np.ndarray) -> LindbladSystem:
        """Return the system for the evolution over the waits, before the earlier operators act."""
        system = self.problem.system_for([self.later], *([side] for side in self._sides))
        if np.isinf(waits).any():
            return self.problem.for_limit(system, [self.later], after=self._sides)
        return system

    def evolving(self, delays: np.ndarray) -> LindbladSystem:
        """Return the system for the evolution over the delays, after the earlier operators act."""
        system = self.problem.system_for([self.later])
        if np.isinf(delays).any():
            return self.problem.for_limit(system, [self.later], before=self._sides)
        return system

    @property
    def readout_of_wait(self) -> Readout:
        """What is read of the state that the wait leaves, for interpolating over waits."""
        identity: Operator = {(): 1.0}
        return Readout([self.later], (identity if self.left is None else self.left, self.earlier))

    def circuits(
        self, wait: LindbladEvolution | None, delay: LindbladEvolution
    ) -> list[tuple[QuantumCircuit, Operator, Operator]]:
        """Return the circuits of the correlation, each with two operators to measure.

        Over all circuits, the first operators add up to the correlation and the second to
        :attr:`trace`.
        """
        found, qubits = [], range(self.problem.system.num_qubits)
        for insertion in insertions_of(self.earlier, self.left, self.problem.keeps_unitaries):
            circuit = self.problem.circuit.copy()
            if wait is not None:
                circuit.append(wait, qubits)
            operator, identity = insertion.apply(circuit, [self.later, {(): 1.0}])
            circuit.append(delay, qubits)
            found.append((circuit, operator, identity))
        return found
