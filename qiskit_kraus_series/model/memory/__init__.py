"""What makes an evolution remember its past: baths, or maps that are given as they are."""
