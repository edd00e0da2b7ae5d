"""Time loops and nonlinear problems on several ranks, against the plain script on the same."""

import tempfile

from mpi4py import MPI

import nonlinear_cases
import numpy as np
import pytest
from stepped_cases import heat, keeps_tol, moving_source, newmark, studied_heat
from support import distance, keep_ports

import sddvs_dolfinx as sddvs
from sddvs_dolfinx.full_order import step_loads

comm = MPI.COMM_WORLD

script, plainly = studied_heat()
script.outputs = {name: script.outputs[name] for name in ("linear", "stored", "probe", "hottest")}
model = keeps_tol(script, count=2, derived=script.derived)
xi = model.sample(1, 5)[0]
exact = plainly(xi)
for name, values in model.outputs(xi).items():
    assert np.linalg.norm(values[0] - exact[name]) < 3e-4 * np.linalg.norm(exact[name])
assert model.validate(1).output_errors["slope"] < 3e-4
samples = model.sample(5, 1)
mean = np.mean([u.x.array for u in model.solution(samples, 2)], axis=0)
assert model.statistics(samples).at(2).mean.x.array == pytest.approx(mean)

with pytest.raises(sddvs.InputError, match="blows up"):
    heat("explicit").problem().train(1e-3)
with pytest.raises(sddvs.InputError, match="differ between MPI ranks"):
    heat(times=np.arange(4.0) + comm.rank).problem()

step_loads._LEAST_WORK = 0
keeps_tol(newmark() if comm.size == 2 else moving_source(), count=2)

script = nonlinear_cases.radiator()
model = keeps_tol(script, count=2)
keeps_tol(
    nonlinear_cases.allen_cahn() if comm.size == 2 else nonlinear_cases.warm_conductor(), count=2
)
with pytest.raises(sddvs.ConvergenceError, match="failed at rate = 9"):
    nonlinear_cases.reaction().problem().solve([9, 1])

with pytest.raises(sddvs.ConvergenceError, match="time_limit"):
    heat().problem().train(time_limit=1e-9)
# Exact tensors and a cubature on global modes, also with ranks that own no nonlinear subdomain.
assert keeps_tol(nonlinear_cases.small_loop(), count=2).report.terms["points"] == 0
keeps_tol(script, count=2, subdomains=1)
with pytest.MonkeyPatch.context() as patch:
    keep_ports(patch)
    keeps_tol(script, count=2)

with tempfile.TemporaryDirectory() as folder:
    model.save(path := comm.bcast(folder) + "/model.sddvs")
    xi = model.sample(1)
    assert distance(sddvs.load(path, script.V).solution(xi), model.solution(xi)) < 1e-13
    comm.barrier()
