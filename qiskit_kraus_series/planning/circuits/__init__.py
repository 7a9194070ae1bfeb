"""Packing terms into few circuits, and building those."""
