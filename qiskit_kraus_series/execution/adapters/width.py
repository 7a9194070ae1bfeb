"""Circuits that fit a device, but not the statevector with which Aer stands in for it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

from qiskit import QuantumCircuit

from ... import limits
from ...exceptions import KrausSeriesError
from ...results.plan import active_qubits
from ...results.records import Pub
from ...systems.varying.spans import warn_caller
from ...target.description import TargetDescription


def is_stock(runner: Any) -> bool:
    """Whether a primitive's or backend's ``run`` is Qiskit's. Another may do anything."""
    package = str(getattr(runner.run, "__module__", "")).partition(".")[0]
    return package in ("qiskit", "qiskit_aer", "qiskit_ibm_runtime")


def is_simulated(backend: Any) -> bool:
    """Whether it is Aer, or a fake backend, which hands its circuits to Aer."""
    module = str(getattr(backend.run, "__module__", ""))
    return is_stock(backend) and (module.startswith("qiskit_aer") or ".fake_provider." in module)


def check_width(pubs: Iterable[Pub], target: TargetDescription, options: Mapping[str, Any]) -> None:
    """Refuse what a simulated device cannot hold under Aer's ``options``; warn near that.

    Aer itself would fail only after it has built the device's noise, and name no cause.
    """
    method = options.get("method") or "automatic"
    if method not in ("automatic", "statevector") or options.get("device", "CPU") != "CPU":
        return
    circuits = list({id(pub.circuit): pub.circuit for pub in pubs}.values())
    if method == "automatic":
        circuits = [circuit for circuit in circuits if _needs_statevector(circuit)]
    width = max(map(active_qubits, circuits), default=0)
    if width < limits.SLOW_DEVICE_QUBITS:
        return
    # Importing Aer takes a while, and only wide circuits need it here.
    from qiskit_aer import AerSimulator

    most = AerSimulator(method="statevector").num_qubits
    cause = (
        f"{target.device_name} is simulated on this machine, and a circuit acts on {width} qubits, "
        "ancillas included"
    )
    way_out = "plan() shows what a real device would run. To simulate it, use fewer sites or steps"
    if not target.has("reset"):
        cause += ": the device has no reset, so each ancilla is used only once"
        way_out += ", or a device with a reset"
    if width > most:
        raise KrausSeriesError(f"{cause}. The memory holds a statevector of {most}. {way_out}.")
    warn_caller(f"{cause}. With noise that can take hours. {way_out}.")


def _needs_statevector(circuit: QuantumCircuit) -> bool:
    """Whether it has a rotation that is no Clifford gate. Aer runs others at any width."""
    for item in circuit.data:
        if item.is_standard_gate() and item.params:
            if item.is_parameterized():
                return True
            if any(abs(math.remainder(angle, math.pi / 2)) > 1e-9 for angle in item.params):
                return True
    return False
