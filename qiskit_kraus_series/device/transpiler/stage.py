"""The ``kraus_series`` plugin for the transpiler's init stage."""

from __future__ import annotations

from qiskit.transpiler import PassManager, PassManagerConfig
from qiskit.transpiler.passes import HighLevelSynthesis
from qiskit.transpiler.passes.synthesis.high_level_synthesis import HLSConfig
from qiskit.transpiler.preset_passmanagers.plugin import (
    PassManagerStagePlugin,
    PassManagerStagePluginManager,
)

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
