"""The propagator at t = ∞, which takes any state to its steady state."""
