"""Fan out, allocate shots, run, filter and recombine."""
