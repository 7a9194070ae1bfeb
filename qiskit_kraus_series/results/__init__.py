"""A plan's records, its saved file, and the recombination of the wrapped primitive's results."""
