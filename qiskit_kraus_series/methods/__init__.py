"""Choosing among the exact routes and Trotter steps, and the user's settings for that choice."""
