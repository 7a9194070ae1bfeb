"""The route for jumps that are Pauli strings, under Hamiltonian terms that commute with all.

The circuits are rotations and Pauli gates at any size, and only their weights depend on time.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np
from qiskit.quantum_info import Pauli

from ...channels.driven.scan import integrals, over
from ...channels.pauli import flip_probabilities
from ...circuit.decompositions.fractional import fold_rzz
from ...circuit.sketch import Op, Sketch
from ...exceptions import KrausSeriesError
from ...model.blocks import Block, pauli_terms
from ...model.forms import PauliString, letters_of, support
from ..factors import Dilated, Expansion, Factor, PauliNoise, Terms
from ..noise_estimate import local_exposure, partners_of, routing_factor
from ..request import Request
from .route import Estimate, Route

_TO_Z = {"X": ["h"], "Y": ["sx"], "Z": []}
_FROM_Z = {"X": ["h"], "Y": ["sxdg"], "Z": []}


def _fits(block: Block, request: Request) -> bool:
    if block.paulis is None or (request.options.order is not None and not block.is_plain):
        return False
    return not block.paulis.hamiltonian or request.longest != np.inf


def _is_cheap(block: Block, request: Request) -> bool:
    """Return whether one rotation for each term costs no more than a generic diagonal."""
    return _fits(block, request) and _gates(block, request) <= 2**block.num_qubits


def _gates(block: Block, request: Request) -> int:
    assert block.paulis is not None
    return rotation_gates(block.paulis.hamiltonian, request)


def rotation_gates(strings: Iterable[PauliString], request: Request) -> int:
    """Return the two-qubit gates of a rotation about each string, counted on their templates."""
    lengths = Counter((x | z).bit_count() for x, z in strings)
    return sum(
        count * rotation_sketch("Z" * length, np.ones(1), request).cost
        for length, count in lengths.items()
    )


def _estimate(block: Block, request: Request) -> Estimate:
    assert block.paulis is not None
    gates, size = _gates(block, request), block.num_qubits
    routing = routing_factor(partners_of(map(support, block.paulis.hamiltonian)), request)
    exposure = local_exposure(routing * gates, size)
    return Estimate(gates=gates, numbers=16 * size, exposure=exposure)


def _expand(block: Block, request: Request) -> Expansion:
    """Return the Hamiltonian's rotations, which commute with everything, and then the noise."""
    paulis, estimates = block.paulis, {}
    assert paulis is not None
    if block.drive is None:
        phases = {string: energy * request.times for string, energy in paulis.hamiltonian.items()}
        exposures = over(paulis.rates, request.times)
    else:
        own, exposures, estimate = integrals(block.drive, request.at)
        estimates = {"integration_error": estimate} if block.drive.functions else {}
        phases = defaultdict(lambda: np.zeros(len(request.at)))
        for (form, _), integral in zip(block.drive.hamiltonian, own):
            for string, value in (pauli_terms(form) or {}).items():
                phases[string] = phases[string] + (value * integral).real
    factors: list[Factor] = [
        rotation(block, s, phase, request) for s, phase in phases.items() if any(s)
    ]
    acting = [number for number, string in enumerate(paulis.jumps) if any(string)]
    factors += noise(block, {n: paulis.jumps[n] for n in acting}, exposures, request)
    error = np.zeros(len(request.at))
    if request.options.order is not None and acting:
        error = np.abs(1 - factors[-1].terms(range(block.num_qubits))[1].sum(axis=0))
    return Expansion(factors, error, estimates=estimates)


def noise(
    block: Block, strings: dict[int, PauliString], exposures: np.ndarray, request: Request
) -> list[Factor]:
    """Return the factors of some Pauli jumps, which are keyed by their row of ``exposures``.

    ``exposures[jump, point]`` is the time integral of a jump's rate.
    """
    exposures = exposures[list(strings)]
    if exposures.min(initial=0) < 0 and (
        request.options.weight_one or request.options.order is not None
    ):
        raise KrausSeriesError(
            'A negative time or rate needs all terms, with signed weights. Use dilation="sz-nagy" '
            "and no order."
        )
    if request.options.weight_one:
        request.require(len(strings))
        return [
            _controlled_flip(block, *pair)
            for pair in zip(strings.values(), flip_probabilities(exposures))
        ]
    if not strings:
        return []
    return [PauliNoise(block.qubits, tuple(strings.values()), exposures, request.options.order)]


