"""Sphinx settings."""

from pathlib import Path

from docutils import nodes
from docutils.parsers.rst import Directive

from qiskit_kraus_series import __version__

project = "qiskit-kraus-series"
author = "The qiskit-kraus-series developers"
copyright = f"2026, {author}"
release = __version__

extensions = ["sphinx.ext.autodoc", "sphinx.ext.napoleon", "qiskit_sphinx_theme"]
exclude_patterns = ["_build"]
html_theme = "qiskit-ecosystem"
html_title = f"{project} {release}"

autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
napoleon_use_ivar = True


class NotesWithoutHistory(Directive):
    """Stands in for reno, which fails in an exported tree or a shallow clone."""

    has_content = True

    def run(self):
        text = "This copy has no git history to sort the notes by. Read them in releasenotes/notes."
        return [nodes.paragraph(text=text)]


def setup(app):
    git = Path(__file__).parents[1] / ".git"
    if git.is_dir() and not (git / "shallow").exists():
        app.setup_extension("reno.sphinxext")
    else:
        app.add_directive("release-notes", NotesWithoutHistory)
