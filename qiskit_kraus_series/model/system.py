"""The system whose Lindblad equation is simulated.

The functions after the class are how the rest of the package looks inside a system, which keeps its
public interface small. Most of them need only ``blocks_of``.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pkgutil import resolve_name
from typing import Any

import numpy as np
from qiskit.circuit import Parameter, ParameterVector
from qiskit.quantum_info import PauliLindbladMap, SparseObservable, SparsePauliOp

from .. import limits
from ..exceptions import InputError
from .analysis import SystemAnalysis
from .blocks import Block, Scope
from .forms import Entries, Form, PauliSum, as_entries
from .generators.reading import read_generator
from .memory.baths import Memory, read_baths, read_couplings
from .memory.maps import read_maps
from .numbers import EPS, read_count, read_real, read_times, without_operators
from .observables import check_matrix_size, read_measured
from .reading import all_qubits, hermitian_part, nearly_hermitian, read_dims, read_pauli_sum
from .sites import pad, padded_levels, sites_of, total_qubits
from .structure.splitting import split_matrices, split_paulis
from .varying.coefficients import Coefficient
from .varying.drive import Drive, DrivenOperator
from .varying.functions import OperatorFunction
from .varying.quantities import Quantity
from .varying.reading import read_rates, read_sums
from .varying.sampled_jumps import warn_of_dips, with_interpolated_products

_CACHES = ("_blocks", "_whole", "_content", "_hash", "_acting")
"""Attributes that are left out of a pickle, and ignored in one from an earlier release."""


class LindbladSystem:
    r"""An open quantum system, given by its Lindblad equation. It is immutable.

    .. math::

        \dot\rho = -\frac{i}{\hbar}[H, \rho] + \sum_n \gamma_n
        \left(L_n \rho L_n^\dagger - \tfrac12 \{L_n^\dagger L_n, \rho\}\right)

    An operator is an array, nested list, SciPy sparse matrix, ``Operator``, ``Pauli``, label,
    ``SparsePauliOp``, ``SparseObservable`` or QuTiP ``Qobj``. A matrix index is a Qiskit basis
    index. Operators in Pauli form are never made dense as a whole.

    An operator may also vary: as QuTiP's list ``[H0, [H1, f], ...]``, as a ``QobjEvo``, or as a
    ``SparsePauliOp`` with parameters for coefficients. ``f`` is a real or complex function of
    :math:`t`, a ``ParameterExpression``, or for :func:`.simulate` an array with a value for each
    time. The rate of a jump ``[L, f]`` goes with :math:`|f|^2`; for an array, that is what is
    interpolated, as in QuTiP. Each run calls the functions anew.

    Args:
        hamiltonian: :math:`H`, or ``None``.
        jump_operators: The :math:`L_n`, or one operator alone.
        rates: The :math:`\gamma_n`, or one rate for all; by default 1. Each is a number, a
            function of :math:`t` or a ``ParameterExpression``, and in a list also an array of
            samples. Or one Hermitian matrix, which any square array is taken to be, for
            :math:`\sum \gamma_{ij} (L_i \rho L_j^\dagger - \frac12 \{L_j^\dagger L_i, \rho\})`;
            the system then holds independent jumps that give the same equation. They are the
            eigenvectors, or on four or more qubits local combinations where those exist.
        dims: Levels of each subsystem, most significant first; read from a ``Qobj`` if absent.
            Each subsystem is padded to its own qubits.
        hbar: :math:`\hbar` in the units of the Hamiltonian and of time.
        allow_negative_rates: Whether rates may be negative. Terms may then have signed weights.
        baths: Pairs ``(environment, coupling)`` of a QuTiP ``BosonicEnvironment`` and a constant
            Hermitian operator. Each is an independent bath with memory, which at the start is
            thermal and uncorrelated with the system. As in QuTiP, its frequencies and
            temperature are in units of 1/time, whatever ``hbar`` is. This needs the extra
            ``baths``; see :doc:`/tutorials/baths`.

    Raises:
        KrausSeriesError: If the operators differ in size or do not match ``dims``, the Hamiltonian
            is not Hermitian, a number is not finite, a rate is negative where that is not allowed,
            or a matrix is too large. A function of time is checked when a run evaluates it.

    Examples:
        A driven qubit that decays:

        >>> lowering = [[0, 1], [0, 0]]
        >>> LindbladSystem("X", [lowering], [0.1])
        <LindbladSystem on 1 qubit(s), 1 jump operator(s)>

        A qutrit and a qubit, with a drive that depends on time:

        >>> import numpy as np
        >>> a = np.kron(np.diag(np.sqrt([1, 2]), 1), np.eye(2))
        >>> b = np.kron(np.eye(3), lowering)
        >>> hamiltonian = [a.T @ b + b.T @ a, [b + b.T, np.cos]]
        >>> LindbladSystem(hamiltonian, [a, b], [0.2, 0.05], dims=[3, 2]).num_qubits
        3
    """

    _dims: tuple[int, ...]
    _hamiltonian: Form
    _jumps: tuple[Form, ...]
    _rates: tuple[float, ...]
    _hbar: float
    _eps: float
    # With a drive, the operators above are placeholders that only show its structure.
    _drive: Drive | None = None
    # The blocks of a system from system_of, which has no operators of its own.
    _restricted: tuple[Block, ...] | None = None
    _memory: Memory | None = None

    def __init__(
        self,
        hamiltonian: Any,
        jump_operators: Any = (),
        rates: Any = None,
        *,
        dims: Sequence[int] | None = None,
        hbar: float = 1.0,
        allow_negative_rates: bool = False,
        baths: Any = (),
    ) -> None:
        hbar = read_real(hbar, "hbar")
        if hbar == 0:
            raise InputError("hbar must be positive, not 0.")
        if dims is not None:
            given = np.ravel(without_operators(dims, "dims")).tolist()
            dims = tuple(read_count(dim, "dims", 1) for dim in given)
        sums = read_sums(hamiltonian, jump_operators, dims)
        environments, couplings = read_couplings(baths)
        readings = [(name, reading) for terms in sums for name, reading, _ in terms] + couplings
        levels = read_dims(dims, dict(readings))
        eps = max((reading.eps for _, reading in readings), default=EPS)
        matrices = any(isinstance(r.form, Entries) for _, r in readings) or not all_qubits(levels)
        zero: Form = (
            Entries.of(math.prod(levels)) if matrices else PauliSum(total_qubits(levels), {})
        )
        energy, *jumps = (
            tuple(
                (as_entries(r.form) if matrices else r.form, f) for _, r, f in terms if r.form.size
            )
            for terms in sums
        )
        if eps > EPS and not all(f.is_number for _, f in energy):
            energy = tuple((nearly_hermitian(form, eps), f) for form, f in energy)
        memory = read_baths(environments, couplings, matrices, energy, hbar)
        vars(self).update(_dims=levels, _hbar=hbar, _eps=eps, _memory=memory)
        dissipator = read_rates(rates, jumps, total_qubits(levels))
        self._set_equation(Drive(energy, *dissipator, zero, bool(allow_negative_rates)))

    def _set_equation(self, drive: Drive) -> None:
        """Check and store the equation. The drive is kept only if a coefficient varies."""
        if not drive.is_constant:
            for rate in drive.rates:
                if rate.is_number or isinstance(rate.value, tuple):
                    drive.check_rate(rate, np.atleast_1d(np.array(rate.value)), None)
            found = {parameter for f in drive.coefficients for parameter in f.parameters}
            drive = replace(drive, parameters=tuple(sorted(found, key=_as_qiskit_sorts)))
            hamiltonian, jumps = drive.generic()
            vars(self).update(
                _drive=drive, _hamiltonian=hamiltonian, _jumps=jumps, _rates=(1.0,) * len(jumps)
            )
            return
        hamiltonian, jumps, rates = drive.constant()
        hamiltonian = hermitian_part(hamiltonian, self._eps)
        sizes = [abs(rate) * jump.size * jump.size for rate, jump in zip(rates.tolist(), jumps)]
        if not all(size < 1e150 for size in [hamiltonian.size / self._hbar, *sizes]):
            raise InputError("hamiltonian/hbar or a rate exceeds 1e150. Choose other units.")
        vars(self).update(_hamiltonian=hamiltonian, _jumps=jumps, _rates=tuple(rates.tolist()))

    @classmethod
    def from_pauli_lindblad_map(cls, m: PauliLindbladMap) -> LindbladSystem:
        """Build the system whose channel at time 1 is a Pauli-Lindblad map, such as learned noise.

        Args:
            m: The map. Its rates may be negative, as those of an inverse map are.

        Returns:
            A system with no Hamiltonian, and a Pauli jump for each generator of the map.

        Raises:
            KrausSeriesError: If ``m`` is no ``PauliLindbladMap``.

        Examples:
            >>> from qiskit.quantum_info import PauliLindbladMap
            >>> noise = PauliLindbladMap.from_list([("XI", 0.01), ("ZZ", 0.02)])
            >>> LindbladSystem.from_pauli_lindblad_map(noise).rates
            (0.01, 0.02)
        """
        if not isinstance(m, PauliLindbladMap):
            raise InputError(f"m must be a PauliLindbladMap, not {type(m).__name__}.")
        terms = m.to_sparse_list()
        jumps = [
            SparseObservable.from_sparse_list([(letters, qubits, 1.0)], m.num_qubits)
            for letters, qubits, _ in terms
        ]
        rates = [rate for _, _, rate in terms]
        return cls(None, jumps, rates, dims=(2,) * m.num_qubits, allow_negative_rates=True)

    @classmethod
    def from_liouvillian(
        cls,
        superoperator: Any,
        *,
        dims: Sequence[int] | None = None,
        allow_negative_rates: bool = False,
    ) -> LindbladSystem:
        """Build the system that has a given Liouvillian, which acts on ρ stacked by columns.

        Args:
            superoperator: An array, ``SuperOp`` or QuTiP superoperator, in units of 1/time. It may
                depend on time, as a ``QobjEvo`` or a list ``[L0, [L1, f], ...]``. The tuple that
                QuTiP's ``bloch_redfield_tensor`` returns is taken as it is.
            dims: Levels of each subsystem, most significant first. By default they are read from
                the superoperator.
            allow_negative_rates: Whether to accept a generator that is not of Lindblad's form, such
                as a Bloch-Redfield tensor without the secular approximation.

        Returns:
            A system with a Hamiltonian and jump operators that give this Liouvillian.

        Raises:
            KrausSeriesError: If the superoperator does not keep the trace or keep ρ Hermitian, or
                has a negative rate that is not allowed.

        Examples:
            >>> import numpy as np
            >>> dephasing = np.diag([0, -0.5, -0.5, 0])
            >>> LindbladSystem.from_liouvillian(dephasing)
            <LindbladSystem on 1 qubit(s), 1 jump operator(s)>
        """
        equation = read_generator(superoperator, allow_negative_rates)
        return cls(
            equation.hamiltonian,
            equation.jumps,
            equation.rates,
            dims=equation.dims if dims is None else dims,
            allow_negative_rates=equation.may_be_negative,
        )

    @classmethod
    def from_channels(
        cls, times: Any, channels: Any, *, dims: Sequence[int] | None = None
    ) -> LindbladSystem:
        """Build a system from its dynamical maps, which can be run at the given times only.

        It has no Hamiltonian or jumps. A map that is not completely positive gets signed weights,
        which the Sampler and ``dilation="stinespring"`` refuse.

        Args:
            times: The times, in any order. At 0 the map is the identity unless one is given.
            channels: The map from time 0 to each time: a Qiskit channel, a QuTiP superoperator, or
                an array that acts on ρ stacked by columns. Each must keep the trace to 1e-5.
            dims: Levels of each subsystem, most significant first. By default they are read from
                the channels.

        Returns:
            A system whose evolution to each of the times is the given map.

        Raises:
            KrausSeriesError: If a time is negative or repeated, if the channels differ in size or
                have too many levels, or if one does not keep the trace or keep ρ Hermitian.

        Examples:
            >>> import numpy as np
            >>> revival = [np.diag([1, c, c, 1]) for c in (0.2, 0.7)]
            >>> LindbladSystem.from_channels([1.0, 2.0], revival)
            <LindbladSystem on 1 qubit(s), maps at 3 time(s)>
        """
        maps, stated = read_maps(times, channels)
        system = cls(None, dims=(stated or (maps.dim,)) if dims is None else dims)
        if math.prod(system.dims) != maps.dim:
            raise InputError(f"dims is {system.dims}, but the channels are on {maps.dim} levels.")
        vars(system).update(_memory=Memory(maps=maps))
        return system

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The unbound parameters, in the order that a circuit gives them."""
        return self._drive.parameters if self._drive else ()

    def assign_parameters(self, values: Any) -> LindbladSystem:
        """Build a system in which parameters are replaced by values.

        Args:
            values: A sequence with a value for each of :attr:`parameters`, or a mapping for some of
                them. A key is a ``Parameter``, its name, or a ``ParameterVector`` with a sequence
                for its value. A value is a real number or a ``ParameterExpression``.

        Returns:
            The new system. This one is unchanged.

        Raises:
            KrausSeriesError: If a parameter is unknown, the number of values is wrong, or the
                values make a rate negative or the Hamiltonian not Hermitian.

        Examples:
            >>> from qiskit.circuit import Parameter
            >>> system = LindbladSystem("X", ["Z"], [Parameter("gamma")])
            >>> system.assign_parameters({"gamma": 0.25}).rates
            (0.25,)
        """
        without_operators(values, "values")
        if not isinstance(values, Mapping):
            if len(values := np.ravel(values)) != len(self.parameters):
                raise InputError(
                    f"values has {len(values)} entries, but the system has {len(self.parameters)} "
                    "parameter(s)."
                )
            values = dict(zip(self.parameters, values.tolist()))
        values = _by_parameter(values, self.parameters)
        if unknown := set(values) - set(self.parameters):
            raise InputError(f"The system has no parameter {unknown.pop()!s}.")
        checked = {
            p: v
            if getattr(v, "parameters", None)
            else read_real(v, f"The value of {p}", signed=True)
            for p, v in values.items()
        }
        return self._with_coefficients(lambda coefficient: coefficient.bound(checked))

    def _with_coefficients(self, change: Callable[[Coefficient], Coefficient]) -> LindbladSystem:
        if self._drive is None:
            return self
        return with_drive(self, self._drive.with_coefficients(change))

    @property
    def dims(self) -> tuple[int, ...]:
        """The levels of each subsystem, most significant first."""
        return self._dims

    @property
    def num_qubits(self) -> int:
        """The number of qubits that hold the system, without ancillas."""
        return total_qubits(self._dims)

    @property
    def hbar(self) -> float:
        """The reduced Planck constant in the system's units."""
        return self._hbar

    @property
    def rates(self) -> tuple[Quantity | tuple[float, ...], ...]:
        """The rate of each jump operator: a number, expression, function or tuple of samples."""
        return tuple(map(_export_factor, self._drive.rates)) if self._drive else self._rates

    @property
    def hamiltonian(self) -> np.ndarray | SparsePauliOp | list[list[Any]]:
        """A copy of the Hamiltonian.

        It is a ``SparsePauliOp`` if all input was in Pauli form, and else an array on the system's
        levels. In a system that varies, it is a list of ``[operator, coefficient]`` pairs.
        """
        return _export_sum(self._drive.hamiltonian) if self._drive else _export(self._hamiltonian)

    @property
    def jump_operators(self) -> tuple[np.ndarray | SparsePauliOp | list[list[Any]], ...]:
        """Copies of the jump operators, in the same form as :attr:`hamiltonian`."""
        if self._drive:
            return tuple(map(_export_sum, self._drive.jumps))
        return tuple(map(_export, self._jumps))

    def observable(self, op: Any) -> SparsePauliOp:
        """Write an operator on the system's levels as an observable on its qubits.

        Args:
            op: A constant operator in any form that the constructor takes. A matrix may be on the
                system's levels or on its qubits.

        Returns:
            The observable for an Estimator. A matrix on the levels gives 0 on the basis states that
            stand for no level.

        Raises:
            KrausSeriesError: If the operator has the wrong size, or is too large to be expanded in
                Pauli strings.

        Examples:
            The number operator of three levels, on two qubits:

            >>> import numpy as np
            >>> number = LindbladSystem(None, dims=[3]).observable(np.diag([0, 1, 2]))
            >>> number.to_matrix().diagonal().real
            array([0., 1., 2., 0.])
        """
        operator = read_measured(op, self._dims, "op")
        if isinstance(operator, Entries):
            return check_matrix_size(operator, "op").pauli_op()
        return read_pauli_sum(op, "op").pauli_op()

    def analyze(self, time: float | None = None) -> SystemAnalysis:
        """Report which commutation relations hold, and the method that ``"auto"`` picks.

        Args:
            time: The longest time of interest. Without it a relation must hold to rounding; with
                it, a miss that cannot reach the default tolerance by then is accepted.

        Returns:
            The method with its reason, the independent blocks, and the relations with their
            constants. Print it for a summary.

        Raises:
            KrausSeriesError: If ``time`` is not a real number.

        Examples:
            >>> analysis = LindbladSystem("ZI", ["ZI", "IX"]).analyze()
            >>> analysis.method, analysis.blocks
            ('pauli', ((0,), (1,)))
        """
        longest = None if time is None else abs(float(read_times(time, "time")))
        # The routes are built on systems, so they are looked up here and not imported.
        analyze = resolve_name("qiskit_kraus_series.methods.choice:analyze")
        return analyze(self._blocks, self._hbar, longest)

    @cached_property
    def _whole(self) -> Block:
        """The system as one block on its qubits, with H/ħ and only the jumps that act."""
        hamiltonian, jumps, rates = self._hamiltonian, self._jumps, np.array(self._rates)
        drive = self._drive and with_interpolated_products(self._drive)
        if drive is None:
            hamiltonian = hamiltonian.scaled(1 / self._hbar)
        else:
            jumps = jumps if drive is self._drive else drive.generic()[1]
            rates = np.ones(len(jumps))
            terms = tuple((form.scaled(1 / self._hbar), f) for form, f in drive.hamiltonian)
            drive = replace(drive, hamiltonian=terms)
        acting = [n for n, jump in enumerate(jumps) if rates[n] * jump.size**2]
        qubits = tuple(range(self.num_qubits))
        given = Block(qubits, hamiltonian, jumps, rates, self._eps, drive, memory=self._memory)
        return given.mapped(qubits, self._on_qubits, acting, sites_of(self._dims))

    def _on_qubits(self, operator: Form) -> Form:
        return pad(operator, self._dims) if isinstance(operator, Entries) else operator

    @cached_property
    def _blocks(self) -> list[Block]:
        """The independent blocks, with the dips of sampled rates cut off where they must be."""
        if self._restricted is not None:
            return list(self._restricted)
        blocks = self._split()
        if self._drive is None or len(self._dims) == 1 or not any(map(_must_cut_dips, blocks)):
            return blocks
        warn_of_dips("a coupled system of this size")
        return [block.without_dips if _must_cut_dips(block) else block for block in blocks]

    def _split(self) -> list[Block]:
        """Split the system into blocks. Given maps show no structure, and stay one block."""
        whole = self._whole
        if whole.memory is not None and whole.memory.maps is not None:
            scope = Scope.of_levels(padded_levels(self._dims), 2**self.num_qubits)
            return [replace(whole, scope=scope)]
        split = split_paulis if isinstance(whole.hamiltonian, PauliSum) else split_matrices
        return split(whole)

    @cached_property
    def _content(self) -> tuple[Any, ...]:
        """All that two equal systems have in common, as a hashable value."""
        operators = tuple(op.content() for op in (self._hamiltonian, *self._jumps))
        varying = self._drive and (self._drive.content(), self._drive.signed)
        numbers = self._dims, self._rates, self._hbar, self._eps
        memory = self._memory and self._memory.content()
        return numbers, operators, varying, memory, self._restricted

    @cached_property
    def _hash(self) -> int:
        return hash(self._content)

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, LindbladSystem) and self._content == other._content
        )

    def __hash__(self) -> int:
        return self._hash

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("A LindbladSystem is immutable. Build a new one.")

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in _CACHES}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: value for name, value in state.items() if name not in _CACHES})

    def __deepcopy__(self, memo: Any) -> LindbladSystem:
        return self

    def __repr__(self) -> str:
        parts = f"{len(self._jumps)} jump operator(s)"
        if self._memory is not None and self._memory.maps is not None:
            parts = f"maps at {len(self._memory.maps.times)} time(s)"
        elif self._memory is not None:
            parts += f", {len(self._memory.baths)} bath(s)"
        return f"<LindbladSystem on {self.num_qubits} qubit(s), {parts}>"


