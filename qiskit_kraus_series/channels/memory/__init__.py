"""The reduced maps of a block with non-Markovian baths, by hierarchical equations of motion (HEOM).

``maps`` is the entry. ``convergence`` refines the baths' ``fits`` and deepens the ``hierarchy`` of
the block's ``equation`` until the maps stop changing.
"""
