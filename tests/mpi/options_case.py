"""Run under mpiexec: each rank warns of the same keys, also where only one rank reads some."""

import pytest
from problems import blocks

from sddvs_dolfinx import SddvsWarning

options = {
    "ksp_type": "gmres",
    "pc_type": "telescope",
    "pc_telescope_reduction_factor": 2,
    "telescope_pc_type": "jacobi",
    "telescope_ksp_type": "preonly",
    "ksp_rtoll": 1e-9,
}
problem = blocks(2, 8).problem(petsc_options=options)
with pytest.warns(SddvsWarning, match="use 'ksp_rtoll' of") as caught:
    problem.solve(problem.sample(2))
assert len(caught) == 1