def read_system(system: Any) -> LindbladSystem:
    """Check that the argument ``system`` is a ``LindbladSystem``, and return it."""
    if not isinstance(system, LindbladSystem):
        raise InputError(f"system must be a LindbladSystem, not {type(system).__name__}.")
    return system


def system_of(blocks: Sequence[Block], num_qubits: int) -> LindbladSystem:
    """Build a system for internal use that is known only by its blocks, and has no operators."""
    system = LindbladSystem(None, dims=(2,) * num_qubits)
    vars(system).update(_restricted=tuple(blocks))
    return system


def drive_of(system: LindbladSystem) -> Drive | None:
    """The operators and their coefficients as the user gave them, unless all is constant."""
    return system._drive


def with_drive(like: LindbladSystem, drive: Drive) -> LindbladSystem:
    """Build a system with this equation, and with the levels, units and baths of ``like``."""
    system = object.__new__(LindbladSystem)
    vars(system).update(_dims=like._dims, _hbar=like._hbar, _eps=like._eps, _memory=like._memory)
    system._set_equation(drive)
    return system


def on_grid(system: LindbladSystem, times: np.ndarray) -> LindbladSystem:
    """The system with its arrays of coefficients taken as samples at these times."""
    if not samples_of(system):
        return system
    return system._with_coefficients(lambda coefficient: coefficient.on_grid(times))


