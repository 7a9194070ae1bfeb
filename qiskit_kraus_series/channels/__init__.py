"""The mathematics: Kraus operators as arrays over time. Knows no circuits."""
