"""The route for Ising models on any graph, with loss, gain and dephasing on each site.

The evolution is exactly that under H, followed in any order by one small channel for each site,
which only turns the phases of the site's neighbors. So the depth does not grow with time.

With shots, the times of the jumps are sampled: the weight is 1 and nothing is post-selected. Gain
takes a second ancilla, and with both loss and gain the gates double. A run without shots uses each
channel's own Kraus operators.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ... import limits
from ...channels.driven.scan import runs
from ...channels.stars import Star, histories, paired, star_operators
from ...channels.truncation import dropped_probability, prune
from ...circuit.sketch import Op, Template
from ...model.blocks import Block, constant_block
from ...model.forms import PauliString, bits_of, support
from ...model.terms import colors
from ..dilation import dilation_of
from ..factors import Expansion, Factor, Mixture, two_qubit_gates
from ..lowering import lowering_for
from ..noise_estimate import local_exposure, partners_of, routing_factor, with_ancillas
from ..request import Request
from .pauli import noise, rotation, rotation_gates
from .route import Estimate, Route


class _IsingModel(NamedTuple):
    """The coefficient of each string of Z, and ``rates[kind, site]``.

    The kinds are gain, loss and dephasing, in that order.
    """

    energies: dict[PauliString, float]
    rates: np.ndarray


@lru_cache(maxsize=16)
def _model(block: Block) -> _IsingModel | None:
    """Return the block as an Ising model, or ``None`` if it is not one."""
    local = block.in_pauli_form
    if local is None or any(x or z.bit_count() > 2 for x, z in local.hamiltonian.terms):
        return None
    energies = defaultdict(
        float, {s: value.real for s, value in local.hamiltonian.terms.items() if any(s)}
    )
    # By site, Σ γ L_ab L*_cd on the entries (00, 01, 10, 11).
    products = np.zeros((block.num_qubits, 4, 4), dtype=complex)
    for jump, rate in zip(local.jumps, local.rates):
        if jump.support.bit_count() != 1:
            return None
        entries = jump.on({(site := next(bits_of(jump.support))): 0}).entries().dense().ravel()
        products[site] += rate * np.outer(entries, entries.conj())
        if block.drive and np.count_nonzero([entries[0] or entries[3], *entries[1:3]]) > 1:
            return None
    mixing = np.abs(products[:, [0, 0, 1, 1, 2], [1, 2, 2, 3, 3]]).max(axis=1)
    if (mixing > 1e-14 * np.abs(products).max(axis=(1, 2))).any():
        return None
    for site in np.flatnonzero(products[:, 0, 3].imag).tolist():
        energies[0, 1 << site] -= products[site, 0, 3].imag / 2
    dephasing = (products[:, 0, 0] + products[:, 3, 3] - 2 * products[:, 0, 3]).real / 4
    return _IsingModel(
        dict(energies),
        np.array([products[:, 2, 2].real, products[:, 1, 1].real, dephasing.clip(0)]),
    )


def _neighbors(model: _IsingModel) -> dict[int, list[int]]:
    """Return the neighbors of each site that has loss or gain."""
    found: dict[int, list[int]] = {
        site: [] for site in np.flatnonzero(model.rates[:2].any(axis=0)).tolist()
    }
    for pair in map(support, model.energies):
        for site, other in (pair, pair[::-1]) if len(pair) == 2 else ():
            found.get(site, []).append(other)
    return found


def _samples_jumps(model: _IsingModel, request: Request) -> bool:
    """Return whether the times of the jumps are sampled, in place of exact Kraus operators."""
    if not request.reading.precision or request.options.weight_one:
        return False
    return lowering_for(request.target).counts_gates or not _is_sparse(model)


def _most_neighbors(model: _IsingModel) -> int:
    return max(map(len, _neighbors(model).values()), default=0)


def _is_sparse(model: _IsingModel) -> bool:
    """Return whether each site has few enough neighbors for exact Kraus operators."""
    return _most_neighbors(model) <= limits.STAR_PARTNERS


def _model_for(block: Block, request: Request) -> _IsingModel | None:
    """Return the block's Ising model, if the request allows this route."""
    constant = block.is_plain or (
        block.drive is not None and not block.drive.functions and not block.drive.signed
    )
    if (
        block.num_qubits < 4
        or not constant
        or request.options.order is not None
        or request.options.paper
        or request.longest == np.inf
    ):
        return None
    return _model(block)


def too_many_neighbors(block: Block, request: Request) -> int:
    """Return the most neighbors of a site if they alone rule this route out, and else 0."""
    model = _model_for(block, request)
    if model is None or _is_sparse(model):
        return 0
    return _most_neighbors(model)


def _fits(block: Block, request: Request) -> bool:
    if (model := _model_for(block, request)) is None:
        return False
    # Listed one by one, the terms of a few sites are more than those of their whole block.
    few = 6 if request.target.instructions.max_width_with_resets else limits.SHIFT_QUBITS
    listed = lowering_for(request.target).counts_gates and block.num_qubits <= few
    return _samples_jumps(model, request) or (_is_sparse(model) and not listed)


def _estimate(block: Block, request: Request) -> Estimate:
    model = _model(block)
    assert model is not None
    neighbors = _neighbors(model)
    gates = rotation_gates(model.energies, request)
    is_sampled = _samples_jumps(model, request)
    for site, others in neighbors.items():
        if is_sampled:
            gates += two_qubit_gates(_jump_template(len(others), _states_left(model, site)).ops)
        else:
            # This template needs the Kraus operators, so it is only estimated.
            gates += 4 * 2 ** len(others)
    partners, size = partners_of(map(support, model.energies)), block.num_qubits
    exposure = local_exposure(routing_factor(partners, request) * gates, size)
    exposure = with_ancillas(exposure, list(neighbors), partners, request)
    return Estimate(gates=gates, numbers=2000 * size, exposure=exposure)


