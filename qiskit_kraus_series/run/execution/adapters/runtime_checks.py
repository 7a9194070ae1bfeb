"""Options of Runtime's primitives under which a plan would fail, or be billed for nothing.

Runtime has primitives that prepare their circuits on this machine and older ones that leave it to
the server. They differ in what they can run.
"""

from __future__ import annotations

from typing import Any

from qiskit import QuantumCircuit
from qiskit.transpiler import TranspilerError

from ....exceptions import InputError, warn_caller
from ....results.plan import KrausSeriesPlan
from ....results.records import Forwarded
from .base import numeric_option, packages_of

_FACTORS_NEEDED = {"linear": 2, "exponential": 2, "double_exponential": 4} | {
    f"polynomial_degree_{degree}": degree + 1 for degree in range(1, 8)
}


def is_client_side(primitive: Any) -> bool:
    """Return whether a Runtime primitive prepares its circuits on this machine."""
    return hasattr(primitive, "finalize_options")


def check_plan(primitive: Any, plan: KrausSeriesPlan) -> None:
    """Refuse, by name, an option that keeps the plan from giving its result."""
    options = primitive.finalize_options() if is_client_side(primitive) else primitive.options
    # The result of a PUB without an evolution is handed on as it comes.
    if not all(isinstance(pub.recipe, Forwarded) for pub in plan._record.pub_records):
        _check_execution(options.execution)
    _check_timing(options, primitive.backend(), plan)
    if not plan._record.is_sampler:
        _check_mitigation(options.resilience, is_client_side(primitive))
    for job in plan.jobs:
        for pub in job:
            _check_decoupling(options, pub.circuit)
            if is_client_side(primitive):
                _check_preparation(options.twirling, pub.circuit, plan._record.is_sampler)


def _check_execution(execution: Any) -> None:
    """Refuse options that return no bits, or do not start each shot in 0."""
    kind = getattr(execution, "meas_type", None)
    if kind in ("kerneled", "avg_kerneled"):
        raise InputError(
            f"options.execution.meas_type={kind!r} returns no bits, and the terms of an evolution "
            "are recombined from bits. Set it to 'classified'."
        )
    if execution.init_qubits is False:
        raise InputError(
            "options.execution.init_qubits=False starts each shot where the last one ended, but "
            "an evolution needs its qubits and ancillas to start in 0. Set it to True."
        )


def _check_timing(options: Any, backend: Any, plan: KrausSeriesPlan) -> None:
    """Refuse a delay between shots that the device lacks, or a time limit that a job would pass."""
    configuration = backend.configuration() if hasattr(backend, "configuration") else None
    delay = numeric_option(options, "execution.rep_delay")
    allowed = getattr(configuration, "rep_delay_range", None)
    if delay is not None and allowed:
        shortest, longest = allowed
        # The range was converted from microseconds, with rounding.
        if not shortest * (1 - 1e-9) <= delay <= longest * (1 + 1e-9):
            raise InputError(
                f"options.execution.rep_delay={delay:g} is outside the range of {backend.name}. "
                f"Choose from {shortest:g} to {longest:g} seconds, or leave it unset."
            )
    if delay is None:
        delay = numeric_option(configuration, "default_rep_delay") or 0
    limit = numeric_option(options, "max_execution_time", "environment.max_execution_time")
    if not limit:
        return
    for job in plan._record.submitted:
        shots = plan._record.count(job)[1]
        seconds = shots * delay + sum(
            (sent.executions or 0) * (sent.size.seconds or 0.0) for sent in job if sent.size
        )
        if seconds > limit:
            raise InputError(
                f"options.max_execution_time={limit} would cancel a job, and bill it: its "
                f"{shots:,} shots alone take {seconds:.1f} seconds. Raise it, or ask for fewer "
                "shots."
            )


def _check_mitigation(resilience: Any, client_side: bool) -> None:
    """Refuse mitigation options that exclude each other or lack a noise model."""
    cancels = resilience.pec_mitigation is True
    extrapolates = resilience.zne_mitigation is True
    if cancels and extrapolates:
        raise InputError(
            "options.resilience.pec_mitigation and zne_mitigation, which resilience_level=2 turns "
            "on, exclude each other. Set one of them to False."
        )
    amplifies = extrapolates and resilience.zne.amplifier == "pea"
    # A primitive without this option learns the noise itself.
    lacks_model = client_side and getattr(resilience, "layer_noise_model", ()) is None
    if lacks_model and (cancels or amplifies):
        name = "pec_mitigation" if cancels else "zne.amplifier='pea'"
        raise InputError(
            f"options.resilience.{name} needs a noise model. Set resilience.layer_noise_model for "
            "the layers of plan.jobs, which you can plan with the option off, or leave it off."
        )
    if client_side and extrapolates:
        _check_extrapolators(resilience.zne)


