"""Random variables and random fields."""
