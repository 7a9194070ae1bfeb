"""From PUBs to jobs: light cones, terms, shots and transpiled circuits."""
