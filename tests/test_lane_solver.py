"""The factorisation in the lanes, against a dense solve."""

import numpy as np
import pytest

from sddvs_dolfinx.graph.program import ONE, Graph
from sddvs_dolfinx.kernels.sparsity import Superelement
from sddvs_dolfinx.rom.evaluator import Evaluator


@pytest.mark.parametrize("is_symmetric", [True, False])
@pytest.mark.parametrize("count", [1, 2])
def test_a_batch_with_fronts_of_every_width(count, is_symmetric, monkeypatch):
    monkeypatch.setattr(Evaluator, "_retries", lambda _: [])  # pivoting would hide wrong factors
    rng = np.random.default_rng(0)
    batch = rng.uniform(0.5, 2, (3, 1))
    for size in [*range(1, 27), 41, 70, 107]:
        owns = [i * (size - 1 - size // 3) + np.arange(size) for i in range(count)]
        graph, elements = Graph(1), []
        unknowns = graph.given(owns[-1][-1] + 1)
        matrices, load = np.zeros((3, len(unknowns), len(unknowns))), np.zeros(len(unknowns))
        for own in owns:
            terms, loads = rng.normal(size=(2, size, size)), rng.normal(size=(1, size))
            terms = terms + is_symmetric * terms.mT + 6 * size * np.eye(size)
            elements.append(Superelement(own, np.array([ONE, 1]), terms, np.array([ONE]), loads))
            matrices[:, own[:, None], own] += terms[0] + batch[:, None] * terms[1]
            load[own] += loads[0]
        found, failed = Evaluator(graph.program(), elements, unknowns).values(batch, unknowns)
        expected = np.linalg.solve(matrices, load)
        assert not len(failed)
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-13 * np.abs(expected).max())
