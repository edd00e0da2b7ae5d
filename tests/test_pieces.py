"""Saddle points train on subdomains of any shape."""

from functools import cache, partial

import numpy as np
import pytest
import ufl
from awkward_cuts import CUTS
from problems import tag_cells
from scaled_problems import Reference, Units, darcy, mixed, stokes
from support import Square
from test_mpi import TESTS, run

import sddvs_dolfinx as sddvs
from sddvs_dolfinx.rom import evaluator

TOL = 1e-3
PAIRS = {
    "RT1": darcy,
    "RT3": partial(darcy, degree=3),
    "Taylor-Hood": partial(stokes, n=8),
    "P2-P0": partial(stokes, n=8, pressure=("DG", 0)),
}
CASES = [("RT1", cut) for cut in CUTS] + [
    ("RT3", "two inclusions"),
    ("RT3", "single cells"),
    ("Taylor-Hood", "one inclusion"),
    ("Taylor-Hood", "corner cells"),
    ("Taylor-Hood", "single cells"),
    ("Taylor-Hood", "grown 0"),
    ("P2-P0", "pieces that touch at vertices"),
    ("P2-P0", "grown 1"),
]


@cache
def reference(pair):
    return Reference(PAIRS[pair]())


@pytest.mark.parametrize(("pair", "cut"), CASES)
def test_awkward_cuts_train_and_stay_in_the_lanes(pair, cut, ports, monkeypatch):
    units = Units.drawn(CASES.index((pair, cut)))
    scaled = PAIRS[pair](units)
    tags = tag_cells(scaled.square.mesh, lambda x: CUTS[cut](x / units.length))
    model = scaled.case.problem(subdomains=tags).train(TOL, samples=64)
    if pair != "Taylor-Hood":  # whose free constant may be spread over the modes of several ports
        monkeypatch.delattr(evaluator, "pivoted_lu")
    error = reference(pair).error(model.solution, scaled)
    assert error < TOL
    assert reference(pair).output_error(model, scaled) < TOL
    assert 0.2 < model.error_estimate(reference(pair).samples).mean() / error < 5
    assert model.report.full_solves <= 40


def test_two_inclusions_with_one_tag(either_modes):
    s = Square(mixed(("RT", 1, None), ("DG", 0, None)), 16)
    (u, p), (v, q) = ufl.split(s.u), ufl.split(s.v)
    dx = ufl.Measure("dx", s.mesh, subdomain_data=tag_cells(s.mesh, CUTS["two inclusions"]))
    a = ufl.dot(u, v) * dx(0) + ufl.dot(u, v) / s.uniform(0.1, 1) * dx(1)
    a -= (p * ufl.div(v) + q * ufl.div(u)) * dx
    L = -(1 - s.x[0]) * ufl.dot(v, ufl.FacetNormal(s.mesh)) * ufl.ds
    model = sddvs.RandomProblem(a, L, outputs={"flux": v[0] * dx}).train()
    np.testing.assert_allclose(model.outputs([1.0])["flux"], 1, rtol=1e-6)


def test_pieces_that_span_two_ranks():
    run(2, TESTS / "mpi" / "pieces_case.py")
