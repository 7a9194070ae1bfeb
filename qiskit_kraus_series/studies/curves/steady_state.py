"""The steady state of a system that has only one.

The channel to t = ∞ then forgets its input, so a circuit for it may as well prepare that state.
"""

from __future__ import annotations

import numpy as np

from ... import limits
from ...channels.sectors import Sectors
from ...exceptions import InputError, KrausSeriesError
from ...labels import shortened
from ...model.blocks import Block
from ...model.sites import gather
from ...model.system import LindbladSystem, blocks_of, depends_on_time
from ...model.varying.points import Points
from .entries import is_small, sectors_read


def unique_steady_states(system: LindbladSystem) -> list[tuple[Block, np.ndarray]]:
    """Each block with its steady ρ; an error unless the system has just that one."""
    if depends_on_time(system):
        raise InputError("The system depends on time, so it has no steady state. Give a state.")
    blocks = blocks_of(system)
    acted_on = {qubit for block in blocks for qubit in block.qubits}
    if len(acted_on) < system.num_qubits:
        raise _not_unique(f"nothing acts on qubit {min({*range(system.num_qubits)} - acted_on)}")
    return [(block, _steady_state(block)) for block in blocks]


def product_state(states: list[tuple[Block, np.ndarray]], num_qubits: int) -> np.ndarray:
    """The product of the blocks' states."""
    levels, whole = np.arange(2**num_qubits), np.ones((2**num_qubits,) * 2, dtype=complex)
    for block, state in states:
        own = gather(levels, block.qubits)
        whole *= state[np.ix_(own, own)]
    return whole


def _not_unique(cause: str) -> InputError:
    return InputError(
        f"The steady state is not unique: {cause}. Give the state that the system starts from."
    )


def _steady_state(block: Block) -> np.ndarray:
    where = f"on the qubits {shortened(str(list(block.qubits)))}"
    if not block.jumps:
        raise _not_unique(f"there is no loss {where}")
    sectors = []
    if is_small(block):
        dim = 2**block.num_qubits
        levels = np.ones(dim, dtype=bool) if block.scope.levels is None else block.scope.levels
        sectors = sectors_read(block, np.outer(levels, levels))
    if not sectors or max(len(sector.entries) for sector in sectors) > limits.SPECTRUM_ENTRIES:
        raise KrausSeriesError(
            f"The system is too large {where} to tell whether it has only one steady state. Give "
            "a state, and for a correlation a wait."
        )
    entries = [sector.entries for sector in sectors]
    try:
        projectors = Sectors(block.matrices, entries, None)(Points.after(np.inf))
    except KrausSeriesError as error:
        if "no limit" not in str(error):
            raise
        raise _not_unique(f"an oscillation {where} never decays") from None
    state, count = np.zeros(dim**2, dtype=complex), 0
    for sector, (projector,) in zip(sectors, projectors):
        count += round(projector.trace().real) * (1 if sector.swap is not None else 2)
        state[sector.entries] = projector @ (sector.entries % (dim + 1) == 0)
    if count != 1:
        raise _not_unique(f"there are {count} independent ones {where}")
    state = state.reshape(dim, dim)
    return state / state.trace()
