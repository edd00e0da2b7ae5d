"""Statistics over a user's samples, and data that differ between the ranks."""

from mpi4py import MPI

import numpy as np
import pytest
from rod import Rod, end_value

import sddvs_dolfinx as sddvs

rod, rank = Rod(), MPI.COMM_WORLD.rank
k, c = rod.variable("k"), rod.variable("c", np.array([1.0, 2.0, 4.0]))
model = rod.train(k, c, correlation={("k", "c"): 0.5})
for count in (3, 101):
    xi = model.sample(count)
    end = model.statistics(xi).outputs["end"]
    np.testing.assert_allclose(end.samples, end_value(*xi.T))
    assert (end.mean, end.std) == pytest.approx((end.samples.mean(), end.samples.std()))

for differing in (
    lambda: model.statistics(model.sample(8, seed=rank)),
    lambda: model.statistics(xi if rank else 8),
    lambda: rod.problem(k, c, correlation={("k", "c"): 0.1 * rank}),
    lambda: rod.problem(k, rod.variable("own", np.array([1.0, 2.0 + rank]))),
):
    with pytest.raises(sddvs.InputError, match="differ between MPI ranks"):
        differing()
