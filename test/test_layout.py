"""The shape of the source. The order of its folders is checked by lint-imports."""

import ast
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).parents[1]
SOURCE = ROOT / "qiskit_kraus_series"


FRAME_READERS = {"_getframe", "currentframe", "stack", "extract_stack", "walk_stack"}


def source_files():
    for path in sorted(SOURCE.rglob("*.py")):
        yield path.relative_to(SOURCE).as_posix(), ast.parse(path.read_text("utf-8"))


def lines_that_read_frames(tree):
    """Those in a function that finds a warning's stack level are left out.

    Before Python 3.12, ``warnings.warn`` cannot skip a package's frames by itself.
    """
    match tree:
        case ast.FunctionDef() if "stacklevel=level" in ast.unparse(tree.body[-1]):
            return []
        case ast.Attribute(value=ast.Name(id="sys" | "inspect" | "traceback")):
            return [tree.lineno] if tree.attr in FRAME_READERS else []
        case ast.ImportFrom(module="sys" | "inspect" | "traceback"):
            return [tree.lineno for alias in tree.names if alias.name in FRAME_READERS]
    return [line for node in ast.iter_child_nodes(tree) for line in lines_that_read_frames(node)]


def test_nothing_depends_on_who_calls_it():
    places = [
        f"{name}:{line}" for name, tree in source_files() for line in lines_that_read_frames(tree)
    ]
    assert not places


def test_finishing_a_saved_plan_imports_nothing_that_builds_circuits():
    code = (
        "import sys; from qiskit_kraus_series import KrausSeriesPlan;"
        "KrausSeriesPlan.load('test/fixtures/version-1-shots.zip');"
        "print(*{m.split('.')[1] for m in sys.modules if m.startswith('qiskit_kraus_series.')})"
    )
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True)
    allowed = {"results", "exceptions", "limits", "released_modules", "signed_sums"}
    assert set(printed.split()) == allowed


def test_no_two_classes_share_a_name():
    names = Counter(
        node.name
        for _, tree in source_files()
        for node in ast.walk(tree)
        if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []


def test_contributing_names_only_files_that_exist():
    paths = re.findall(r"`([\w/]+(?:\.py|\.rst|/))`", (ROOT / "CONTRIBUTING.md").read_text("utf-8"))
    known = [f"/{path.as_posix()}{'/' * path.is_dir()}" for path in SOURCE.rglob("*")]
    missing = [
        path
        for path in paths
        if not (ROOT / path).exists() and not any(own.endswith(f"/{path}") for own in known)
    ]
    assert paths and not missing
