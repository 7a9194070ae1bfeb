"""The exact routes from a block to its terms, one to a file."""
