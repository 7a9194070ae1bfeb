"""Knobs in place of the expressions that a user wrote, with the slopes of those."""
