"""What will run the circuits: its instructions, its jobs and its device."""
