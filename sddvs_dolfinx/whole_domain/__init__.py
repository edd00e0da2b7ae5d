"""Solves the user's own, unsplit problem on the whole mesh."""
