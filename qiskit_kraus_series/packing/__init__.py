"""From rows that must run to the jobs that hold them, and their price."""
