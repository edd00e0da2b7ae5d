"""What runs for each sample. Needs only NumPy, SciPy and Numba."""
