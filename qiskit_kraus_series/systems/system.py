"""The system whose Lindblad equation is simulated."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from pkgutil import resolve_name
from typing import Any

import numpy as np
from qiskit.quantum_info import PauliLindbladMap, SparseObservable, SparsePauliOp

from .. import limits
from ..exceptions import InputError, KrausSeriesError
from .analysis import SystemAnalysis
from .blocks import Block
from .forms import Entries, Form, PauliSum, as_entries
from .numbers import EPS, read_count, read_real, read_reals
from .observables import check_matrix_size, read_measured
from .padding import pad, total_qubits
from .reading import Reading, as_operator_list, read_operator, read_pauli_sum
from .structure.splitting import split_matrices, split_paulis

_CACHES = ("_acting", "_blocks", "_whole", "_content", "_hash")


class LindbladSystem:
    r"""An immutable, time-independent Lindblad equation.

    .. math::

        \dot\rho = -\frac{i}{\hbar}[H, \rho] + \sum_n \gamma_n
        \left(L_n \rho L_n^\dagger - \tfrac12 \{L_n^\dagger L_n, \rho\}\right)

    An operator is an array, nested list, SciPy sparse matrix, ``Operator``, ``Pauli``, label,
    ``SparsePauliOp``, ``SparseObservable`` or QuTiP ``Qobj``. A matrix index is a Qiskit basis
    index. Operators in Pauli form are never made dense as a whole.

    Args:
        hamiltonian: :math:`H`, or ``None``.
        jump_operators: The :math:`L_n`, or one operator alone.
        rates: The :math:`\gamma_n`, or one rate for all. By default 1.
        dims: Levels of each subsystem, most significant first; read from a ``Qobj`` if absent.
            Each subsystem is padded to its own qubits.
        hbar: :math:`\hbar` in the units of the Hamiltonian and of time.
    """

    _dims: tuple[int, ...]
    _hamiltonian: Form
    _jumps: tuple[Form, ...]
    _rates: tuple[float, ...]
    _hbar: float
    _eps: float
    _restricted: tuple[Block, ...] | None = None

    def __init__(
        self,
        hamiltonian: Any,
        jump_operators: Any = (),
        rates: Any = None,
        *,
        dims: Sequence[int] | None = None,
        hbar: float = 1.0,
    ) -> None:
        hbar = read_real(hbar, "hbar")
        if hbar == 0:
            raise InputError("hbar must be positive, not 0.")
        named = [] if hamiltonian is None else [("hamiltonian", hamiltonian)]
        named += [
            (f"jump_operators[{n}]", op) for n, op in enumerate(as_operator_list(jump_operators))
        ]
        readings = {name: read_operator(value, name) for name, value in named}
        levels = _read_dims(dims, readings)
        eps = max((reading.eps for reading in readings.values()), default=EPS)
        forms = {name: reading.form for name, reading in readings.items()}
        zero: Form = PauliSum(total_qubits(levels), {})
        if any(isinstance(form, Entries) for form in forms.values()) or not _all_qubits(levels):
            forms = {name: as_entries(form) for name, form in forms.items()}
            zero = Entries.of(math.prod(levels))
        energy = _hermitian(forms.pop("hamiltonian", zero), eps)
        jumps = tuple(forms.values())
        gammas = _read_rates(rates, len(jumps))
        sizes = [rate * jump.size * jump.size for rate, jump in zip(gammas, jumps)]
        if not all(size < 1e150 for size in [energy.size / hbar, *sizes]):
            raise InputError("hamiltonian/hbar or a rate exceeds 1e150. Choose other units.")
        vars(self).update(
            _dims=levels, _hamiltonian=energy, _jumps=jumps, _rates=gammas, _hbar=hbar, _eps=eps
        )

    @classmethod
    def from_pauli_lindblad_map(cls, m: PauliLindbladMap) -> LindbladSystem:
        """The Pauli channel that equals the map at time 1, and its inverse at time -1."""
        if not isinstance(m, PauliLindbladMap):
            raise InputError(f"m must be a PauliLindbladMap, not {type(m).__name__}.")
        terms = m.to_sparse_list()
        jumps = [
            SparseObservable.from_sparse_list([(letters, qubits, 1.0)], m.num_qubits)
            for letters, qubits, _ in terms
        ]
        return cls(None, jumps, [rate for _, _, rate in terms], dims=(2,) * m.num_qubits)

    @property
    def dims(self) -> tuple[int, ...]:
        """Levels of each subsystem, most significant first."""
        return self._dims

    @property
    def num_qubits(self) -> int:
        """Qubits that hold the system, without ancillas."""
        return total_qubits(self._dims)

    @property
    def hbar(self) -> float:
        """The reduced Planck constant in the system's units."""
        return self._hbar

    @property
    def rates(self) -> tuple[float, ...]:
        """The rate of each jump operator."""
        return self._rates

    @property
    def hamiltonian(self) -> np.ndarray | SparsePauliOp:
        """A copy of the Hamiltonian: in Pauli form if all input was, else an unpadded matrix."""
        return _export(self._hamiltonian)

    @property
    def jump_operators(self) -> tuple[np.ndarray | SparsePauliOp, ...]:
        """Copies of the jump operators, in the same form as :attr:`hamiltonian`."""
        return tuple(map(_export, self._jumps))

    def observable(self, op: Any) -> SparsePauliOp:
        """An operator on the system's levels as a ``SparsePauliOp`` on its qubits."""
        operator = read_measured(op, self._dims, "op")
        if isinstance(operator, Entries):
            return check_matrix_size(operator, "op").pauli_op()
        return read_pauli_sum(op, "op").pauli_op()

    def analyze(self, time: float | None = None) -> SystemAnalysis:
        """Report which relations hold, their constants, and the method that ``"auto"`` picks.

        Args:
            time: The longest time of interest. Without it a relation must hold to rounding;
                with it, a miss that cannot reach the default tolerance by then is accepted.
        """
        longest = None if time is None else abs(read_real(time, "time", signed=True))
        # The routes are built on systems, so they are looked up here and not imported.
        analyze = resolve_name("qiskit_kraus_series.synthesis.routes:analyze")
        return analyze(self._blocks, self._hbar, longest)

    @cached_property
    def _acting(self) -> tuple[Form, tuple[Any, ...], np.ndarray]:
        """H/ħ, and the jumps that have any effect with their rates."""
        kept = [n for n, jump in enumerate(self._jumps) if self._rates[n] * jump.size**2 > 0]
        jumps = tuple(self._jumps[n] for n in kept)
        return self._hamiltonian.scaled(1 / self._hbar), jumps, np.array(self._rates)[kept]

    @cached_property
    def _blocks(self) -> list[Block]:
        if self._restricted is not None:
            return list(self._restricted)
        hamiltonian, jumps, rates = self._acting
        if isinstance(hamiltonian, PauliSum):
            return split_paulis(hamiltonian, jumps, rates)
        return split_matrices(hamiltonian, jumps, rates, self._dims, self._eps)

    @cached_property
    def _whole(self) -> Block:
        hamiltonian, jumps, rates = self._acting
        if isinstance(hamiltonian, Entries):
            hamiltonian = pad(hamiltonian, self._dims)
            jumps = tuple(pad(jump, self._dims) for jump in jumps)
        return Block(tuple(range(self.num_qubits)), hamiltonian, jumps, rates, self._eps)

    @cached_property
    def _content(self) -> tuple[Any, ...]:
        operators = tuple(op.content() for op in (self._hamiltonian, *self._jumps))
        return self._dims, self._rates, self._hbar, self._eps, operators, self._restricted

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
        return (
            f"<LindbladSystem on {self.num_qubits} qubit(s), {len(self._jumps)} jump operator(s)>"
        )


