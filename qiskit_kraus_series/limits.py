"""Every size limit. Each is checked before the memory it guards is taken."""

from .exceptions import KrausSeriesError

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
GENERAL_QUBITS = 5
"""A coupled block with no structure."""
OPERATOR_QUBITS = 11
"""Observables given as matrices, and initial kets."""
MIXED_QUBITS = 8
"""Mixed initial states."""
TOMOGRAPHY_QUBITS = 6
"""States reconstructed by tomography."""
NOISY_QUBITS = 13
"""Circuits with noise instructions on the default Estimator, which needs a density matrix."""
PAULI_TERMS = 2**18
"""Pauli strings that one operator's projectors expand to."""
SERIES_TERMS = 4096
"""Distinct products of jumps in the series of one block."""
SERIES_ORDER = 20_000
"""Jumps that a closed form sums over."""
COUNTED_STATES = 2048
"""(order + 1) times the size of a propagator, when ``order`` is used on the numeric route."""
SQUARINGS = 200
"""Doublings from a stiff propagator's step to the longest time."""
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
SHOTS = 10**9
"""Shots of one ``run`` call."""


def check_table(entries: float, what: str, way_out: str = "Pass fewer times per call.") -> None:
    """Refuse a table before it is allocated."""
    if entries > TABLE_ENTRIES:
        raise KrausSeriesError(
            f"{what} would hold {entries:.3g} numbers; the limit is {TABLE_ENTRIES:.3g}. {way_out}"
        )
