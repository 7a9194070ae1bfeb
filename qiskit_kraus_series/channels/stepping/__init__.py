"""Steps through layers of small parts: their order, their counts and their error."""
