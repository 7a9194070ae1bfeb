"""The shape of the source. The order of its folders is checked by lint-imports."""

import ast
import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SOURCE = ROOT / "qiskit_kraus_series"
FOLDERS = sorted({path.parent for path in SOURCE.rglob("*.py")})


@cache
def longest_chain(path):
    nodes = [
        node for node in ast.parse(path.read_text("utf-8")).body if isinstance(node, ast.ImportFrom)
    ]
    names = {
        name
        for node in nodes
        if node.level == 1
        for name in ([node.module] if node.module else [a.name for a in node.names])
    }
    siblings = [path.with_name(f"{name}.py") for name in names]
    return 1 + max((longest_chain(sibling) for sibling in siblings if sibling.exists()), default=0)


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_a_folder_is_small_and_shallow(folder):
    files = list(folder.glob("*.py"))
    assert len(files) <= 15
    assert max(map(longest_chain, files)) - 1 <= 8


def test_no_function_takes_more_than_five_arguments_by_position():
    for path in SOURCE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.FunctionDef):
                names = [arg.arg for arg in node.args.args if arg.arg not in ("self", "cls")]
                assert len(names) <= 5, f"{path.name}: {node.name}"


def test_finishing_a_saved_plan_imports_nothing_that_builds_circuits():
    code = (
        "import sys; from qiskit_kraus_series import KrausSeriesPlan;"
        "KrausSeriesPlan.load('test/fixtures/version-1-shots.zip');"
        "print(*{m.split('.')[1] for m in sys.modules if m.startswith('qiskit_kraus_series.')})"
    )
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True)
    assert set(printed.split()) == {"results", "exceptions", "limits"}
