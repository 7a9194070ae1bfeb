"""The examples, which assert their own results, and the README's code, away from the checkout."""

import multiprocessing
import os
import re
import runpy
import subprocess
import sys
from contextlib import redirect_stdout
from pathlib import Path

import pytest
from qiskit_ibm_runtime import fake_provider

ROOT = Path(__file__).parents[1]
EXAMPLES = sorted((ROOT / "docs/examples").glob("*.py"))
LIBRARIES = [
    "matplotlib.pyplot",
    "pytest",
    "qiskit_aer",
    "qiskit_ibm_runtime",
    "qiskit_kraus_series.studies.simulation",
    "qutip",
]


def run(script, folder):
    done = subprocess.run([sys.executable, script], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def run_as_main(script, folder):
    os.chdir(folder)
    with open("printed.txt", "w", encoding="utf-8") as printed, redirect_stdout(printed):
        runpy.run_path(str(script), run_name="__main__")


@pytest.fixture(scope="module")
def processes():
    """A source of new processes that share the imports, which take longer than most examples."""
    if "forkserver" not in multiprocessing.get_all_start_methods():
        return multiprocessing.get_context("spawn")
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(LIBRARIES)
    return context


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.stem)
def test_an_example(example, tmp_path, processes):
    for device in re.findall(r"Fake\w+", example.read_text(encoding="utf-8")):
        if not hasattr(fake_provider, device):
            pytest.skip(f"This version of Runtime has no {device}.")
    process = processes.Process(target=run_as_main, args=(example, tmp_path))
    process.start()
    process.join()
    assert process.exitcode == 0
    assert (tmp_path / "printed.txt").read_text(encoding="utf-8")
    pictured = (ROOT / f"docs/images/{example.stem}.png").exists()
    assert (tmp_path / f"{example.stem}.png").exists() == pictured


def test_the_readmes_code(tmp_path):
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    script = tmp_path / "readme.py"
    script.write_text("\n".join(re.findall(r"```python\n(.*?)```", readme, re.S)), encoding="utf-8")
    printed = run(script, tmp_path).strip()
    assert printed
    assert f"# {printed}" in readme
    assert (tmp_path / "oscillator.png").exists()
