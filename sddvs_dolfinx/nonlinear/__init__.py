"""Terms that are not linear in the solution: at all their points, and at a few."""
