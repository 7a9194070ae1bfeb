"""What the terms of each route cost."""

import numpy as np
from qiskit_ibm_runtime.fake_provider import FakeTorino

from qiskit_kraus_series import models

from ..cases import BEYOND, CLOSED_FORM, oscillator, random_lindbladian, rotated, series_of
from ..oracle import lowering, number, two_qubit_gates
from .measures import TIME, series_costs, timed


def resources():
    """The paper's resource table, on its constructions; the general case to order 3."""
    for size in (1, 2, 3, 4):
        labels = ["I" * q + "X" + "I" * (size - 1 - q) for q in range(size)]
        for name, system, settings in [
            ("Pauli channel", models.pauli_channel(dict.fromkeys(labels, 0.1)), {}),
            ("oscillator", oscillator(size), {"method": "fused"}),
            ("(i)-(iv), any basis", rotated(oscillator(size)), {"method": "series", "order": 3}),
        ]:
            series, seconds = timed(series_of, system, TIME, construction="paper", **settings)
            yield (
                {"system": name, "N": size}
                | series_costs(series)
                | {"ms per term": 1e3 * seconds / len(series)}
            )


def routes():
    """The worst term of each route at t = 1.3, and the seconds to synthesize the series."""
    a, one = lowering(4), np.eye(4)
    modes = (
        np.kron(number(4), one) + 3 * np.kron(one, number(4)),
        [np.kron(a, one), np.kron(one, a)],
        [0.3, 0.8],
    )
    for name, system in {
        "Pauli channel, 3 qubits": models.pauli_channel({"XYZ": 0.1, "ZZI": 0.2, "IIX": 0.1}),
        "oscillator, 3 qubits": oscillator(3),
        "two modes, 2 + 2 qubits": modes,
        "dephasing, 3 qubits": (number(8), [number(8)], [0.4]),
        "driven and depolarized qubit": CLOSED_FORM["driven and depolarized"],
        "rotated oscillator, 3 qubits": rotated(oscillator(3)),
        "thermal, 3 qubits": models.thermal_oscillator(3, 2, 0.4, 0.2),
        "thermal Kerr, 3 qubits": BEYOND["thermal Kerr"],
        "thermal Kerr, 6 qubits": models.kerr_oscillator(6, 2, 0.4, 0.02, 0.2),
        "driven qubit": BEYOND["driven qubit"],
        "Jaynes-Cummings, 3 qubits": BEYOND["Jaynes-Cummings"],
        "random, 4 qubits": random_lindbladian(16, 1),
        "random, 5 qubits": random_lindbladian(32, 1),
    }.items():
        series, seconds = timed(series_of, system, TIME)
        yield (
            {"system": name, "method": series.method} | series_costs(series) | {"seconds": seconds}
        )


def routing():
    """Two-qubit gates of the oscillator's worst term on FakeTorino's heavy-hex lattice."""
    backend = FakeTorino()
    choices = {
        "default": {},
        "max_ancillas=1": {"max_ancillas": 1},
        "paper": {"construction": "paper"},
    }
    for size in range(2, 7):
        yield {"N": size} | {
            name: max(
                two_qubit_gates(t.circuit, backend=backend)
                for t in series_of(oscillator(size), TIME, **settings)
            )
            for name, settings in choices.items()
        }
