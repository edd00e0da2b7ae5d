"""Partition, interface and interior dofs, assembly and sparse solvers."""
