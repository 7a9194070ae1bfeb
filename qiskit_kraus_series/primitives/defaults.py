"""The Aer primitives that are used when the user names none."""

from __future__ import annotations

from concurrent.futures import Future
from typing import Any

import numpy as np
from qiskit.primitives import DataBin, EstimatorPub, PrimitiveResult, PubResult
from qiskit.quantum_info import SparsePauliOp

from .. import limits
from ..circuit.lowering import NOISE_INSTRUCTIONS
from ..exceptions import KrausSeriesError
from .requests import Pub

_STATEVECTOR_QUBITS = 20
"""Wider circuits go to the matrix-product-state method."""
_FEW_STRINGS = 64
"""Aer's Estimator takes time quadratic in a PUB's Pauli strings, which shows above this."""


def default_primitive(is_sampler: bool, seed: int | None, pubs: list[Pub] | None = None) -> Any:
    """The default primitive, by the simulation method that suits these PUBs."""
    # Imported here because Qiskit imports this package, for its plugins, at every transpilation.
    from qiskit_aer.primitives import EstimatorV2, SamplerV2

    pubs = pubs or []
    width = max((pub.circuit.num_qubits for pub in pubs), default=0)
    method = "matrix_product_state" if width > _STATEVECTOR_QUBITS else "automatic"
    if is_sampler:
        return SamplerV2(seed=seed, options={"backend_options": {"method": method}})
    if any(NOISE_INSTRUCTIONS.intersection(pub.circuit.count_ops()) for pub in pubs):
        # Any other method would average over random branches, and call that exact.
        if width > limits.NOISY_QUBITS:
            raise KrausSeriesError(
                f"A circuit of {width} qubits holds a noise instruction; the limit for simulating "
                f"that exactly is {limits.NOISY_QUBITS}. Wrap a Sampler instead."
            )
        method = "density_matrix"
    if not any(pub.precision for pub in pubs) and any(_strings(pub) > _FEW_STRINGS for pub in pubs):
        return _WholeObservables(method)
    run_options = {} if seed is None else {"seed_simulator": seed}
    return EstimatorV2(options={"backend_options": {"method": method}, "run_options": run_options})


def _strings(pub: EstimatorPub) -> int:
    return sum(o.num_terms for o in pub.observables.sparse_observables_array().ravel())


class _WholeObservables:
    """An exact Estimator that has Aer sum each observable, instead of saving every string."""

    def __init__(self, method: str) -> None:
        self.method = method

    def run(self, pubs: list[EstimatorPub]) -> Future[PrimitiveResult]:
        finished: Future[PrimitiveResult] = Future()
        finished.set_result(PrimitiveResult([self._estimate(pub) for pub in pubs]))
        return finished

    def _estimate(self, pub: EstimatorPub) -> PubResult:
        from qiskit_aer import AerSimulator
        from qiskit_aer.library import SaveExpectationValue

        circuit, observables = pub.circuit.copy(), pub.observables.sparse_observables_array()
        for number, observable in enumerate(observables.ravel()):
            # On fewer than all qubits, Aer misplaces the letters when it drops idle qubits.
            operator = SparsePauliOp.from_sparse_observable(observable)
            circuit.append(SaveExpectationValue(operator, label=str(number)), circuit.qubits)
        values = pub.parameter_values.as_array(circuit.parameters)
        binds = {p: values[..., k].ravel() for k, p in enumerate(circuit.parameters)}
        result = AerSimulator(method=self.method).run(circuit, parameter_binds=[binds]).result()
        saved = (result.data(row) for row in range(len(result.results)))
        table = np.array([[data[str(n)] for n in range(observables.size)] for data in saved])
        rows = np.arange(len(table)).reshape(pub.parameter_values.shape)
        evs = np.asarray(table[rows, np.arange(observables.size).reshape(observables.shape)])
        data = DataBin(evs=evs, stds=np.zeros(pub.shape), shape=pub.shape)
        return PubResult(data, {"target_precision": 0.0, "circuit_metadata": circuit.metadata})
