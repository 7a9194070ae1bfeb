"""Aer's primitives."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from qiskit.primitives import DataBin, PrimitiveResult, PubResult
from qiskit.providers import BackendV2

from ... import limits
from ...results.plan import active_qubits
from ...results.records import Pub
from ...target.default import LOCAL_JOB_SHOTS
from ...target.description import Instructions, JobRules, TargetDescription
from .base import LocalAdapter, number, with_own_options
from .width import check_width, is_stock


class AerAdapter(LocalAdapter):
    """The Sampler follows resets and noise shot by shot. The Estimator averages over random
    branches without saying so, unless it holds a density matrix.
    """

    def __init__(self, primitive: Any) -> None:
        super().__init__(with_own_options(primitive))
        # A subclass may keep count of its calls, so it is called itself while that is the same.
        self._original = None if type(primitive).__module__.startswith("qiskit_aer") else primitive
        # The primitive does not show its simulator, which is a device's after from_backend.
        simulator = next(v for v in vars(primitive).values() if isinstance(v, BackendV2))
        self._options = {**simulator.options, **self.primitive.options.run_options}
        device = None if simulator.coupling_map is None else simulator
        self._seeded = (
            number(primitive, "seed") is not None or self._options.get("seed_simulator") is not None
        )
        noise = self._options.get("noise_model")
        self._noisy = noise is not None and bool(set(noise.noise_instructions) - {"measure"})
        mixed = self._options["method"] == "density_matrix"
        automatic = self._options["method"] == "automatic" and (device is None or self._noisy)
        if self.is_sampler or self._noisy:
            max_width = np.inf
        else:
            max_width = limits.NOISY_QUBITS if mixed or automatic else 0
        self.target = TargetDescription(
            is_sampler=self.is_sampler,
            default=self._default(),
            is_local=True,
            has_independent_errors=not self._seeded,
            simulates_noise=self._noisy,
            instructions=Instructions(
                supports_mid_circuit_measure=self.is_sampler,
                follows_resets=self.is_sampler or mixed or self._noisy,
                follows_noise=device is None and (self.is_sampler or mixed),
                max_width_with_resets=max_width,
                needs_superop=automatic and not (self.is_sampler or self._noisy or device),
                gates_mean_matrices=device is None,
            ),
            jobs=JobRules(max_shots=LOCAL_JOB_SHOTS, max_repeats=8 if self.is_sampler else 1),
            backend=device,
        )
        cuts = (
            self._options.get("matrix_product_state_max_bond_dimension")
            or (self._options.get("matrix_product_state_truncation_threshold") or 0) > 1e-12
        )
        if cuts and self._options["method"] == "matrix_product_state":
            warnings.warn(
                "Aer is set to truncate its matrix product state. That error is in neither stds "
                "nor truncation_error.",
                stacklevel=5,
            )

    @property
    def separable(self) -> bool:
        # The Sampler seeds a circuit by its place in the job.
        return not (self.is_sampler and self._seeded)

    def submit(self, pubs: list[Pub]) -> Any:
        same = self._original is not None and self._original.options == self.primitive.options
        return (self._original if same else self.primitive).run(pubs)  # type: ignore[union-attr]

    def run(self, pubs: list[Pub], place: tuple[int, int]) -> PrimitiveResult:
        if self.target.backend is not None and is_stock(self.primitive):
            check_width(pubs, self.target, self._options)
        if self.is_sampler or not self._noisy or self._options["method"] == "density_matrix":
            return super().run(pubs, place)
        return PrimitiveResult([self._under_noise(pub) for pub in pubs])

    def _under_noise(self, pub: Pub) -> PubResult:
        if (
            self._options["method"] == "automatic"
            and active_qubits(pub.circuit) < limits.NOISY_QUBITS - 1
        ):
            exact = with_own_options(self.primitive)
            exact.options.run_options["method"] = "density_matrix"
            return exact.run([pub]).result()[0]
        (result,) = self.submit([pub]).result()
        # Each branch gives a value within the sum of the coefficients.
        sizes = np.vectorize(lambda o: np.abs(o.coeffs).sum())(
            pub.observables.sparse_observables_array()
        )
        stds = np.hypot(result.data.stds, sizes / np.sqrt(self._options["shots"]))
        return PubResult(DataBin(evs=result.data.evs, stds=stds, shape=pub.shape), result.metadata)
