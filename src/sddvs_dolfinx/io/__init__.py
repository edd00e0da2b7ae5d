"""Gmsh files in, ParaView files out, and the saved surrogate."""
