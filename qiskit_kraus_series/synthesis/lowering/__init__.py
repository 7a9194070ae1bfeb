"""From Kraus operators to templates."""