def _expand(block: Block, request: Request) -> Expansion:
    shape, times = _model(block), request.times
    assert shape is not None
    # Everything by point, which is the last axis.
    energies: dict[PauliString, np.ndarray] = defaultdict(lambda: np.zeros(len(times)))
    rates, local = np.zeros((3, block.num_qubits, len(times))), block.in_pauli_form
    for drive, _, own in runs(local.drive, request.at) if local.drive else [(None, 0, slice(None))]:
        model: Any = shape if drive is None else _model(constant_block(block.qubits, drive, 0.0))
        rates[..., own] = model.rates[..., None]
        for string in {*shape.energies, *model.energies}:
            energies[string][own] = model.energies.get(string, 0.0)
    strings, neighbors = sorted(energies, key=support), _neighbors(shape)
    factors: list[Any] = [
        rotation(block, s, energies[s] * times, request)
        for _, s in sorted(zip(colors(map(support, strings)), strings))
    ]
    dephased = {site: (0, 1 << site) for site in np.flatnonzero(shape.rates[2]).tolist()}
    is_sampled = _samples_jumps(shape, request)
    if not lowering_for(request.target).counts_gates:
        request = request.with_options(weight_one=True)
    factors += noise(block, dephased, rates[2] * times, request.with_options(max_ancillas=None))
    factors = [replace(factor, diagonal=factor.qubits) for factor in factors]
    error = np.zeros(len(times))
    tolerance = request.options.tolerance / block.num_qubits / 2
    request = request.with_options(tolerance=tolerance).with_reading(in_z=False)
    for _, site in sorted(
        zip(colors([site, *others] for site, others in neighbors.items()), neighbors)
    ):
        couplings = np.array([energies[0, 1 << site | 1 << other] for other in neighbors[site]])
        star = Star(times, rates[:2, site], couplings.reshape(-1, len(times)))
        qubits = tuple(block.qubits[q] for q in (*neighbors[site], site))
        if is_sampled:
            factors.append(_sampled_jumps(star, qubits, _states_left(shape, site), request))
        else:
            factor, own_error = _exact(star, qubits, request)
            factors.append(factor)
            error += own_error
    return Expansion(factors, error, commuting=True)


def _exact(star: Star, qubits: tuple[int, ...], request: Request) -> tuple[Factor, np.ndarray]:
    """Return a site's channel by its Kraus operators, and their truncation error by point."""
    families = prune(star_operators(star), request.options.tolerance)
    return dilation_of(qubits, families, request, qubits[:-1]), 2 * dropped_probability(families)


def _states_left(model: _IsingModel, site: int) -> list[int]:
    """Return the states that the site can jump out of: 0 by gain, and 1 by loss."""
    return np.flatnonzero(model.rates[:2, site]).tolist()


def _jump_template(num_neighbors: int, states: list[int]) -> Template:
    """Return the gates of a site's sampled jumps, on its neighbors, itself, and its ancillas.

    For each state that can be left, an ancilla records whether a jump happened. It then flips the
    site, and gives the neighbors the phases that follow from the sampled times of the jumps.
    """
    site, ops = num_neighbors, list[Op]()
    for ancilla, state in enumerate(states, site + 1):
        flip = [Op("x", (site,))] * (1 - state)
        ops += [*flip, Op("ry", (ancilla,)), Op("cz", (site, ancilla)), Op("ry", (ancilla,)), *flip]
    for ancilla, _ in enumerate(states, site + 1):
        if len(states) == 1:
            ops.append(Op("cx", (ancilla, site)))
        else:
            ops += [Op("h", (site,)), *_controlled_rz(ancilla, site), Op("h", (site,))]
        for neighbor in range(num_neighbors):
            ops += _controlled_rz(ancilla, neighbor)
    return Template(tuple(ops), site + 1, len(states), homes=(site,) * len(states))


def _sampled_jumps(
    star: Star, qubits: tuple[int, ...], states: list[int], request: Request
) -> Factor:
    """Return a site's channel as a mixture over its jump histories, of weight 1 and no filter."""
    request.require(len(states))
    found = [histories(star, state) for state in states]
    weights, nodes = paired([probabilities for probabilities, _, _ in found])
    columns = []
    for state in states:
        turn = np.arcsin(np.sqrt(-np.expm1(-star.rates[state] * star.times)))
        columns += [turn, -turn]
    for state, (_, away, flipped), own in zip(states, found, nodes):
        if len(states) > 1:
            columns += [sign * np.pi / 2 * np.take_along_axis(flipped, own, 0) for sign in (1, -1)]
        for coupling in star.couplings:
            half = (4 * state - 2) * coupling * np.take_along_axis(away, own, 0)
            columns += [half, -half]
    angles = np.stack([np.broadcast_to(column, weights.shape) for column in columns], axis=-1)
    return Mixture(qubits, _jump_template(len(qubits) - 1, states), angles, weights, qubits[:-1])


def _controlled_rz(control: int, target: int) -> list[Op]:
    return [Op("rz", (target,)), Op("cx", (control, target))] * 2


ISING = Route(
    "fused",
    "an Ising model, exactly one small channel for each site",
    _fits,
    _estimate,
    _expand,
)
