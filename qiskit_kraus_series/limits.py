"""The sizes past which a request is refused, or is served in a cheaper way.

Each limit is checked before the RAM or the time that it guards is taken. A block is a set of qubits
that the equation couples, so the limits on blocks do not bound a system of independent parts. The
manual's page on limits gives the same values to users, and a test keeps the two alike.
"""

import math

from .exceptions import TooManyTimes

MATRIX_QUBITS = 16
"""Qubits of an operator that is given as a matrix. It may still split into small blocks."""
LADDER_QUBITS = 12
"""Qubits of a block with a closed-form series, whose jumps have one entry in each column."""
DEPHASING_QUBITS = 10
"""Qubits of a block whose operators are all diagonal."""
SHIFT_QUBITS = 8
"""Qubits of a numerically solved block with a diagonal H and jumps that each shift the level."""
DENSE_QUBITS = 7
"""Qubits of a block with a closed-form series of dense Kraus operators."""
GENERAL_LEVELS = 49
"""Levels of a block with no structure, on the default Estimator."""
GATE_LEVELS = 33
"""Levels of a block with no structure, where its circuit must be written in gates."""
CHARGE_QUBITS = 9
"""Qubits of a block with a conserved charge, padding included."""
CHARGE_LEVELS = 32
"""Levels of equal charge in a block; half as many where its circuit must be written in gates."""
CHOI_ENTRIES = 20_000_000
"""Entries of a block's Choi matrix that its conserved charge allows to be nonzero."""
STAR_PARTNERS = 5
"""Qubits coupled to one site of an Ising model, in an exact run."""
STEP_QUBITS = 4
"""Qubits of a term of H in a run by Trotter steps, unless its Pauli strings commute.

A jump may act on one fewer, in its frame.
"""
STEP_PARTNERS = 16
"""Qubits that are coupled to any one qubit, in a run by Trotter steps.

Terms on more than ``STEP_QUBITS`` count apart: so many on one qubit, of so many strings each.
"""
STEPS = 256
"""Trotter steps in one circuit."""
STEP_PARTS = 50_000
"""Local channels of one block, summed over its circuits for all the numbers of Trotter steps."""
SIMULATED_STEP_PARTS = 500_000
"""Local channels of one block on the default Estimator, which does not write them in gates."""
DRAWS = 4096
"""Quantum trajectories of sampled jumps for one time. Each is a circuit for every step count."""
DRAWN_GATES = 25_000_000
"""Instructions in all circuits with sampled jumps that are held at once.

Past this limit or ``DRAWS``, fewer trajectories are sampled.
"""
MEMORY_LEVELS = 32
"""Levels of a block with non-Markovian memory: one with baths, or whose maps are given."""
BATH_EXPONENTS = 24
"""Exponentials in the fit of one bath."""
BATH_SAMPLES = 2**16
"""Nodes in the table of a bath's spectrum, past which it is refined no further."""
HIERARCHY_OPERATORS = 300_000
"""Auxiliary density operators of the HEOM, before the negligible ones are dropped."""
HIERARCHY_NUMBERS = 2**24
"""Entries in all the auxiliary density operators of the HEOM."""
HIERARCHY_DEPTH = 100
"""The HEOM depth."""
HIERARCHY_WORK = 3 * 10**11
"""Arithmetic operations in one solution of the HEOM, at about a billion to the second."""
OPERATOR_QUBITS = 11
"""Qubits of an observable that is given as a matrix, or of an initial ket."""
MIXED_QUBITS = 8
"""Qubits of a mixed initial state."""
TOMOGRAPHY_QUBITS = 6
"""Qubits of a state that is reconstructed by tomography."""
STATEVECTOR_QUBITS = 25
"""Qubits of a light cone that the default simulator holds as a statevector."""
NOISY_QUBITS = 13
"""Qubits of a light cone that is held as a density matrix. Finished qubits are used again."""
BOND = 64
"""The bond dimension of a light cone that is held as a matrix product state."""
STRINGS = 2**22
"""Pauli strings for one value in Pauli propagation, which takes over where no state fits."""
STRING_WORK = 3 * 10**10
"""Arithmetic operations that Pauli propagation spends on one value."""
SIMULATION_ERROR = 1e-2
"""The error that Pauli propagation may leave in a result, unless the precision is coarser."""
TRANSFER_QUBITS = 5
"""Qubits of a gate or channel whose Pauli transfer matrix is built for Pauli propagation."""
WORK = 10**13
"""Operations of one call on the default simulator, at about a billion to the second."""
SLOW_DEVICE_QUBITS = 24
"""Qubits from which a run on a fake backend warns, since each noisy shot takes a statevector."""
PAULI_TERMS = 2**18
"""Pauli strings that one operator's projectors expand to."""
SERIES_TERMS = 4096
"""Distinct products of jumps in the series of one block."""
SERIES_ORDER = 20_000
"""The number of jumps up to which a closed-form series is summed."""
COUNTED_STATES = 2048
"""(order + 1) times the size of a propagator, when ``order`` is used on the numeric route."""
INTEGRATOR_STEPS = 500_000
"""Steps in integrating a time-dependent block."""
SQUARINGS = 200
"""Doublings from a stiff propagator's step to the longest time."""
STEADY_UNKNOWNS = 150
"""Coupled real numbers in ρ, where t = ∞ needs extended precision to tell a slow rate from 0."""
STEADY_DIGITS = 3000
"""Decimal digits of the extended precision in which a steady state is found."""
SPECTRUM_ENTRIES = 2500
"""Coupled entries of ρ that a spectrum's later operator reads, or in a unique steady state."""
STEADY_GRADIENT_QUBITS = 7
"""Qubits of a block whose parameters are differentiated at t = ∞."""
STINESPRING_ANGLES = 2**20
"""Rotations in one Stinespring circuit."""
TERMS = 2**16
"""Terms of one series, or of one observable's light cone."""
CIRCUITS = 2**13
"""Distinct circuit templates that one PUB builds."""
TABLE_ENTRIES = 2**27
"""Numbers in one table of operators, angles or weights, over all times."""
EXACT_WEIGHT = 1e8
"""The total weight of a series at which rounding in the filtered results would pass 1e-8."""
PLAN_BYTES = 2**30
"""Bytes of a saved plan when it is unpacked."""
PLAN_TEXT_BYTES = 2**27
"""Bytes of the JSON in a saved plan, which takes many times its size to parse."""
SHOTS = 10**9
"""Shots of one ``run`` call."""
BINDINGS = 10**7
"""Times, or rows of parameter values, in one PUB."""
PRECISION_DIGITS = 100
"""The power of ten, up or down, of a nonzero precision, whose square must stay a float."""


def check_table(entries: float, what: str, way_out: str = "", *, times: int = 1) -> None:
    """Refuse a table of more than ``TABLE_ENTRIES`` numbers, before it is allocated.

    ``what`` names the table in the error, and ``way_out`` is the advice. If the table grows with a
    number of ``times`` of which some would fit, the advice is to take fewer instead.
    """
    if entries <= TABLE_ENTRIES:
        return
    fitting = int(times * TABLE_ENTRIES / entries)
    if fitting:
        way_out = f"At most {fitting:,} of these {times:,} times would fit in one call."
    size = f"{math.ceil(entries):,}" if entries < 1e15 else f"{entries:.1e}"
    raise TooManyTimes(
        f"{what} would hold {size} numbers; the limit is {TABLE_ENTRIES:,}. "
        + (way_out or "Keep fewer levels, or raise the tolerance.")
    )