def _check_extrapolators(zne: Any) -> None:
    """Refuse a zero-noise extrapolator with more parameters than there are noise factors."""
    count = 3 if isinstance(zne.noise_factors, str) else len(zne.noise_factors)
    names = [zne.extrapolator] if isinstance(zne.extrapolator, str) else zne.extrapolator
    for name in names:
        if count < _FACTORS_NEEDED.get(name, 1):
            raise InputError(
                f"options.resilience.zne.extrapolator={name!r} needs {_FACTORS_NEEDED[name]} "
                f"noise_factors, not {count}. Give more, or choose 'linear'."
            )


def _check_decoupling(options: Any, circuit: QuantumCircuit) -> None:
    if options.dynamical_decoupling.enable is True and circuit.has_control_flow_op():
        raise InputError(
            "options.dynamical_decoupling.enable does not work with control flow, which a circuit "
            "of the plan has. Set it to False."
        )


def _check_preparation(twirling: Any, circuit: QuantumCircuit, is_sampler: bool) -> None:
    """Refuse a circuit that a client-side primitive could not sort into boxes for twirling."""
    if "box" in circuit.count_ops():
        # The plan is still of use to one who submits its circuits in another way.
        warn_caller("Runtime's Sampler and Estimator refuse a box. Leave it out to run on them.")
        return
    if circuit.has_control_flow_op() and not is_sampler:
        raise InputError(
            "Runtime's Estimator runs no control flow, which a circuit of the plan has. Wrap its "
            "Sampler."
        )
    names = [name for name in ("enable_gates", "enable_measure") if getattr(twirling, name)]
    obstacle = _obstacle_to_twirling(twirling, circuit) if names else None
    if obstacle and not _can_twirl(twirling, circuit, is_sampler):
        raise InputError(
            f"Under options.twirling.{' and '.join(names)}, Runtime cannot twirl a circuit of the "
            f"plan, which has {obstacle} turn off twirling and any mitigation that needs it."
        )


def _obstacle_to_twirling(twirling: Any, circuit: QuantumCircuit) -> str | None:
    """Name what may keep a circuit from being twirled, followed by the start of the advice."""
    if circuit.has_control_flow_op():
        return "control flow. Remove that, or"
    if twirling.enable_gates and "rzz" in circuit.count_ops():
        return "fractional rzz gates. Load the backend with use_fractional_gates=False, or"
    if _measures_midway(circuit):
        return "a mid-circuit measurement. Set twirling.enable_gates too, or"
    return None


def _measures_midway(circuit: QuantumCircuit) -> bool:
    """Return whether any qubit is used again after it is measured.

    The search goes backward only as far as the first measurement, as a plan may hold thousands of
    circuits.
    """
    left = circuit.count_ops().get("measure", 0)
    used: set[Any] = set()
    for item in reversed(circuit.data):
        if not left:
            break
        if item.name == "measure":
            if used.intersection(item.qubits):
                return True
            left -= 1
        if item.name != "barrier":
            used.update(item.qubits)
    return False


def _can_twirl(twirling: Any, circuit: QuantumCircuit, is_sampler: bool) -> bool:
    """Return whether Runtime can twirl a circuit, by trying, as angles and gate order matter."""
    # Samplomatic comes with the client-side primitives, and is slow to import.
    from samplomatic import build
    from samplomatic.transpiler import generate_boxing_pass_manager

    boxing = generate_boxing_pass_manager(
        enable_gates=twirling.enable_gates,
        enable_measures=twirling.enable_measure or not is_sampler,
        twirling_strategy=twirling.strategy.replace("-", "_"),
        twirling_group=getattr(twirling, "group", "pauli"),
        inject_noise_site="after",
    )
    try:
        build(boxing.run(circuit if is_sampler else circuit.measure_all(inplace=False)))
    except Exception as error:
        if isinstance(error, TranspilerError) or "samplomatic" in packages_of(error):
            return False
        raise
    return True
