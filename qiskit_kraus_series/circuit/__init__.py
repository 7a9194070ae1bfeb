"""The evolution instruction, the three gates, and the circuits they decompose into."""
