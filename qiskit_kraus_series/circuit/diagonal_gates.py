"""The two public diagonal gates: a diagonal unitary, and the dilation of a real contraction."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Gate, ParameterExpression

from ..exceptions import InputError
from ..model.numbers import read_real
from ..model.sites import qubits_for
from .decompositions import binary, gray
from .decompositions.transforms import moebius, walsh
from .sketch import Sketch


class DiagonalGateBase(Gate):
    """A gate with one real parameter for each basis state of its qubits, not counting ancillas."""

    _argument: str

    def __init__(self, name: str, entries: Iterable[Any], ancillas: int, label: str | None) -> None:
        entries = list(entries) if isinstance(entries, Iterable) else [entries]
        if len(entries) < 2 or len(entries).bit_count() != 1:
            raise InputError(
                f"{self._argument} has {len(entries)} entries; it needs 2, 4, 8 or another power "
                "of two."
            )
        entries = [self.validate_parameter(entry) for entry in entries]
        super().__init__(name, qubits_for(len(entries)) + ancillas, entries, label=label)

    def validate_parameter(self, parameter: Any) -> float | ParameterExpression:
        """Check one diagonal entry, as Qiskit does whenever it sets a parameter.

        Args:
            parameter: A real number or a ``ParameterExpression``.

        Returns:
            The expression if it has unbound parameters, and otherwise its value.

        Raises:
            KrausSeriesError: If the value is not a real number that the gate allows.
        """
        if isinstance(parameter, ParameterExpression):
            if parameter.parameters:
                return parameter
            parameter = parameter.numeric()
        return self._read(parameter)

    def _read(self, entry: Any) -> float:
        return read_real(entry, self._argument, signed=True)

    def _table(self) -> np.ndarray:
        """The entries as a table of one row, which holds objects if any is symbolic."""
        return np.array([self.params], dtype=object if self.is_parameterized() else float)

    @abstractmethod
    def _circuit(self, encoding: str) -> QuantumCircuit:
        """The gate's decomposition in the ``"gray"`` or the ``"binary"`` encoding."""

    def _define(self) -> None:
        self.definition = self._circuit("gray")


class DiagonalPhaseGate(DiagonalGateBase):
    r"""A diagonal unitary, with one phase for each basis state.

    .. math::

        W = \sum_n e^{i\varphi_n} |n\rangle\langle n|

    Qubit 0 is the least significant bit of :math:`n`.

    Args:
        phases: The :math:`2^N` phases :math:`\varphi_n`, as numbers or parameters.
        label: The text to draw.

    Raises:
        KrausSeriesError: If a phase is not real, or their number is not a power of two above 1.

    Examples:
        >>> import numpy as np
        >>> from qiskit.circuit.library import CZGate
        >>> from qiskit.quantum_info import Operator
        >>> from qiskit_kraus_series import DiagonalPhaseGate
        >>> Operator(DiagonalPhaseGate([0, 0, 0, np.pi])) == Operator(CZGate())
        True
    """

    _argument = "phases"

    def __init__(self, phases: Iterable[Any], *, label: str | None = None) -> None:
        super().__init__("diagonal_phase", phases, 0, label)

    def _circuit(self, encoding: str) -> QuantumCircuit:
        transform, apply = (walsh, gray.phases) if encoding == "gray" else (moebius, binary.phases)
        sketch, terms = Sketch(self.num_qubits), transform(self._table())
        apply(sketch, range(self.num_qubits), terms)
        circuit = sketch.circuit()
        circuit.global_phase = terms[0, 0]
        return circuit

    def inverse(self, annotated: bool = False) -> DiagonalPhaseGate:
        """Invert the gate.

        Args:
            annotated: Ignored, since the inverse is a gate of this class.

        Returns:
            The gate with every phase negated.
        """
        return DiagonalPhaseGate([-phase for phase in self.params])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(np.diag(np.exp(1j * np.array(self.params, dtype=float))), dtype=dtype)


class DiagonalContractionGate(DiagonalGateBase):
    r"""The Sz.-Nagy dilation of a real diagonal contraction :math:`\Lambda`.

    .. math::

        U_\Lambda = \begin{pmatrix} \Lambda & \sqrt{1 - \Lambda^2} \\
        \sqrt{1 - \Lambda^2} & -\Lambda \end{pmatrix}

    Qubit 0 is the least significant bit of the index of :math:`\Lambda`. The ancilla is the last of
    the :math:`N + 1` qubits, and :math:`\Lambda` acts where the ancilla starts and ends in 0.

    Args:
        values: The :math:`2^N` diagonal entries, in [-1, 1], as numbers or parameters.
        label: The text to draw.

    Raises:
        KrausSeriesError: If a value lies outside [-1, 1], or their number is not a power of two
            above 1.

    Examples:
        >>> from qiskit.quantum_info import Operator
        >>> from qiskit_kraus_series import DiagonalContractionGate
        >>> Operator(DiagonalContractionGate([1.0, 0.6])).data[:2, :2].real.tolist()
        [[1.0, 0.0], [0.0, 0.6]]
    """

    _argument = "values"

    def __init__(self, values: Iterable[Any], *, label: str | None = None) -> None:
        super().__init__("diagonal_contraction", values, 1, label)

    def _read(self, entry: Any) -> float:
        value = super()._read(entry)
        if abs(value) > 1 + 1e-12:
            raise InputError(
                f"values must lie in [-1, 1], but holds {value}. Divide by the largest."
            )
        return min(max(value, -1.0), 1.0)

    def _circuit(self, encoding: str) -> QuantumCircuit:
        sketch, table = Sketch(self.num_qubits), self._table()
        table[0] = [np.arcsin(value) for value in self.params]
        ancilla = self.num_qubits - 1
        if encoding == "binary":
            binary.contract(sketch, range(ancilla), ancilla, table)
        else:
            sketch.add("x", ancilla)
            gray.multiplex(sketch, "ry", ancilla, range(ancilla), walsh(-2 * table))
        return sketch.circuit()

    def inverse(self, annotated: bool = False) -> DiagonalContractionGate:
        """Invert the gate.

        Args:
            annotated: Ignored, since the inverse is a gate of this class.

        Returns:
            An equal gate, because the dilation is its own inverse.
        """
        return DiagonalContractionGate(self.params)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        values = np.array(self.params, dtype=float)
        kept, lost = np.diag(values), np.diag(np.sqrt(1 - values**2))
        return np.asarray(np.block([[kept, lost], [lost, -kept]]), dtype=dtype or complex)


def diagonal_circuit(gate: DiagonalGateBase, encoding: str) -> QuantumCircuit:
    """A diagonal gate's decomposition in the ``"gray"`` or the ``"binary"`` encoding."""
    return gate._circuit(encoding)
