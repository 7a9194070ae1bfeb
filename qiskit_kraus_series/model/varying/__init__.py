"""Operators and rates that depend on time or on parameters."""
