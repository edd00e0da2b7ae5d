"""Reads Gmsh files, with their physical groups."""
