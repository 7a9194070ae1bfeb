"""The reduced maps of a block with baths, from QuTiP's fits and its hierarchy of equations."""
