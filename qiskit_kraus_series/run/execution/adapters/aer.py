"""The adapter for Aer's primitives, and the check that Aer can simulate a device's circuits."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import DataBin, PrimitiveResult, PubResult
from qiskit.providers import BackendV2

from .... import limits
from ....device.target.default import LOCAL_JOB_SHOTS
from ....device.target.description import Instructions, JobRules, TargetDescription
from ....exceptions import KrausSeriesError, warn_caller
from ....results.plan import active_qubits
from ....results.records import Pub
from .base import LocalAdapter, numeric_option, with_own_options


class AerAdapter(LocalAdapter):
    """An adapter for Aer's ``EstimatorV2`` and ``SamplerV2``.

    The Sampler follows resets and noise shot by shot. Unless it holds a density matrix, the
    Estimator averages over random quantum trajectories and does not report the error from that.
    """

    def __init__(self, primitive: Any) -> None:
        super().__init__(with_own_options(primitive))
        # A subclass may keep state, so it is called in place of the copy while their options agree.
        self._original = None if type(primitive).__module__.startswith("qiskit_aer") else primitive
        # The primitive does not show its simulator, which is a device's after from_backend.
        simulator = next(v for v in vars(primitive).values() if isinstance(v, BackendV2))
        self._options = {**simulator.options, **self.primitive.options.run_options}
        device = None if simulator.coupling_map is None else simulator
        self._seeded = (
            numeric_option(primitive, "seed") is not None
            or self._options.get("seed_simulator") is not None
        )
        noise = self._options.get("noise_model")
        self._noisy = noise is not None and bool(set(noise.noise_instructions) - {"measure"})
        has_density_matrix = self._options["method"] == "density_matrix"
        automatic = self._options["method"] == "automatic" and (device is None or self._noisy)
        if self.is_sampler or self._noisy:
            max_width = np.inf
        else:
            max_width = limits.NOISY_QUBITS if has_density_matrix or automatic else 0
        self.target = TargetDescription(
            is_sampler=self.is_sampler,
            default=self._default_setting(),
            is_local=True,
            has_independent_errors=not self._seeded,
            simulates_noise=self._noisy,
            instructions=Instructions(
                supports_mid_circuit_measure=self.is_sampler,
                follows_resets=self.is_sampler or has_density_matrix or self._noisy,
                follows_noise=device is None and (self.is_sampler or has_density_matrix),
                max_width_with_resets=max_width,
                needs_superop=automatic and not (self.is_sampler or self._noisy or device),
                gates_mean_matrices=device is None,
            ),
            jobs=JobRules(max_shots=LOCAL_JOB_SHOTS, max_repeats=8 if self.is_sampler else 1),
            backend=device,
        )
        truncates = (
            self._options.get("matrix_product_state_max_bond_dimension")
            or (self._options.get("matrix_product_state_truncation_threshold") or 0) > 1e-12
        )
        if truncates and self._options["method"] == "matrix_product_state":
            warn_caller(
                "Aer is set to truncate its matrix product state. That error is in neither stds "
                "nor truncation_error."
            )

    @property
    def separable(self) -> bool:
        # The Sampler seeds a circuit by its place in the job.
        return not (self.is_sampler and self._seeded)

    def submit(self, pubs: list[Pub], tag: str = "") -> Any:
        if self._original is not None and self._original.options == self.primitive.options:
            return self._original.run(pubs)
        return self.primitive.run(pubs)

    def run(self, pubs: list[Pub], place: tuple[int, int]) -> PrimitiveResult:
        if self.target.backend is not None and is_stock(self.primitive):
            check_width(pubs, self.target, self._options)
        if self.is_sampler or not self._noisy or self._options["method"] == "density_matrix":
            return super().run(pubs, place)
        return PrimitiveResult([self._under_noise(pub) for pub in pubs])

    def _under_noise(self, pub: Pub) -> PubResult:
        """Run a noisy Estimator PUB on a density matrix if it fits, or widen its error bars."""
        if (
            self._options["method"] == "automatic"
            and active_qubits(pub.circuit) < limits.NOISY_QUBITS - 1
        ):
            exact = with_own_options(self.primitive)
            exact.options.run_options["method"] = "density_matrix"
            return exact.run([pub]).result()[0]
        (result,) = self.submit([pub]).result()
        # The value on each quantum trajectory is bounded by the sum of the absolute coefficients.
        sizes = np.vectorize(lambda o: np.abs(o.coeffs).sum())(
            pub.observables.sparse_observables_array()
        )
        stds = np.hypot(result.data.stds, sizes / np.sqrt(self._options["shots"]))
        return PubResult(DataBin(evs=result.data.evs, stds=stds, shape=pub.shape), result.metadata)


def is_stock(runner: Any) -> bool:
    """Return whether a primitive's or backend's ``run`` is Qiskit's own, and not an override."""
    package = str(getattr(runner.run, "__module__", "")).partition(".")[0]
    return package in ("qiskit", "qiskit_aer", "qiskit_ibm_runtime")


def is_simulated(backend: Any) -> bool:
    """Return whether a backend is Aer, or a fake backend, which hands its circuits to Aer."""
    module = str(getattr(backend.run, "__module__", ""))
    return is_stock(backend) and (module.startswith("qiskit_aer") or ".fake_provider." in module)


def check_width(pubs: Iterable[Pub], target: TargetDescription, options: Mapping[str, Any]) -> None:
    """Refuse circuits that fit a simulated device but not Aer's statevector, and warn near that.

    ``options`` are Aer's. Aer itself would fail only after it has built the device's noise model,
    and would name no cause.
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

    max_qubits = AerSimulator(method="statevector").num_qubits
    cause = (
        f"{target.device_name} is simulated on this machine, and a circuit acts on {width} qubits, "
        "ancillas included"
    )
    way_out = "plan() shows what a real device would run. To simulate it, use fewer sites or steps"
    if not target.has("reset"):
        cause += ": the device has no reset, so each ancilla is used only once"
        way_out += ", or a device with a reset"
    if width > max_qubits:
        raise KrausSeriesError(
            f"{cause}. The memory holds a statevector of {max_qubits}. {way_out}."
        )
    warn_caller(f"{cause}. With noise that can take hours. {way_out}.")


def _needs_statevector(circuit: QuantumCircuit) -> bool:
    """Return whether a circuit has a non-Clifford rotation. Aer runs others at any width."""
    for item in circuit.data:
        if item.is_standard_gate() and item.params:
            if item.is_parameterized():
                return True
            if any(abs(math.remainder(angle, math.pi / 2)) > 1e-9 for angle in item.params):
                return True
    return False
