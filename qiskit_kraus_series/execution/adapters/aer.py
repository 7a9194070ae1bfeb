"""Aer's primitives."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import DataBin, PrimitiveResult, PubResult
from qiskit.providers import BackendV2

from ... import limits
from ...exceptions import KrausSeriesError
from ...results.plan import active_qubits
from ...results.records import Pub
from ...systems.varying.spans import warn_caller
from ...target.default import LOCAL_JOB_SHOTS
from ...target.description import Instructions, JobRules, TargetDescription
from .base import LocalAdapter, number, with_own_options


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
