"""The pieces that templates and gates are drawn from."""
