"""The Aer primitives that are used when the user names none."""

from __future__ import annotations

from typing import Any

from ..simulator.estimator import ExactEstimator
from .requests import Pub

_STATEVECTOR_QUBITS = 20
"""Wider circuits go to the matrix-product-state method."""


def default_primitive(is_sampler: bool, seed: int | None, pubs: list[Pub] | None = None) -> Any:
    """The default primitive, by the simulation method that suits these PUBs."""
    # Imported here because Qiskit imports this package, for its plugins, at every transpilation.
    from qiskit_aer.primitives import EstimatorV2, SamplerV2

    if is_sampler:
        width = max((pub.circuit.num_qubits for pub in pubs or []), default=0)
        method = "matrix_product_state" if width > _STATEVECTOR_QUBITS else "automatic"
        return SamplerV2(seed=seed, options={"backend_options": {"method": method}})
    if pubs is not None:
        return ExactEstimator(seed)
    return EstimatorV2(options={"run_options": {} if seed is None else {"seed_simulator": seed}})
