"""The instruction that stands for a Lindblad evolution in a circuit."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
from qiskit.circuit import Instruction, ParameterExpression

from ..exceptions import InputError, KrausSeriesError
from ..model.memory.baths import check_start, check_times
from ..model.numbers import read_real, read_times
from ..model.system import (
    LindbladSystem,
    blocks_of,
    depends_on_time,
    functions_of,
    memories_of,
    read_system,
    samples_of,
)
from ..model.varying.coefficients import check_covered

if TYPE_CHECKING:
    from ..methods.evolution import KrausSeriesEvolution

NAME = "lindblad_evolution"


class UnboundDefinition(InputError, AttributeError):
    """An evolution with unbound parameters was asked for its definition.

    It is an ``AttributeError`` because passes that can do without a definition, as ``Decompose``
    can, ask by ``getattr`` with a default. Gradients cannot, and read the attribute itself.
    """


class LindbladEvolution(Instruction):
    r"""The channel :math:`e^{t\mathcal{L}}` of a system's Lindblad equation, as an instruction.

    Qubit k of the instruction is qubit k of the system, whose parameters become the instruction's.
    It may stand anywhere in a circuit outside control flow, several times, on any qubits and
    inside nested circuits. Run such a circuit, untranspiled, with :class:`.KrausSeriesEstimator`
    or :class:`.KrausSeriesSampler`.

    Args:
        system: The equation.
        time: A number or any ``ParameterExpression``. ``np.inf`` is the limit of long times. It
            may be negative only for a Pauli channel, whose inverse it then is.
        start: When the evolution begins, if the system depends on time. It may be a parameter.
        synthesis: A :class:`.KrausSeriesEvolution`; by default one with its default settings.
        label: The text to draw.

    Raises:
        KrausSeriesError: If the system cannot evolve for this time or from this start, or has a
            sampled coefficient without its times.

    Examples:
        An excited qubit decays at the rate 1, so that ⟨Z⟩ = 1 − 2/e at the time 1.

        >>> from qiskit import QuantumCircuit
        >>> from qiskit_kraus_series import KrausSeriesEstimator, LindbladEvolution, models
        >>> circuit = QuantumCircuit(1)
        >>> _ = circuit.x(0)
        >>> _ = circuit.append(LindbladEvolution(models.qubit_relaxation([1.0]), 1.0), [0])
        >>> result = KrausSeriesEstimator().run([(circuit, "Z")]).result()
        >>> round(float(result[0].data.evs), 3)
        0.264
    """

    # ``None`` if the start is symbolic, and so stands second among the params.
    _start: float | None = 0.0
    _bound: tuple[list[Any], LindbladSystem] | None = None

    def __init__(
        self,
        system: LindbladSystem,
        time: float | ParameterExpression,
        *,
        start: float | ParameterExpression = 0.0,
        synthesis: KrausSeriesEvolution | None = None,
        label: str | None = None,
    ) -> None:
        self._system = read_system(system)
        if synthesis is not None and (
            isinstance(synthesis, type) or not hasattr(synthesis, "dilation")
        ):
            raise InputError(f"synthesis must be a KrausSeriesEvolution, not {synthesis!r}.")
        check_samples_have_times(system)
        self._synthesis, symbolic = synthesis, bool(getattr(start, "parameters", None))
        self._start = None if symbolic else read_real(start, "start", signed=True)
        check_start(memories_of(system), self._start)
        params = [time, *[start] * symbolic, *system.parameters]
        super().__init__(NAME, system.num_qubits, 0, params, label=label)
        self.params[0] = self.validate_parameter(time)
        if not getattr(self.time, "parameters", None):
            check_direction(system, self.time)
            if self._start is not None:
                check_span(system, self._start, self.time)

    @property
    def system(self) -> LindbladSystem:
        """The equation, with the values that its parameters have been given."""
        values = self.params[1 + (self._start is None) :]
        if values == list(self._system.parameters):
            return self._system
        if self._bound is None or self._bound[0] != values:
            self._bound = (
                values,
                self._system.assign_parameters(dict(zip(self._system.parameters, values))),
            )
        return self._bound[1]

    @property
    def time(self) -> float | ParameterExpression:
        """How long the system evolves."""
        return self.params[0]

    @property
    def start(self) -> float | ParameterExpression:
        """The time at which the evolution begins."""
        return self.params[1] if self._start is None else self._start

    @property
    def synthesis(self) -> KrausSeriesEvolution | None:
        """The :class:`.KrausSeriesEvolution` that was given, or ``None``."""
        return self._synthesis

    def validate_parameter(self, parameter: Any) -> float | ParameterExpression:
        """Check a time or another parameter's value, as Qiskit does whenever it sets one.

        Args:
            parameter: A real number or a ``ParameterExpression``.

        Returns:
            The expression if it has unbound parameters, and otherwise its value.

        Raises:
            KrausSeriesError: If the value is not one real number, or is a time for which the system
                cannot evolve.
        """
        if isinstance(parameter, ParameterExpression):
            if parameter.parameters:
                return parameter
            parameter = parameter.numeric()
        if (value := read_times(parameter, "time")).ndim:
            raise InputError(f"time must be one number, but has shape {value.shape}.")
        if self._start is not None and not self._system.parameters:
            check_direction(self._system, float(value))
        return float(value)

    @property
    def definition(self) -> None:
        """Always ``None``, since an evolution stands for a weighted sum of circuits.

        Raises:
            KrausSeriesError: If the evolution has unbound parameters.
        """
        # Given None, a gradient would fail with "Failed to translate final block".
        if self.is_parameterized():
            raise UnboundDefinition(
                "A LindbladEvolution with unbound parameters cannot be unrolled into gates, as "
                "the gradients of qiskit-algorithms and QPY ask. For a derivative in a time, a "
                "rate or a coefficient, use KrausSeriesEstimator.gradient, which takes gate angles "
                "too. Bind the time first, and the system's parameters, to differentiate only "
                "gate angles with another tool. To store the circuit, use pickle."
            )

    def inverse(self, annotated: bool = False) -> NoReturn:
        """Refuse to invert the evolution, which is not unitary.

        Args:
            annotated: Ignored.

        Raises:
            KrausSeriesError: Always.
        """
        raise KrausSeriesError(
            "A LindbladEvolution is not unitary and has no inverse circuit. To undo a Pauli "
            "channel, append it with a negative time."
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, LindbladEvolution) and (
            (self.time, self.start, self.system, self.synthesis)
            == (other.time, other.start, other.system, other.synthesis)
        )


def check_samples_have_times(system: LindbladSystem) -> None:
    """Refuse a coefficient that is a bare array, as only ``simulate`` has times to pair it with."""
    for coefficient in samples_of(system):
        raise InputError(
            f"{coefficient.name} is an array with no times. Use qutip.QobjEvo(..., tlist=...), "
            "or simulate."
        )


def check_span(system: LindbladSystem, starts: Any, times: Any) -> None:
    """Check that the system's samples cover the evolutions with these starts and durations."""
    check_times(memories_of(system), times)
    starts, times = np.broadcast_arrays(starts, times)
    lasting = times > 0
    if lasting.any():
        check_covered(functions_of(system), starts[lasting].min(), (starts + times)[lasting].max())


def check_direction(system: LindbladSystem, time: float) -> None:
    """Refuse a negative time unless the system is a Pauli channel, and ∞ unless it is constant."""
    check_times(memories_of(system), time)
    if time == np.inf and depends_on_time(system):
        raise InputError(
            "time is infinite, but the system depends on time, so no limit can be known. Use a "
            "long finite time."
        )
    if time < 0 and (
        depends_on_time(system) or not all(b.is_pauli_channel for b in blocks_of(system))
    ):
        raise InputError(
            f"time is negative ({time:g}), but only a Pauli channel (Pauli jumps, no Hamiltonian) "
            "can run backward. Use a time of 0 or more."
        )
