"""A description of the primitive and the device that will run the circuits."""
