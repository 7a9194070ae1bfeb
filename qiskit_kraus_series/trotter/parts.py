"""The synthesis of a part: its circuit together with its cost, by the cheapest method that fits.

A part is the sum of a block's local terms on a few qubits. Its circuit applies its exact channel
over a span of time, as one term of weight 1 whose ancillas are traced out. The cost by which layers
are ordered and numbers of steps are chosen is counted on such a circuit, never by a formula.

To add a method, write its two functions in a file of their own and list them in ``_METHODS``. On a
noisy device, ``fitted_parts`` then tries to beat the cheapest of those with a fitted circuit.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Set
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from .. import limits
from ..circuit.sketch import Template
from ..device.target.description import TargetDescription
from ..model.blocks import Block
from ..model.forms import PauliSum
from ..model.varying.points import Points
from ..synthesis.factors import Expansion, two_qubit_gates
from ..synthesis.lowering import lowering_for
from ..synthesis.request import Options, Request
from ..synthesis.routes.general import GENERAL
from ..synthesis.routes.pauli import PAULI
from ..synthesis.routes.shift import SHIFT
from .collective_jumps import CollectivePart
from .collisions import CollisionGenerator, expand_collisions
from .framed_circuits import expand_in_frame, expand_pump, fits_frame, fits_pump
from .framed_parts import wide_core
from .generators import Generator
from .layers import content_of, layers_of, shape_of
from .rotations import expand_commuting_term, is_commuting_term

_TRIAL_PHASE = 0.4
"""The duration of a trial circuit, times the part's largest coefficient or rate.

Any generic value of order 1 would do. Near 0 or after a long time, weak Kraus operators drop out.
"""


class Piece(NamedTuple):
    """A template on some qubits, with its ``angles[point, angle]``."""

    qubits: tuple[int, ...]
    template: Template
    angles: np.ndarray


@dataclass(frozen=True, eq=False)
class PartCircuit:
    """The channel of a part at some points, on the part's own qubits 0, 1, and so on.

    Attributes:
        pieces: The templates in circuit order. Each finds its ancillas in |0⟩.
        error: For each point, a bound on the error from what was left out.
        integration_error: The estimated error of integrating a drive.
    """

    pieces: list[Piece]
    error: np.ndarray
    integration_error: float

    @cached_property
    def two_qubit_gates(self) -> int:
        """The number of two-qubit gates before routing."""
        return sum(two_qubit_gates(piece.template.ops) for piece in self.pieces)

    @cached_property
    def ancillas(self) -> int:
        """The number of ancillas, which the pieces share."""
        return max((piece.template.num_ancillas for piece in self.pieces), default=0)

    def at(self, rows: np.ndarray) -> PartCircuit:
        """Return the circuit at the points with these indices only."""
        pieces = [piece._replace(angles=piece.angles[rows]) for piece in self.pieces]
        return PartCircuit(pieces, self.error[rows], self.integration_error)


class PartMethod(NamedTuple):
    """A way to synthesize a part.

    Attributes:
        fits: Whether the method is right for a part, at all times and parameter values.
        expand: The part's channel at the request's points, as factors of one term each.
    """

    fits: Callable[[Block, Request], bool]
    expand: Callable[[Block, Request], Expansion]


def _is_worth_dense(part: Block, request: Request) -> bool:
    """A dense dilation is slow to synthesize, and far dearer than one that uses structure."""
    structured = (PAULI.fits, SHIFT.fits, fits_frame)
    return not part.jumps or not any(fits(part, request) for fits in structured)


_COMMUTING_TERM = PartMethod(is_commuting_term, expand_commuting_term)
_PAULI = PartMethod(PAULI.fits, PAULI.expand)
_IN_FRAME, _PUMP = PartMethod(fits_frame, expand_in_frame), PartMethod(fits_pump, expand_pump)
_METHODS = (
    _COMMUTING_TERM,
    _PAULI,
    PartMethod(SHIFT.fits, SHIFT.expand),
    PartMethod(_is_worth_dense, GENERAL.expand),
    _PUMP,
    _IN_FRAME,
)
"""The methods that give gates. Of those that cost the same, the first wins."""
COLLISIONS = PartMethod(lambda part, request: isinstance(part, CollectivePart), expand_collisions)
"""The method for collective jumps. It is right only to first order, so exact ones go before it."""


class Parts:
    """The parts of one block in their layers, and their circuits for one target.

    Equal parts are synthesized once. The methods are compared once for all the parts that hold the
    same Pauli strings, so that a disordered chain takes no more trials than a uniform one.
    """

    def __init__(self, block: Block, target: TargetDescription) -> None:
        self.layers, self.target = layers_of(block), target
        self._request = Request(options=Options(weight_one=True), target=target)
        by_content: dict[Hashable, Block] = {}
        self.first_equal = {
            part: by_content.setdefault(content_of(part), part)
            for layer in self.layers
            for part in layer
        }
        """For each part, the first that does the same to its own qubits."""
        self.generator_types: Mapping[Block, type[Generator]] = {
            part: CollisionGenerator
            for part in self.first_equal
            if COLLISIONS.fits(part, self._request)
        }
        """For each part whose circuit is right only to first order, what gives its channels."""
        self.bonds: Set[tuple[int, ...]] = frozenset()
        """The pairs of qubits that have an ancilla of their own between them."""
        self._by_strings: dict[Hashable, tuple[PartMethod, PartCircuit]] = {}
        self._by_part: dict[Block, tuple[PartMethod, PartCircuit]] = {}

    def trial(self, part: Block) -> PartCircuit:
        """Return the part's circuit for a generic duration, which shows what the part costs."""
        return self._cheapest(part)[1]

    def synthesize(self, part: Block, points: Points, request: Request) -> PartCircuit:
        """Return the part's circuit at these points, within the request's tolerance."""
        options = replace(request.options, weight_one=True, max_ancillas=None)
        reading = replace(request.reading, in_z=False)
        own = Request(options=options, target=request.target, reading=reading, points=points)
        return _circuit(self._cheapest(part)[0], part, own)

    def _cheapest(self, part: Block) -> tuple[PartMethod, PartCircuit]:
        part = self.first_equal[part]
        if part not in self._by_part:
            methods = self._fitting(part)
            key = part.num_qubits, strings_of(part), shape_of(part), methods
            if key not in self._by_strings:
                self._by_strings[key] = self._compare(part, methods)
            self._by_part[part] = self._by_strings[key]
        return self._by_part[part]

    def _fitting(self, part: Block) -> tuple[PartMethod, ...]:
        if COLLISIONS.fits(part, self._request):
            return (COLLISIONS,)
        lowering = lowering_for(self._request.target)
        if part.jumps and wide_core(part):
            # No method may write the part as a matrix.
            methods = (_IN_FRAME,) if lowering.joins_parts else (_PAULI, _PUMP, _IN_FRAME)
            return tuple(method for method in methods if method.fits(part, self._request))
        if lowering.joins_parts and part.num_qubits <= limits.STEP_QUBITS:
            return (PartMethod(GENERAL.fits, lowering.part),)
        if part.num_qubits > 2 and is_commuting_term(part, self._request):
            # The other methods count their gates without the swaps that they would need.
            return (_COMMUTING_TERM,)
        return tuple(method for method in _METHODS if method.fits(part, self._request))

    def _compare(
        self, part: Block, methods: tuple[PartMethod, ...]
    ) -> tuple[PartMethod, PartCircuit]:
        """Return the method with the fewest gates, and then ancillas, and its trial circuit."""
        constant, point = trial_instance(part)
        request = Request(options=self._request.options, target=self._request.target, points=point)
        trials = [(method, _circuit(method, constant, request)) for method in methods]
        return min(trials, key=lambda trial: (trial[1].two_qubit_gates, trial[1].ancillas))


