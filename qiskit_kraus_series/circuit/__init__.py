"""The evolution instruction, the public gates, templates, and reading a user's circuit."""
