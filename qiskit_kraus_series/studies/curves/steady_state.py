"""The steady state of a system that has only one, in which a correlation or a spectrum starts.

The channel to t = ∞ then forgets its input, so a circuit for it may as well prepare that state.
This is the one state that the package solves for classically.
"""

from __future__ import annotations

import numpy as np

from ... import limits
from ...channels.sectors import Sectors
from ...channels.steady.limit import NoLimit
from ...exceptions import InputError, KrausSeriesError
from ...labels import shortened
from ...model.blocks import Block
from ...model.sites import gather
from ...model.system import LindbladSystem, blocks_of, depends_on_time
from ...model.varying.points import Points
from .entries import is_small, reachable_entries, sectors_read


def unique_steady_states(system: LindbladSystem) -> list[tuple[Block, np.ndarray]]:
    """Return each block of the system with its steady density matrix.

    Raises:
        InputError: If the system depends on time, or has no unique steady state.
        KrausSeriesError: If a block is too large to tell.
    """
    if depends_on_time(system):
        raise InputError("The system depends on time, so it has no steady state. Give a state.")
    blocks = blocks_of(system)
    acted_on = {qubit for block in blocks for qubit in block.qubits}
    if len(acted_on) < system.num_qubits:
        raise _not_unique(f"nothing acts on qubit {min({*range(system.num_qubits)} - acted_on)}")
    return [(block, _steady_state(block)) for block in blocks]


def product_state(states: list[tuple[Block, np.ndarray]], num_qubits: int) -> np.ndarray:
    """Return the density matrix of all qubits, which is the product of the blocks' states."""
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
    sectors = sectors_read(block, reachable_entries(block)) if is_small(block) else []
    if not sectors or max(len(sector.entries) for sector in sectors) > limits.SPECTRUM_ENTRIES:
        raise KrausSeriesError(
            f"The system is too large {where} to tell whether it has only one steady state. Give "
            "a state, and for a correlation a wait."
        )
    entries = [sector.entries for sector in sectors]
    try:
        projectors = Sectors(block.matrices, entries, None)(Points.after(np.inf))
    except NoLimit:
        raise _not_unique(f"an oscillation {where} never decays") from None
    # The trace of the projector on the kernel counts the steady states.
    dim = 2**block.num_qubits
    state, count = np.zeros(dim**2, dtype=complex), 0
    for sector, (projector,) in zip(sectors, projectors):
        count += round(projector.trace().real) * (1 if sector.mirror is not None else 2)
        state[sector.entries] = projector @ (sector.entries % (dim + 1) == 0)
    if count != 1:
        raise _not_unique(f"there are {count} independent ones {where}")
    state = state.reshape(dim, dim)
    return state / state.trace()
