"""What the release with format version 4 pickled still opens, and gives the right values."""

import gzip
import pickle
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import scipy
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator
from qiskit.transpiler import PassManager

from qiskit_kraus_series import KrausSeriesPlan, SubtractGate, released_modules

from .stored import populations

FIXTURE = Path(__file__).parents[1] / "fixtures" / "version-4-objects.pickle.gz"
STORED = pickle.loads(gzip.decompress(FIXTURE.read_bytes()))


def opened(data):
    try:
        return pickle.loads(data)
    except (AttributeError, ImportError, TypeError) as error:
        if "kraus_series" in str(error) or not (b"qiskit." in data or b"qutip." in data):
            raise
        pytest.skip(f"This Qiskit or QuTiP does not read what an earlier one pickled: {error}")


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", STORED["systems"])
def test_a_system_evolves_as_it_did(name):
    data, expected = STORED["systems"][name]
    if name == "spline" and np.lib.NumpyVersion(scipy.__version__) < "1.17.0":
        pytest.skip("This SciPy does not read the splines that a later one pickled.")
    tolerance = 2e-3 if "bath" in name else 1e-6
    np.testing.assert_allclose(populations(opened(data)), expected, atol=tolerance)


@pytest.mark.parametrize("name", STORED["series"])
def test_a_series_gives_its_terms(name):
    data, expected = STORED["series"][name]
    series = opened(data)
    assert repr(series) == expected
    assert sum(term.circuit.size() for term in series) > 0


@pytest.mark.parametrize("name", STORED["plans"])
def test_a_plan_keeps_its_circuits_and_can_be_saved(name, tmp_path):
    data, expected = STORED["plans"][name]
    plan = opened(data)
    plan.save(tmp_path / "plan")
    for one in (plan, KrausSeriesPlan.load(tmp_path / "plan")):
        assert (one.num_circuits, one.shots) == expected


@pytest.mark.parametrize("name", STORED["others"])
def test_other_objects_show_what_they_held(name):
    data, expected = STORED["others"][name]
    assert repr(opened(data)).partition(" at 0x")[0] == expected.partition(" at 0x")[0]


def test_the_passes_run():
    circuit = QuantumCircuit(2)
    circuit.append(SubtractGate(2, 1), [0, 1])
    decomposed = PassManager(opened(STORED["passes"])).run(circuit)
    assert "subtract" not in decomposed.count_ops()
    assert Operator(decomposed).equiv(Operator(circuit))


def test_every_released_module_imports_and_no_other_is_made_up():
    for name in released_modules._TODAY:
        assert vars(import_module(f"qiskit_kraus_series.{name}"))
    with pytest.raises(ModuleNotFoundError):
        import_module("qiskit_kraus_series.model.never_released")


def test_a_pickle_opens_before_the_package_is_imported():
    code = "import pickle, sys; print(pickle.loads(sys.stdin.buffer.read()))"
    data, _ = STORED["systems"]["matrices"]
    printed = subprocess.check_output([sys.executable, "-c", code], input=data)
    assert printed.startswith(b"<LindbladSystem on 1 qubit(s)")
