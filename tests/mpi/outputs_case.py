"""Outputs and derived fields on any number of ranks."""

import tempfile
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from output_cases import conduction, owned, warm_room
from support import Square
from test_derived import VERSION_2, agrees_with_plain_dolfinx, fields_study
from test_output_kinds import on_square

import sddvs_dolfinx as sddvs

comm = MPI.COMM_WORLD


def promises():
    if comm.size == 2:  # the rest does as well on more ranks, and sooner
        conduction().check(count=10)
        warm_room().check(count=10, method="explicit")
    s = Square(("Lagrange", 2), 1)  # a rank may have no cells

    def outputs(u, k):
        return {"peak": sddvs.Maximum(k * u, s.V), "jump": ufl.jump(u.dx(0)) ** 2 * ufl.dS}

    on_square(s, outputs, lambda u, k: {"d": (k * u, s.V)}).check(count=3)


def fields(folder):
    study = fields_study()
    model = study.check(1e-7, 5)
    samples = model.sample(20, 3)
    values, stats = study.plain(samples)["cube"], model.statistics(samples).derived["cube"]
    np.testing.assert_allclose(owned(stats.std), values.std(axis=0), rtol=1e-5)
    np.testing.assert_allclose(owned(stats.quantile(0.3)), np.quantile(values, 0.3, axis=0), 1e-5)
    assert max(model.validate(3).output_errors.values()) < 1e-6
    model.save(folder / "m")
    for path in (folder / "m", VERSION_2):
        agrees_with_plain_dolfinx(sddvs.load(path, study.case.V), study)
    alone = fields_study(Square(n=2, comm=MPI.COMM_SELF).mesh) if comm.rank == 0 else None
    if alone:
        agrees_with_plain_dolfinx(sddvs.load(folder / "m", alone.case.V), alone)


def failures():
    s = Square(("Lagrange", 2), 4)
    corner = ufl.conditional(s.x[0] + s.x[1] < 0.1, 1, 0)  # on one rank
    study = on_square(
        s, lambda u, k: {}, lambda u, k: {"d": (ufl.sqrt(k - 1.04 * corner) * u, s.V)}
    )
    with pytest.raises(sddvs.InputError, match="'d' is not finite"):
        study.problem().train(1e-3)
    with pytest.raises(sddvs.InputError, match="no value for 4"):
        sddvs.piecewise(s.mesh, s.tags, {(1, 2, 3): 1.0})


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        promises()
        fields(Path(comm.bcast(scratch)))
        failures()