@lru_cache(maxsize=16)
def parts_of(block: Block, target: TargetDescription) -> Parts:
    """Return the block's parts, which are kept for the latest few blocks and targets."""
    return Parts(block, target)


def own_ancillas(parts: Parts, request: Request) -> list[tuple[int, ...]]:
    """Return the bonds that get an ancilla of their own: all that want one, if there is room."""
    return sorted(parts.bonds) if len(parts.bonds) <= request.max_ancillas else []


def strings_of(part: Block) -> Hashable:
    """Return a key that is equal for parts whose operators hold the same Pauli strings."""
    operators = (part.hamiltonian, *part.jumps)
    return tuple(frozenset(op.terms) for op in operators if isinstance(op, PauliSum))


def trial_instance(part: Block) -> tuple[Block, Points]:
    """Return a constant part of the same structure, and a generic duration for it."""
    # Without its drive, a part holds its operators at generic coefficients.
    constant = replace(part, drive=None, rates=np.abs(part.rates))
    rates = [rate * jump.size**2 for rate, jump in zip(constant.rates, constant.jumps)]
    return constant, Points.after(_TRIAL_PHASE / (max([constant.hamiltonian.size, *rates]) or 1.0))


def _circuit(method: PartMethod, part: Block, request: Request) -> PartCircuit:
    expansion = method.expand(replace(part, qubits=tuple(range(part.num_qubits))), request).built
    pieces = [Piece(factor.qubits, *factor.circuit(0, False)) for factor in expansion.factors]
    return PartCircuit(pieces, expansion.error, expansion.estimates.get("integration_error", 0.0))
