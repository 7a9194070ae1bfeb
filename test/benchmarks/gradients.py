"""The error of exact gradients, and what shots they take."""

import time

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp

from qiskit_kraus_series import KrausSeriesEvolution, LindbladEvolution, LindbladSystem, models

from ..gradients.truth import a, chain, g, gradient_of, rule_of, t, truth
from ..oracle import X, Z, lowering, number

PRECISION = 0.05


def _pub(system, values, **options):
    """⟨X⟩ of the middle qubit, from a product of equal states."""
    size = system.num_qubits
    circuit = QuantumCircuit(size)
    circuit.u(1.1, 0.7, 0, circuit.qubits)
    circuit.append(LindbladEvolution(system, t, **options), circuit.qubits)
    return circuit, SparsePauliOp.from_sparse_list([("X", [size // 2], 1)], size), values


def _row(name, pub, expected=None):
    start = time.process_time()
    found = gradient_of(pub, progress=False)
    seconds = time.process_time() - start
    error = np.abs(found.data.evs - (truth(*pub) if expected is None else expected)).max()
    reported = sum(value for key, value in found.metadata.items() if key.endswith("_error"))
    weights = np.abs(rule_of(pub, PRECISION)[1]).sum(axis=1)
    row = {
        "system": name,
        "seconds": seconds,
        "error": f"{error:.0e}",
        "reported": f"{reported:.0e}",
    }
    return row | {
        f"W, {own}": f"{w:.1f}" for own, w in zip(("coefficient", "rate", "time"), weights)
    }


def gradients():
    """Derivatives of one ⟨X⟩ in a coefficient of 1, a loss of 0.3 or 0, and a time of 1.

    "steps" is a transverse Ising chain by Trotter steps. "error" is that of an exact run, against
    differences of the dense solution; for 100 sites, against the middle of a short chain.
    "reported" adds up the errors in the metadata. At precision 0.05, a derivative takes about W²
    times the shots of a value.
    """
    loss, values, lossless = lowering(2), [1.0, 0.3, 1.0], [1.0, 0.0, 1.0]
    qubit = LindbladSystem([Z / 2, [X, a / 2]], [loss], [g])
    driven = LindbladSystem([[X, np.cos], [Z, a / 2]], [loss], [g])
    oscillator = LindbladSystem([[number(8), a]], [lowering(8)], [g])
    steps = KrausSeriesEvolution(method="steps")
    neighbors = truth(*_pub(models.ising_model(3, a, loss=g), values))
    nine_sites = gradient_of(_pub(chain(9), values), progress=False).data.evs
    return [
        _row("qubit", _pub(qubit, values)),
        _row("qubit, rate 0", _pub(qubit, lossless)),
        _row("qubit, steady state", _pub(qubit, [1.0, 0.3, np.inf])),
        _row("qubit, drive cos t", _pub(driven, values)),
        _row("8 levels", _pub(oscillator, values)),
        _row("8 levels, rate 0", _pub(oscillator, lossless)),
        _row("Ising, 100", _pub(models.ising_model(100, a, loss=g), values), neighbors),
        _row("steps, 3", _pub(chain(3), values, synthesis=steps)),
        _row("steps, 3, rate 0", _pub(chain(3), lossless, synthesis=steps)),
        _row("steps, 100", _pub(chain(100), values), nine_sites),
    ]
