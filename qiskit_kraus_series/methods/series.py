"""The weighted circuits of one evolution at one time, as the user inspects them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import overload

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Kraus, Operator

from .. import limits
from ..circuit.sketch import Template
from ..exceptions import KrausSeriesError
from ..synthesis.factors import Expansion, multiply_out
from .choice import describe


@dataclass(frozen=True, eq=False)
class KrausTerm:
    """One circuit of a :class:`KrausSeries`.

    Attributes:
        weight: What the filtered circuit is multiplied by. Negative only in an inverse channel.
        filter_qubits: The ancillas that must read 0. Any others are traced out.
    """

    weight: float
    filter_qubits: tuple[int, ...]
    _width: int = field(repr=False)
    _parts: list[tuple[Template, list[int], np.ndarray]] = field(repr=False)

    @cached_property
    def circuit(self) -> QuantumCircuit:
        """The circuit: system qubits first, then ancillas that start in 0."""
        circuit = QuantumCircuit(self._width)
        for template, wires, angles in self._parts:
            template.append_to(circuit, wires, iter(angles.tolist()))
        return circuit


class KrausSeries(Sequence[KrausTerm]):
    """A sequence of terms whose filtered circuits, weighted and summed, are a channel.

    It is made by :meth:`.KrausSeriesEvolution.synthesize`, and its items are :class:`KrausTerm`.

    Args:
        blocks: The terms of each independent block of the system.
        num_qubits: The number of the system's qubits.

    Raises:
        KrausSeriesError: If the blocks' terms multiply to more than can be listed.

    Examples:
        >>> from qiskit.quantum_info import DensityMatrix
        >>> from qiskit_kraus_series import KrausSeriesEvolution, LindbladEvolution, LindbladSystem
        >>> decay = LindbladEvolution(LindbladSystem(None, [[[0, 1], [0, 0]]]), 1.0)
        >>> series = KrausSeriesEvolution().synthesize(decay)
        >>> [term.circuit.num_qubits for term in series]
        [2, 2]
        >>> DensityMatrix.from_label("1").evolve(series.to_channel()).probabilities().round(4)
        array([0.6321, 0.3679])
    """

    def __init__(self, blocks: list[Expansion], num_qubits: int) -> None:
        expansion = Expansion(
            [factor for block in blocks for factor in block.factors],
            sum((block.error for block in blocks), np.zeros(1)),
            [route for block in blocks for route in block.routes],
        )
        self._expansion, self._num_qubits = expansion, num_qubits
        factors = [(factor, range(len(factor.slots))) for factor in expansion.factors]
        count = math.prod(factor.count(slots) for factor, slots in factors)
        if count > limits.TERMS:
            raise KrausSeriesError(
                f"The series has too many terms: about 1e{math.log10(count):.0f}, and the limit is "
                f"{limits.TERMS}. KrausSeriesEstimator needs only those in an observable's light "
                'cone and can sample them; dilation="stinespring" needs one circuit.'
            )
        options, weights = multiply_out([factor.terms(slots) for factor, slots in factors], 1)
        self._options, self._weights = options[weights[:, 0] != 0], weights[weights != 0]

    @property
    def truncation_error(self) -> float:
        r"""A bound on the diamond-norm error of the channel.

        It is the dropped probability :math:`\|I - \sum K^\dagger K\|`, plus the effect of any
        rotation left out or relation taken as exact within the tolerance. Blocks add up.
        """
        return float(self._expansion.error[0])

    @property
    def method(self) -> str:
        """The method used, named as in :class:`.SystemAnalysis`."""
        return describe(self._expansion.routes)[0]

    def to_channel(self) -> Kraus:
        """Add up the terms classically.

        Returns:
            The channel on the system's qubits. If a weight is negative, its left and right Kraus
            operators differ in sign.

        Raises:
            KrausSeriesError: If the Kraus operators would take too much memory.
        """
        limits.check_table(
            2.0 * len(self) * 4.0 ** min(self._num_qubits, 64), "The channel", "Use the circuits."
        )
        operators, signs = [Operator(np.eye(2**self._num_qubits))], np.ones(1)
        for factor in self._expansion.factors:
            matrices, factor_signs = factor.matrices()
            entries = 2.0 * len(operators) * len(matrices) * 4**self._num_qubits
            limits.check_table(entries, "The channel", "Use the circuits.")
            qubits = list(factor.qubits)
            used = np.abs(matrices).max(axis=(1, 2)) > 0
            operators = [
                op.compose(Operator(m), qubits) for op in operators for m in matrices[used]
            ]
            signs = np.outer(signs, factor_signs[used]).ravel()
        left = [operator.data for operator in operators]
        return Kraus(left if signs.min() > 0 else (left, [s * op for s, op in zip(signs, left)]))

    def __len__(self) -> int:
        return len(self._weights)

    @overload
    def __getitem__(self, index: int) -> KrausTerm: ...

    @overload
    def __getitem__(self, index: slice) -> list[KrausTerm]: ...

    def __getitem__(self, index: int | slice) -> KrausTerm | list[KrausTerm]:
        if isinstance(index, slice):
            return [self[position] for position in range(len(self))[index]]
        slots = [(factor, qubits) for factor in self._expansion.factors for qubits in factor.slots]
        width, parts, filters = self._num_qubits, [], []
        for (factor, qubits), option in zip(slots, self._options[index].tolist()):
            template, angles = factor.circuit(option, shared=False)
            wires = [*qubits, *range(width, width + template.num_ancillas)]
            width += template.num_ancillas
            parts.append((template, wires, angles[0]))
            filters += [wires[qubit] for qubit in template.filters]
        return KrausTerm(float(self._weights[index]), tuple(filters), width, parts)

    def __repr__(self) -> str:
        method, reason = describe(self._expansion.routes)
        lines = [
            f"KrausSeries by {method}: {reason}",
            f"{len(self)} term(s), total weight {np.abs(self._weights).sum():.4g}, "
            f"truncation error {self.truncation_error:.2g}",
            "term      weight  qubits  filters  multi-qubit gates",
        ]
        for index, term in enumerate(self[:10]):
            lines.append(
                f"{index:4}  {term.weight:10.4g}  {term.circuit.num_qubits:6}  "
                f"{len(term.filter_qubits):7}  {term.circuit.num_nonlocal_gates():17}"
            )
        return "\n".join(lines + [f"... and {len(self) - 10} more"] * (len(self) > 10))