def read_system(system: Any) -> LindbladSystem:
    if not isinstance(system, LindbladSystem):
        raise InputError(f"system must be a LindbladSystem, not {type(system).__name__}.")
    return system


def system_of(blocks: Sequence[Block], num_qubits: int) -> LindbladSystem:
    """A system for internal use, that is known only by its blocks."""
    system = LindbladSystem(None, dims=(2,) * num_qubits)
    vars(system).update(_restricted=tuple(blocks))
    return system


def blocks_of(system: LindbladSystem, split: bool = True) -> list[Block]:
    """The independent blocks, or the whole system as one block."""
    return system._blocks if split else [system._whole]


def _all_qubits(dims: tuple[int, ...]) -> bool:
    return all(dim.bit_count() == 1 for dim in dims)


def _read_dims(dims: Any, readings: dict[str, Reading]) -> tuple[int, ...]:
    first_name, first = next(iter(readings.items()), ("", None))
    for name, reading in readings.items():
        if first is not None and reading.dim != first.dim:
            pair = sorted((reading.dim, first.dim))
            hint = " A superoperator cannot be a jump operator." * (pair[1] == pair[0] ** 2)
            raise InputError(
                f"{name} is {reading.describe()}, but {first_name} is {first.describe()}.{hint}"
            )
    if dims is not None:
        levels = tuple(read_count(dim, "dims", 1) for dim in np.ravel(dims).tolist())
    elif first is None:
        raise InputError("Give a hamiltonian, jump_operators or dims: the size is unknown.")
    else:
        stated = {name: reading.dims for name, reading in readings.items() if reading.dims}
        if len(set(stated.values())) > 1:
            raise InputError(f"The operators disagree on their tensor dims: {stated}. Pass dims.")
        default = (2,) * first.form.num_qubits if isinstance(first.form, PauliSum) else (first.dim,)
        levels = next(iter(stated.values()), default)
    if math.prod(levels) < 2:
        raise InputError(f"dims must describe at least two levels, not {levels}.")
    if first is not None and math.prod(levels) != first.dim:
        raise InputError(f"dims is {levels}, but {first_name} is {first.describe()}.")
    if not _all_qubits(levels) and math.prod(levels) > 2**limits.MATRIX_QUBITS:
        raise KrausSeriesError(f"dims exceeds the limit of {2**limits.MATRIX_QUBITS} levels.")
    return levels


