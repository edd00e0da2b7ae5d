"""The condensed method: modes for each face and interior, with Galerkin coefficients."""
