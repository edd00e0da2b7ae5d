"""What a user asks of the solution: declared, evaluated in full, and reduced."""