def _read_rates(rates: Any, count: int) -> tuple[float, ...]:
    values = read_reals(1.0 if rates is None else rates, "rates")
    if values.ndim and values.shape != (count,):
        raise InputError(f"rates has shape {values.shape}, but there are {count} jump_operators.")
    return tuple(np.broadcast_to(values, count).tolist())


def _hermitian(hamiltonian: Form, eps: float) -> Form:
    """The Hamiltonian with rounding removed from its anti-Hermitian part."""
    if isinstance(hamiltonian, PauliSum):
        terms, mixing = hamiltonian.terms, 0.0
        miss = max((abs(value.imag) for value in terms.values()), default=0.0)
        real = {string: complex(value.real) for string, value in terms.items() if value.real}
        result: Form = PauliSum(hamiltonian.num_qubits, real)
    else:
        adjoint = hamiltonian.adjoint()
        miss = hamiltonian.plus(adjoint.scaled(-1)).size / 2
        result = hamiltonian.plus(adjoint).scaled(0.5)
        # Single precision excuses only what a change of basis leaves, and that mixes the levels.
        mixing = np.abs(hamiltonian.values[hamiltonian.rows != hamiltonian.cols]).max(initial=0)
    if miss > max(1e3 * EPS * hamiltonian.size, min(8 * eps * hamiltonian.size, mixing / 1e3)):
        raise InputError(
            "hamiltonian is not Hermitian: its anti-Hermitian part is "
            f"{miss / hamiltonian.size:.2g} of its largest entry. Give loss as jump_operators."
        )
    return result


def _export(operator: Form) -> np.ndarray | SparsePauliOp:
    if isinstance(operator, PauliSum):
        return operator.pauli_op()
    limits.check_table(operator.dim**2, "The dense matrix", "Keep your own sparse copy.")
    return operator.dense()
