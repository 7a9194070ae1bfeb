"""The plugins that Qiskit finds through entry points: gate synthesis, and an init stage."""

from __future__ import annotations

from typing import Any

from qiskit import QuantumCircuit
from qiskit.transpiler import CouplingMap, PassManager, PassManagerConfig, TranspilerError
from qiskit.transpiler.passes import HighLevelSynthesis
from qiskit.transpiler.passes.synthesis.high_level_synthesis import HLSConfig
from qiskit.transpiler.passes.synthesis.plugin import HighLevelSynthesisPlugin
from qiskit.transpiler.preset_passmanagers.plugin import (
    PassManagerStagePlugin,
    PassManagerStagePluginManager,
)

from ...circuit.diagonal_gates import DiagonalGateBase
from ...circuit.subtract_gate import SubtractGate
from ...exceptions import KrausSeriesError
from .decomposition import GateSurroundings, decompose


class _GatePlugin(HighLevelSynthesisPlugin):
    method = "default"

    def run(
        self,
        high_level_object: Any,
        coupling_map: CouplingMap | None = None,
        target: Any = None,
        qubits: Any = None,
        **options: Any,
    ) -> QuantumCircuit | None:
        if not isinstance(high_level_object, (DiagonalGateBase, SubtractGate)):
            # Another gate of the same name, such as ours after QPY, falls back on its definition.
            return None
        # After layout the gate's qubits are fixed, and a trial layout would say nothing.
        coupling_map = coupling_map if qubits is None else None
        setting = GateSurroundings.of(options.get("num_clean_ancillas", 0), coupling_map, target)
        return decompose(high_level_object, self.method, setting)


class DiagonalDefault(_GatePlugin):
    """Whichever of ``gray`` and ``binary`` has fewer two-qubit gates on the target."""


class DiagonalGray(_GatePlugin):
    """A Gray-code multiplexer without its vanishing Walsh terms."""

    method = "gray"


class DiagonalBinary(_GatePlugin):
    """The paper's circuit: one multi-controlled gate per subset of the qubits."""

    method = "binary"


class SubtractDefault(_GatePlugin):
    """The cheapest of ``ripple``, ``qft`` and a single chain of borrows, on the target."""


class SubtractRipple(_GatePlugin):
    """The paper's chain of decrements, on clean ancillas when there are enough."""

    method = "ripple"


class SubtractQFT(_GatePlugin):
    """Draper's adder, which needs no ancilla."""

    method = "qft"


class EvolutionTranspiled(KrausSeriesError, TranspilerError):
    """An evolution reached the transpiler."""


class RefuseEvolution(HighLevelSynthesisPlugin):
    """Replaces Qiskit's "unable to synthesize" error for an evolution by one that gives the way
    out.
    """

    def run(
        self,
        high_level_object: Any,
        coupling_map: CouplingMap | None = None,
        target: Any = None,
        qubits: Any = None,
        **options: Any,
    ) -> None:
        if target is None and coupling_map is None:
            # Nothing is being compiled for, as in ``circuit.decompose()``.
            return
        raise EvolutionTranspiled(
            "A LindbladEvolution is many circuits, not one, and cannot be transpiled. Leave the "
            "circuit as it is and give the pass manager to the primitive: "
            "KrausSeriesEstimator(primitive, pass_manager=pass_manager). To get the term circuits "
            "themselves, call KrausSeriesEvolution().synthesize(evolution)."
        )


# The instructions of this package that have a synthesis plugin.
_NAMES = ("diagonal_phase", "diagonal_contraction", "subtract", "lindblad_evolution")


class KrausSeriesInit(PassManagerStagePlugin):
    """Decompose this package's gates at every optimization level, then run Qiskit's init stage."""

    def pass_manager(
        self, pass_manager_config: PassManagerConfig, optimization_level: int | None = None
    ) -> PassManager:
        chosen = pass_manager_config.hls_config or HLSConfig()
        config = HLSConfig(
            use_default_on_unspecified=False,
            plugin_selection=chosen.plugin_selection,
            plugin_evaluation_fn=chosen.plugin_evaluation_fn,
            **{name: chosen.methods.get(name, ["default"]) for name in _NAMES},
        )
        target = pass_manager_config.target
        ours = HighLevelSynthesis(
            config,
            coupling_map=target.build_coupling_map()
            if target
            else pass_manager_config.coupling_map,
            qubits_initially_zero=pass_manager_config.qubits_initially_zero,
        )
        stage = PassManager([ours])
        default = PassManagerStagePluginManager().get_passmanager_stage(
            "init", "default", pass_manager_config, optimization_level
        )
        return stage if default is None else stage + default
