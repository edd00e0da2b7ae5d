"""Saddle points in odd units on awkward subdomains, whose pieces span the ranks."""

from mpi4py import MPI  # noqa: F401  (loads the MPI library before DOLFINx)

import pytest
from awkward_cuts import CUTS
from problems import tag_cells
from scaled_problems import Units, darcy, heated_membrane, stokes
from support import check, keep_ports

import sddvs_dolfinx as sddvs

if __name__ == "__main__":
    for subdomains in 1, 3:  # by global modes, also with a rank that owns no subdomain
        check(stokes(n=8).case, 1e-3, count=2, subdomains=subdomains)
    keep_ports(pytest.MonkeyPatch())
    for make, cut in (darcy, "two inclusions"), (darcy, "grown 0"), (stokes, "corner cells"):
        scaled = make(n=8)
        check(scaled.case, 1e-3, count=4, subdomains=tag_cells(scaled.square.mesh, CUTS[cut]))
    for make in darcy, heated_membrane:
        model = make(Units.drawn(1)).case.problem(subdomains=5).train(1e-3, samples=64)
        assert model.validate(4).mean < 1e-3
    with pytest.raises(sddvs.InputError, match="singular"):
        darcy(Units.drawn(0), is_enclosed=True).case.problem().train()