def samples_of(system: LindbladSystem) -> list[Coefficient]:
    """The coefficients that are arrays of samples, and still need their times from ``on_grid``."""
    coefficients = system._drive.coefficients if system._drive else []
    return [f for f in coefficients if isinstance(f.value, tuple)]


def functions_of(system: LindbladSystem) -> list[Coefficient]:
    """The coefficients that are functions of time."""
    return system._drive.functions if system._drive else []


def depends_on_time(system: LindbladSystem) -> bool:
    """Whether any coefficient of the system is a function of time."""
    return bool(functions_of(system)) or any(block.drive for block in system._restricted or ())


def memories_of(system: LindbladSystem) -> list[Memory]:
    """The system's baths or given maps. The list is empty if a Lindblad equation describes it."""
    found = [system._memory, *(block.memory for block in system._restricted or ())]
    return [memory for memory in found if memory is not None]


def blocks_of(system: LindbladSystem, split: bool = True) -> list[Block]:
    """The system's independent blocks, or without ``split`` the whole system as one block."""
    # Whatever evolves a system, by a primitive, a synthesis or a pass, first asks for its blocks.
    OperatorFunction.begin_run()
    return system._blocks if split else [system._whole]


def _must_cut_dips(block: Block) -> bool:
    """Whether a block's rates dip below 0 between samples, but it is too large for signed terms."""
    return block.may_dip and block.num_levels > limits.GENERAL_LEVELS and not block.paulis


