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

FRAME_READERS = {"_getframe", "currentframe", "stack", "extract_stack", "walk_stack"}


def source_files():
    for path in sorted(SOURCE.rglob("*.py")):
        yield path.relative_to(SOURCE).as_posix(), ast.parse(path.read_text("utf-8"))


def fields_of(cls):
    """Those that a class declares, and those that its constructor sets."""
    names = {node.target.id for node in cls.body if isinstance(node, ast.AnnAssign)}
    for method in cls.body:
        if isinstance(method, ast.FunctionDef) and method.name in ("__init__", "__post_init__"):
            for node in ast.walk(method):
                match node:
                    case ast.Attribute(value=ast.Name(id="self"), ctx=ast.Store()):
                        names.add(node.attr)
    return names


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


def test_no_class_but_a_saved_record_has_more_than_twelve_fields():
    too_large = {
        node.name
        for name, tree in source_files()
        if name != "results/records.py"
        for node in ast.walk(tree)
        if isinstance(node, ast.ClassDef) and len(fields_of(node)) > 12
    }
    assert not too_large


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
