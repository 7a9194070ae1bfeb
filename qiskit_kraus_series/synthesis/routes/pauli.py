"""Blocks whose jumps are Pauli strings."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np
from qiskit.quantum_info import Pauli

from ...circuit.sketch import Op, Sketch
from ...exceptions import KrausSeriesError
from ...series.pauli import flip_probabilities
from ...systems.blocks import Block
from ...systems.forms import PauliString, letters_of
from ..factors import Dilated, Expansion, Factor, PauliNoise, Terms
from ..goal import Goal, Route

_TO_Z = {"X": ["h"], "Y": ["sx"], "Z": []}
_FROM_Z = {"X": ["h"], "Y": ["sxdg"], "Z": []}


def _fits(block: Block, goal: Goal) -> bool:
    return block.paulis is not None


def _is_cheap(block: Block, goal: Goal) -> bool:
    """Whether one rotation per Hamiltonian term costs no more than a generic diagonal."""
    if block.paulis is None:
        return False
    return (
        sum(2 * (x | z).bit_count() - 2 for x, z in block.paulis.hamiltonian) <= 2**block.num_qubits
    )


def _expand(block: Block, goal: Goal) -> Expansion:
    """The Hamiltonian's rotations, which commute with everything, and then the noise."""
    times, order, stinespring = goal.times, goal.order, goal.stinespring
    paulis = block.paulis
    assert paulis is not None
    if times.min() < 0 and (stinespring or order is not None):
        raise KrausSeriesError(
            'A negative time needs all terms, with signed weights. Use dilation="sz-nagy" and '
            "no order."
        )
    factors: list[Factor] = [
        _rotation(block, string, energy * times) for string, energy in paulis.hamiltonian.items()
    ]
    error = np.zeros(len(times))
    acting = [number for number, string in enumerate(paulis.jumps) if any(string)]
    strings, rates = tuple(paulis.jumps[number] for number in acting), paulis.rates[acting]
    if stinespring:
        goal.require(len(strings))
        factors += [_coin(block, *pair) for pair in zip(strings, flip_probabilities(rates, times))]
    elif strings:
        noise = PauliNoise(block.qubits, strings, rates, times, order)
        factors.append(noise)
        if order is not None:
            error = np.abs(1 - noise.terms(range(block.num_qubits))[1].sum(axis=0))
    return Expansion(factors, error)


def _single(
    block: Block,
    letters: dict[int, str],
    sketch: Sketch,
    mixtures: list[list[complex]],
    spreads: bool,
) -> Terms:
    """A factor with one circuit, whose Kraus operators are a·I + b·P for each (a, b) given."""
    term = Dilated(sketch.template(), sketch.angles(), np.ones(sketch.num_rows), sketch.error)
    operators = partial(_mixed, "".join(letters.values())[::-1], mixtures)
    return Terms(tuple(block.qubits[qubit] for qubit in letters), [term], operators, spreads)


def _rotation(block: Block, string: PauliString, phases: np.ndarray) -> Terms:
    letters = letters_of(string)
    wires = list(enumerate(letters.values()))
    ladder = [Op("cx", pair) for pair in pairwise(range(len(wires)))]
    sketch = Sketch(len(wires), len(phases))
    sketch.extend([Op(name, (q,)) for q, letter in wires for name in _TO_Z[letter]] + ladder)
    sketch.rotate("rz", [len(wires) - 1], 2 * phases)
    sketch.extend(
        ladder[::-1] + [Op(name, (q,)) for q, letter in wires for name in _FROM_Z[letter]]
    )
    return _single(block, letters, sketch, [[np.cos(phases[0]), -1j * np.sin(phases[0])]], True)


def _coin(block: Block, string: PauliString, flips: np.ndarray) -> Terms:
    """An ancilla that applies the string with the given probability."""
    letters = letters_of(string)
    ancilla = len(letters)
    sketch = Sketch(ancilla, len(flips))
    sketch.rotate("ry", [ancilla], 2 * np.arcsin(np.sqrt(flips)))
    for qubit, letter in enumerate(letters.values()):
        sketch.add("c" + letter.lower(), ancilla, qubit)
    return _single(
        block, letters, sketch, [[np.sqrt(1 - flips[0]), 0], [0, np.sqrt(flips[0])]], False
    )


def _mixed(label: str, mixtures: list[list[complex]]) -> tuple[np.ndarray, np.ndarray]:
    matrix = Pauli(label).to_matrix()
    return np.array([a * np.eye(len(matrix)) + b * matrix for a, b in mixtures]), np.ones(
        len(mixtures)
    )


PAULI = Route(
    "pauli",
    "the jumps are Pauli strings, so only the weights depend on time",
    "",
    _fits,
    _expand,
    lambda block: 16 * block.num_qubits,
)
CHEAP_PAULI = replace(PAULI, fits=_is_cheap)
