"""Moments, quantiles, Sobol indices and plots."""
