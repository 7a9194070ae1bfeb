"""The records of a plan, its saved file, and the way from inner results to the user's."""
