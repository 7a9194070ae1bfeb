"""The instruction that stands for a Lindblad evolution in a circuit."""

from __future__ import annotations

import sys
from typing import Any, NoReturn

from qiskit.circuit import Instruction, ParameterExpression

from ..exceptions import InputError, KrausSeriesError
from ..systems.numbers import read_real
from ..systems.system import LindbladSystem, blocks_of, read_system

NAME = "lindblad_evolution"


class LindbladEvolution(Instruction):
    r"""The channel :math:`e^{t\mathcal{L}}` of a system's Lindblad equation.

    It may stand anywhere in a circuit outside control flow, several times, on any qubits and
    inside nested circuits. Run such a circuit, untranspiled, with :class:`.KrausSeriesEstimator`
    or :class:`.KrausSeriesSampler`.

    Args:
        system: The equation.
        time: A number or any ``ParameterExpression``. Negative only for a Pauli channel, whose
            inverse it then is.
        synthesis: A :class:`.KrausSeriesEvolution`; by default one with its default settings.
        label: The text to draw.
    """

    def __init__(
        self,
        system: LindbladSystem,
        time: float | ParameterExpression,
        *,
        synthesis: Any = None,
        label: str | None = None,
    ) -> None:
        self._system = read_system(system)
        if synthesis is not None and (
            isinstance(synthesis, type) or not hasattr(synthesis, "dilation")
        ):
            raise InputError(f"synthesis must be a KrausSeriesEvolution, not {synthesis!r}.")
        self._synthesis = synthesis
        super().__init__(NAME, system.num_qubits, 0, [self.validate_parameter(time)], label=label)

    @property
    def system(self) -> LindbladSystem:
        """The equation."""
        return self._system

    @property
    def time(self) -> float | ParameterExpression:
        """How long the system evolves."""
        return self.params[0]

    @property
    def synthesis(self) -> Any:
        """The :class:`.KrausSeriesEvolution` given, or ``None``."""
        return self._synthesis

    def validate_parameter(self, parameter: Any) -> float | ParameterExpression:
        if isinstance(parameter, ParameterExpression):
            if parameter.parameters:
                return parameter
            parameter = parameter.numeric()
        time = read_real(parameter, "time", signed=True)
        check_direction(self._system, time)
        return time

    @property
    def definition(self) -> None:
        """``None``: an evolution is many circuits."""
        # Gradients unroll every parameterized instruction, and would fail without naming this one.
        if type(sys._getframe(1).f_locals.get("self")).__name__ == "TranslateParameterizedGates":
            raise InputError(
                "A LindbladEvolution with unbound parameters cannot be unrolled, as a "
                "parameter-shift gradient asks. Bind the time first, by assign_parameters, or use "
                "FiniteDiffEstimatorGradient, which also differentiates the time."
            )

    def inverse(self, annotated: bool = False) -> NoReturn:
        raise KrausSeriesError(
            "A LindbladEvolution is not unitary and has no inverse circuit. To undo a Pauli "
            "channel, append it with a negative time."
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, LindbladEvolution) and (
            (self.time, self.system, self.synthesis) == (other.time, other.system, other.synthesis)
        )


def check_direction(system: LindbladSystem, time: float) -> None:
    """Refuse a negative time unless the system is a Pauli channel."""
    if time < 0 and not all(b.paulis and not b.paulis.hamiltonian for b in blocks_of(system)):
        raise InputError(
            f"time is negative ({time:g}), but only a Pauli channel (Pauli jumps, no Hamiltonian) "
            "can run backward. Use a time of 0 or more."
        )
