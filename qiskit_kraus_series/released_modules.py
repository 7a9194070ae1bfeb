"""Where the modules of earlier releases are today, so that what users pickled still opens.

A pickle names each class by the module that defined it at the time. When such a module no longer
exists, Python asks the finder here for it, and gets a stand-in that holds today's classes.
"""

from __future__ import annotations

from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_PREFIX = f"{__package__}."

_TODAY = {
    "circuit.diagonal_gates": "circuit.diagonal_gates",
    "circuit.evolution": "circuit.evolution",
    "circuit.sketch": "circuit.sketch",
    "circuit.subtract_gate": "circuit.subtract_gate",
    "correlations": "studies.correlations",
    "execution.job": "run.execution.job",
    "planning.cache": "planning.cache",
    "primitives.base": "run.primitives.base",
    "primitives.engine": "results.version_1_pickles",
    "primitives.estimator": "run.primitives.estimator",
    "primitives.from_estimator": "results.version_1_pickles",
    "primitives.plan": "results.version_1_pickles",
    "primitives.recipes": "results.version_1_pickles",
    "primitives.results": "results.version_1_pickles",
    "primitives.sampler": "run.primitives.sampler",
    "primitives.to_sampler": "results.version_1_pickles",
    "results.plan": "results.plan",
    "results.records": "results.records",
    "results.storage": "results.storage",
    "results.variants": "results.variants",
    "series.choi": "channels.choi",
    "series.operators": "channels.operators",
    "simulation": "studies.simulation",
    "spectra": "studies.spectra",
    "synthesis.bounds": "methods.bounds",
    "synthesis.dilation": "synthesis.dilation",
    "synthesis.evolution": "methods.evolution",
    "synthesis.factors": "synthesis.factors",
    "synthesis.routes.pauli": "synthesis.routes.pauli",
    "synthesis.series": "methods.series",
    "systems.analysis": "model.analysis",
    "systems.blocks": "model.blocks",
    "systems.forms": "model.forms",
    "systems.generators.opaque": "model.generators.functions",
    "systems.generators.weights": "model.generators.sums",
    "systems.memory.baths": "model.memory.baths",
    "systems.memory.environments": "model.memory.environments",
    "systems.memory.maps": "model.memory.maps",
    "systems.memory.tables": "model.memory.tables",
    "systems.relations": "model.analysis",
    "systems.system": "model.system",
    "systems.varying.coefficients": "model.varying.coefficients",
    "systems.varying.drive": "model.varying.drive",
    "systems.varying.functions": "model.varying.functions",
    "systems.varying.quantities": "model.varying.quantities",
    "trajectory": "studies.trajectory",
    "transpiler.passes": "device.transpiler.passes",
    "transpiler.plugins": "device.transpiler.plugins",
    "transpiler.stage": "device.transpiler.plugins",
}
"""For every released module that defined a public name or a class within a pickle, its heir."""


class ReleasedModuleFinder(MetaPathFinder, Loader):
    """Imports a module, or a folder, that a release had. It must come last in ``sys.meta_path``."""

    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if not fullname.startswith(_PREFIX):
            return None
        name = fullname.removeprefix(_PREFIX)
        is_folder = any(released.startswith(f"{name}.") for released in _TODAY)
        if is_folder or name in _TODAY:
            return ModuleSpec(fullname, self, is_package=is_folder)
        return None

    def exec_module(self, module: ModuleType) -> None:
        if heir := _TODAY.get(module.__name__.removeprefix(_PREFIX)):
            members = vars(import_module(_PREFIX + heir))
            vars(module).update({k: v for k, v in members.items() if not k.startswith("__")})
