"""Sphinx settings."""

from qiskit_kraus_series import __version__

project = "qiskit-kraus-series"
author = "The qiskit-kraus-series developers"
copyright = f"2026, {author}"
release = __version__

extensions = ["sphinx.ext.autodoc", "sphinx.ext.napoleon", "reno.sphinxext", "qiskit_sphinx_theme"]
exclude_patterns = ["_build"]
html_theme = "qiskit-ecosystem"
html_title = f"{project} {release}"

autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
napoleon_use_ivar = True
