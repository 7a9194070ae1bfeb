"""Every limit. Each is checked before the memory or the time that it guards is taken."""

import math

from .exceptions import TooManyTimes

MATRIX_QUBITS = 16
"""Operators given as matrices, which may still split into small blocks."""
LADDER_QUBITS = 12
"""A coupled block in closed form with one nonzero entry per column of each jump."""
DEPHASING_QUBITS = 10
"""A coupled block whose operators are all diagonal."""
SHIFT_QUBITS = 8
"""A coupled block on the numeric route with the shift structure."""
DENSE_QUBITS = 7
"""A coupled block in closed form with dense Kraus operators."""
GENERAL_LEVELS = 49
"""A coupled block with no structure, on the default Estimator."""
GATE_LEVELS = 33
"""The same where it must be written in gates."""
CHARGE_QUBITS = 9
"""A coupled block with a conserved charge, padding included."""
CHARGE_LEVELS = 32
"""Its levels of equal charge; half as many where it must be written in gates."""
CHOI_ENTRIES = 20_000_000
"""The entries of its Choi matrix that the charge lets be nonzero."""
STAR_PARTNERS = 5
"""Qubits coupled to one site of an Ising model, in an exact run."""
STEP_QUBITS = 4
"""Qubits of a term of H in a run by steps; a jump may act on one fewer."""
STEP_PARTNERS = 16
"""Qubits coupled to any one in a run by steps."""
STEPS = 256
"""Steps in one circuit."""
STEP_PARTS = 50_000
"""Small channels in the circuits of all the counts of steps, for one block."""
SIMULATED_STEP_PARTS = 500_000
"""The same on the default Estimator, where they are not written in gates."""
DRAWS = 4096
"""Draws of resets for one time, each a circuit for every count of steps."""
DRAWN_GATES = 25_000_000
"""Instructions in all such circuits that are held at once. Past either, there are fewer draws."""
MEMORY_LEVELS = 32
"""A block with baths, or whose maps are given."""
BATH_EXPONENTS = 24
"""Exponentials in the fit of one bath."""
BATH_SAMPLES = 2**16
"""Nodes in the table of a bath's spectrum, past which it is refined no further."""
HIERARCHY_OPERATORS = 300_000
"""Auxiliary operators in a hierarchy as QuTiP builds it, before it is thinned."""
HIERARCHY_NUMBERS = 2**24
"""Their entries."""
HIERARCHY_DEPTH = 100
"""Its tiers."""
HIERARCHY_WORK = 3 * 10**11
"""Operations in solving one hierarchy, at about a billion to the second."""
OPERATOR_QUBITS = 11
"""Observables given as matrices, and initial kets."""
MIXED_QUBITS = 8
"""Mixed initial states."""
TOMOGRAPHY_QUBITS = 6
"""States reconstructed by tomography."""
STATEVECTOR_QUBITS = 25
"""A light cone on the default simulator, as a statevector."""
NOISY_QUBITS = 13
"""The same as a density matrix, in which qubits that are done with are used again."""
BOND = 64
"""The same as a matrix product state: its largest bond dimension."""
STRINGS = 2**22
"""Past those, the default Estimator propagates Pauli strings: the most for one value."""
STRING_WORK = 3 * 10**10
"""The operations that it spends on one value."""
SIMULATION_ERROR = 1e-2
"""The error that it may then leave in a result, unless the precision is coarser."""
TRANSFER_QUBITS = 5
"""Qubits of a gate or channel that the strings cross."""
WORK = 10**13
"""Operations of one call on the default simulator, at about a billion to the second."""
SLOW_DEVICE_QUBITS = 24
"""A circuit on a fake backend, from which a run warns: each noisy shot takes a statevector."""
PAULI_TERMS = 2**18
"""Pauli strings that one operator's projectors expand to."""
SERIES_TERMS = 4096
"""Distinct products of jumps in the series of one block."""
SERIES_ORDER = 20_000
"""Jumps that a closed form sums over."""
COUNTED_STATES = 2048
"""(order + 1) times the size of a propagator, when ``order`` is used on the numeric route."""
INTEGRATOR_STEPS = 500_000
"""Steps in integrating a time-dependent block."""
SQUARINGS = 200
"""Doublings from a stiff propagator's step to the longest time."""
STEADY_UNKNOWNS = 150
"""Coupled real numbers in ρ, where t = ∞ needs more digits to tell a slow rate from none."""
STEADY_DIGITS = 3000
"""The digits of that elimination."""
SPECTRUM_ENTRIES = 2500
"""Coupled entries of ρ that the later operator of a spectrum, or a unique steady state, takes."""
STEADY_GRADIENT_QUBITS = 7
"""A block whose parameters are differentiated at t = ∞."""
STINESPRING_ANGLES = 2**20
"""Rotations in one Stinespring circuit."""
TERMS = 2**16
"""Terms of one series, or of one observable's light cone."""
CIRCUITS = 2**13
"""Distinct circuit templates that one PUB builds."""
TABLE_ENTRIES = 2**27
"""Numbers in one table of operators, angles or weights, over all times."""
EXACT_WEIGHT = 1e8
"""Total weight at which rounding in the filtered results would pass 1e-8."""
PLAN_BYTES = 2**30
"""A saved plan when unpacked."""
PLAN_TEXT_BYTES = 2**27
"""The JSON in it, which takes many times its size to parse."""
SHOTS = 10**9
"""Shots of one ``run`` call."""
BINDINGS = 10**7
"""Times, or rows of parameter values, in one PUB."""
PRECISION_DIGITS = 100
"""The power of ten, up or down, of a nonzero precision, whose square must stay a float."""


def check_table(entries: float, what: str, way_out: str = "", *, times: int = 1) -> None:
    """Refuse a table before it is allocated. ``times`` counts the times that it grows with."""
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