def _by_parameter(values: Mapping[Any, Any], parameters: Sequence[Parameter]) -> dict[Any, Any]:
    """The mapping with names and vectors replaced by their parameters."""
    found: dict[Any, Any] = {}
    for key, value in values.items():
        if isinstance(key, ParameterVector):
            items = list(value) if isinstance(value, ParameterVector) else np.ravel(value).tolist()
            if len(items) != len(key):
                raise InputError(
                    f"{key.name} has {len(key)} parameter(s), but is given {len(items)} value(s)."
                )
            found.update(zip(key, items))
        elif isinstance(key, str):
            named = [parameter for parameter in parameters if parameter.name == key]
            if len(named) > 1:
                raise InputError(f"Several parameters are named {key}. Use the objects as keys.")
            found[named[0] if named else key] = value
        else:
            found[key] = value
    return found


def _as_qiskit_sorts(parameter: Parameter) -> tuple[str, int]:
    """The key by which a ``QuantumCircuit`` orders its parameters."""
    vector = getattr(parameter, "vector", None)
    return (parameter.name, -1) if vector is None else (vector.name, parameter.index)


def _export(operator: Form) -> np.ndarray | SparsePauliOp:
    """A copy of an operator in a type that users know."""
    if isinstance(operator, PauliSum):
        return operator.pauli_op()
    limits.check_table(operator.dim**2, "The dense matrix", "Keep your own sparse copy.")
    return operator.dense()


def _export_factor(coefficient: Coefficient) -> Any:
    value = coefficient.value
    return value.real if isinstance(value, complex) and not value.imag else value


def _export_sum(terms: DrivenOperator) -> list[list[Any]]:
    return [[_export(form), _export_factor(coefficient)] for form, coefficient in terms]
