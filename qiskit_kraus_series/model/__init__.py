"""What is simulated: operator input, systems and their structure."""
