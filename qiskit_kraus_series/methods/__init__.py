"""Choosing among the exact routes and Trotter steps, and the settings that steer the choice."""
