"""What both methods share: full solutions, the error estimate, and the verdict."""
