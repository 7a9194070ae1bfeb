"""Structure found in a system's operators."""
