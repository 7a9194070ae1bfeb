"""The examples, which assert their own results, and the README's code, away from the checkout."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
EXAMPLES = sorted((ROOT / "docs/examples").glob("*.py"))


def run(script, folder):
    done = subprocess.run([sys.executable, script], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.stem)
def test_an_example(example, tmp_path):
    assert run(example, tmp_path)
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
