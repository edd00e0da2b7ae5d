"""Training's full solves keep to one branch of u³ - g u = t, whose roots are known."""

from contextlib import closing

import nonlinear_cases as cases
import numpy as np
import pytest
import ufl
from dolfinx import fem

import sddvs_dolfinx as sddvs
from sddvs_dolfinx.full_order.model import FullOrderModel


def pitchfork(tilt, guess, wind=0.0):
    """The solutions are constant. A wind leaves them alone, and makes the Jacobian unsymmetric."""
    s = cases.Square(n=2)
    u, growth = fem.Function(s.V), s.uniform(-1, 1, name="growth")
    tilt, wind = cases.constants(s.mesh, tilt, wind)
    u.x.array[:] = guess
    reaction = u**3 - growth * u - tilt + wind * u.dx(0)
    F = (ufl.inner(ufl.grad(u), ufl.grad(s.v)) + reaction * s.v) * s.dx
    return closing(FullOrderModel(sddvs.RandomNonlinearProblem(F, u)._discrete.stages))


def roots(growth, tilt):
    found = np.roots([1, 0, -growth, -tilt])
    return np.sort(found[np.isreal(found)].real)


def solved(full, growths, **options):
    samples = np.array(growths, float)[:, None]
    return np.array([t.columns.mean() for t, _ in full.snapshots(samples, 1e-8, **options)])


@pytest.mark.parametrize("wind", [0, 1])
@pytest.mark.parametrize("growths", [(-0.9, 0.8, 0.02), (-0.3, 1, -1), (0.9, -0.7), (-0.5, 0.5)])
def test_a_walk_follows_the_turn_of_an_imperfect_pitchfork(growths, wind):
    with pitchfork(1e-3, 1.5, wind) as full:
        assert solved(full, growths) == pytest.approx([roots(g, 1e-3)[-1] for g in growths])


def test_a_first_guess_that_leads_to_the_unstable_branch_is_refused():
    refusal = pytest.raises(sddvs.ConvergenceError, match=r"growth = 0.8 .* leads to another")
    with pitchfork(1e-3, 0) as full, refusal:
        solved(full, [-0.9, 0.8])


def test_a_branch_is_followed_through_a_point_where_another_crosses_it():
    with pitchfork(0, 0) as full:
        assert not solved(full, [-0.9, 0.8]).any()


@pytest.mark.parametrize("first", [-0.5, 0.7])
@pytest.mark.parametrize("wrong", [0, 1], ids=["mirror image", "unstable"])
def test_a_surrogate_on_another_branch_does_not_mislead_a_snapshot(first, wrong):
    exact = roots(0.8, 1e-3)
    with pitchfork(1e-3, 1.5) as full:
        solved(full, [first])
        found = solved(full, [0.8], guess=lambda _: np.full(9, exact[wrong]), is_test=False)
    assert found == pytest.approx(exact[-1])
