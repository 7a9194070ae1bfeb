"""From Kraus operators to circuit templates and tables of angles."""
