"""The limit of long times."""