def _single_term(
    block: Block,
    letters: dict[int, str],
    sketch: Sketch,
    mixtures: list[list[complex]],
    spreads: bool,
) -> Terms:
    """Return a factor of one circuit, with a Kraus operator a·I + b·P for each (a, b) given."""
    term = Dilated(sketch.template(), sketch.angles(), np.ones(sketch.num_rows), sketch.error)
    operators = partial(_mixed, "".join(letters.values())[::-1], mixtures)
    return Terms(tuple(block.qubits[qubit] for qubit in letters), [term], operators, spreads)


def rotation(block: Block, string: PauliString, phases: np.ndarray, request: Request) -> Terms:
    """Return the factor exp(-i·phase·P) for the string P, with one phase for each point."""
    letters = letters_of(string)
    sketch = rotation_sketch("".join(letters.values()), phases, request)
    return _single_term(
        block, letters, sketch, [[np.cos(phases[0]), -1j * np.sin(phases[0])]], True
    )


def rotation_sketch(letters: str, phases: np.ndarray, request: Request) -> Sketch:
    """Return the gates of exp(-i·phase·P), for the string P whose letter k is on qubit k."""
    wires = list(enumerate(letters))
    last = len(wires) - 1
    ends_in_rzz = last > 0 and request.target.takes_rzz
    ladder = [Op("cx", pair) for pair in pairwise(range(last if ends_in_rzz else last + 1))]
    sketch = Sketch(len(wires), len(phases))
    sketch.extend([Op(name, (q,)) for q, letter in wires for name in _TO_Z[letter]] + ladder)
    if ends_in_rzz:
        _add_rzz(sketch, (last - 1, last), 2 * phases, request.reusable)
    else:
        sketch.rotate("rz", [last], 2 * phases)
    sketch.extend(
        ladder[::-1] + [Op(name, (q,)) for q, letter in wires for name in _FROM_Z[letter]]
    )
    return sketch


def _add_rzz(sketch: Sketch, pair: tuple[int, int], angles: np.ndarray, reusable: bool) -> None:
    """Add an ``rzz`` whose angle is folded into a device's range by one-qubit gates.

    Those gates are fixed where all the rows need the same, unless the template must be reusable.
    """
    folded = fold_rzz(angles)
    # A rotation by 0 is the same with either sign.
    signs = folded.is_negated[folded.angles > 0]

    def flip() -> None:
        if reusable or len(set(signs)) > 1:
            sketch.rotate("rx", pair[:1], np.pi * folded.is_negated)
        elif signs.any():
            sketch.add("x", pair[0])

    flip()
    sketch.rotate("rzz", pair, folded.angles)
    flip()
    if reusable or folded.is_odd.any():
        for qubit in pair:
            sketch.rotate("rz", [qubit], np.pi * folded.is_odd)


def _controlled_flip(block: Block, string: PauliString, flips: np.ndarray) -> Terms:
    """Return a factor in which an ancilla applies the string with the probability ``flips``."""
    letters = letters_of(string)
    ancilla = len(letters)
    sketch = Sketch(ancilla, len(flips))
    sketch.rotate("ry", [ancilla], 2 * np.arcsin(np.sqrt(flips)))
    for qubit, letter in enumerate(letters.values()):
        sketch.add("c" + letter.lower(), ancilla, qubit)
    return _single_term(
        block, letters, sketch, [[np.sqrt(1 - flips[0]), 0], [0, np.sqrt(flips[0])]], False
    )


def _mixed(label: str, mixtures: list[list[complex]]) -> tuple[np.ndarray, np.ndarray]:
    """Return the Kraus operators a·I + b·P for each pair (a, b), and their signs."""
    matrix = Pauli(label).to_matrix()
    return np.array([a * np.eye(len(matrix)) + b * matrix for a, b in mixtures]), np.ones(
        len(mixtures)
    )


PAULI = Route(
    "pauli",
    "the jumps are Pauli strings, so only the weights depend on time",
    _fits,
    _estimate,
    _expand,
    runs_backward=True,
)
CHEAP_PAULI = replace(PAULI, fits=_is_cheap)
