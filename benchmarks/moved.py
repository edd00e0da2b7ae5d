"""Plain DOLFINx on a mesh whose points are really moved."""

from contextlib import contextmanager

import numpy as np
from dolfinx import fem

from sddvs_dolfinx.backend import releases


def at_nodes(domain, displacement):
    """Compile a displacement for the nodes of the mesh."""
    nodes = domain.ufl_domain().ufl_coordinate_element().basix_element.points
    return fem.Expression(displacement, nodes, comm=domain.comm)


@contextmanager
def moved(domain, displacement):
    """Move each node by the displacement's value there, for the variables' present values."""
    geometry = domain.geometry
    if not isinstance(displacement, fem.Expression):
        displacement = at_nodes(domain, displacement)
    cells = np.arange(len(releases.cell_nodes(domain)), dtype=np.int32)
    moves = displacement.eval(domain, cells)
    before = geometry.x.copy()
    geometry.x[releases.cell_nodes(domain), : geometry.dim] += moves
    try:
        yield
    finally:
        geometry.x[:] = before


def moved_solver(case, displacement):
    plain = case.plain_solver()

    def solve(sample):
        case.assign(sample)
        with moved(case.V.mesh, displacement):
            return plain(sample)

    return solve
