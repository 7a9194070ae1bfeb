"""The exact routes from a block to its expansion, each for one kind of structure."""
