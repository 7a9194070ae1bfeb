"""The inner jobs of one run: simulated here, or submitted to a primitive that may charge."""
