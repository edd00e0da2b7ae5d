"""Nonlinear blocks: against ``NonlinearProblem``, and against pyMOR's POD with interpolation.

The plain solves start from the solution at k = 0.55, and stop at a residual of 1e-6. pyMOR gets its
snapshots from them. Its linear terms are exact, and the nonlinear one is interpolated by DEIM from
a NumPy kernel. It is told the fewest snapshots that reach the tolerance, and does not validate.
"""

from mpi4py import MPI  # noqa: F401  (loads libmpi for DOLFINx)

import numpy as np
import scipy.sparse
from measure import fastest, per_sample, timed
from pymor.algorithms.ei import deim
from pymor.algorithms.pod import pod
from pymor.core.exceptions import InversionError, NewtonError
from pymor.core.logger import set_log_levels
from pymor.models.basic import StationaryModel
from pymor.operators.constructions import LincombOperator
from pymor.operators.ei import EmpiricalInterpolatedOperator
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import ProjectionParameterFunctional
from pymor.reductors.basic import StationaryRBReductor
from pymor.solvers.newton import NewtonSolver
from pymor.vectorarrays.numpy import NumpyVectorSpace
from scripts import nonlinear_blocks

import sddvs_dolfinx as sddvs

set_log_levels({"pymor": "ERROR"})

TOL, TESTS = 1e-4, 40


def _from_typical(script):
    script.options = {"snes_rtol": 1e-6}
    script.guess = next(script.steps(np.full(9, 0.55))).x.array.copy()
    return lambda xi: next(script.steps(xi)).x.array.copy()


def compare(n, only, folder):
    nonlinear_blocks(3, 6, only).problem().train(1e-2)  # compiles the forms
    script = nonlinear_blocks(3, n, only)
    seconds, model = timed(lambda: script.problem().train(TOL))
    model.save(f"{folder}/{n} {only}")
    tests, solve = model.sample(TESTS, 1), _from_typical(script)
    plain, online, errors = [], [], []
    for some in np.array_split(tests, 5):  # in turn, since the machine's speed drifts
        for xi in some:
            spent, exact = timed(lambda xi=xi: solve(xi))
            plain.append(spent)
            errors.append(
                np.linalg.norm(model.solution(xi).x.array - exact) / np.linalg.norm(exact)
            )
        online.append(per_sample(model.outputs, model.sample(256, 2)))
    return {
        "dofs": model.report.dofs,
        "seconds": seconds,
        "solves": model.report.full_solves,
        "modes": model.coefficients(tests[0]).size,
        "points": model.report.terms["points"],
        "error": np.mean(errors),
        "ratios": np.quantile(model.error_estimate(tests) / errors, [0, 1]).tolist(),
        "online": np.median(online),
        "single": per_sample(lambda batch: [model.outputs(xi) for xi in batch], tests),
        "plain": 1e6 * np.median(plain),
    }


def online_ratio(folder, *sizes):
    """Of two models that ``compare`` saved, timed in turn."""
    models = [sddvs.load(f"{folder}/{n} None") for n in sizes]
    times = [[per_sample(m.outputs, m.sample(256, 2)) for m in models] for _ in range(3)]
    return np.median([first / second for first, second in times])


class _Cubic(Operator):
    """∫ k u² ∇u·∇v on P1 triangles. A cell's ``sources`` and ``targets`` are -1 for no dof."""

    linear = False

    def __init__(self, sources, targets, stiffness, blocks, sizes):
        self.__auto_init(locals())
        self.source, self.range = map(NumpyVectorSpace, sizes)
        self.parameters_own = {"k": 9}

    def _on_cells(self, u, mu):
        u = np.append(u, 0)[self.sources]
        k, summed = mu["k"][self.blocks], u.sum(axis=1)
        fluxes = np.einsum("cij,cj->ci", self.stiffness, u)
        return (
            k * ((u * u).sum(axis=1) + summed**2) / 12,
            k[:, None] * (u + summed[:, None]) / 6,
            fluxes,
        )

    def apply(self, U, mu=None):
        columns = []
        for u in U.to_numpy().T:
            means, _, fluxes = self._on_cells(u, mu)
            values = (means[:, None] * fluxes).ravel()
            columns.append(np.bincount(self.targets.ravel() + 1, values, self.range.dim + 1)[1:])
        return self.range.make_array(np.transpose(columns))

    def jacobian(self, U, mu=None):
        means, slopes, fluxes = self._on_cells(U.to_numpy()[:, 0], mu)
        values = means[:, None, None] * self.stiffness + fluxes[:, :, None] * slopes[:, None]
        rows, columns = np.broadcast_arrays(self.targets[:, :, None], self.sources[:, None])
        kept = (rows >= 0) & (columns >= 0)
        entries = values[kept], (rows[kept], columns[kept])
        return NumpyMatrixOperator(
            scipy.sparse.csr_matrix(entries, (self.range.dim, self.source.dim))
        )

    def restricted(self, dofs):
        cells = np.isin(self.targets, dofs).any(axis=1)
        needed = np.setdiff1d(self.sources[cells], [-1])

        def renumbered(table, kept):
            places = np.full(self.source.dim + 1, -1)
            places[kept] = np.arange(len(kept))
            return places[table[cells]]

        tables = renumbered(self.sources, needed), renumbered(self.targets, dofs)
        return _Cubic(
            *tables, self.stiffness[cells], self.blocks[cells], (len(needed), len(dofs))
        ), needed


def _terms(script):
    """On the free dofs: the linear operator, the cubic one, the load; and those dofs."""
    V = script.V
    free = np.setdiff1d(np.arange(len(script.guess)), script.bcs[0].dof_indices()[0])
    places = np.full(len(script.guess), -1)
    places[free] = np.arange(len(free))
    corners, cells = V.tabulate_dof_coordinates()[V.dofmap.list, :2], places[V.dofmap.list]
    edges = np.roll(corners, 1, axis=1) - np.roll(corners, -1, axis=1)
    areas = np.abs(np.linalg.det(edges[:, :2])) / 2
    stiffness, blocks = (
        edges @ edges.transpose(0, 2, 1) / (4 * areas[:, None, None]),
        script.tags.values,
    )
    rows, columns = np.broadcast_arrays(cells[:, :, None], cells[:, None])
    matrices = []
    for block in range(9):
        kept = (rows >= 0) & (columns >= 0) & (blocks == block)[:, None, None]
        entries = stiffness[kept], (rows[kept], columns[kept])
        matrices.append(NumpyMatrixOperator(scipy.sparse.csr_matrix(entries, (len(free),) * 2)))
    linear = LincombOperator(matrices, [ProjectionParameterFunctional("k", 9, i) for i in range(9)])
    load = np.bincount(cells.ravel() + 1, np.repeat(10 * areas / 3, 3))[1:]
    cubic = _Cubic(cells, cells, stiffness, blocks, (len(free),) * 2)
    return linear, cubic, NumpyMatrixOperator(load[:, None]), free


def by_pymor():
    script = nonlinear_blocks()
    problem, solve = script.problem(), _from_typical(script)
    linear, cubic, load, free = _terms(script)
    tests, training = problem.sample(TESTS, 1), problem.sample(400, 0)
    exact, space = np.array([solve(xi)[free] for xi in tests]), linear.source
    parameters = [cubic.parameters.parse(xi) for xi in tests]
    newton, snapshots, images, solving = (
        NewtonSolver(rtol=1e-8, maxiter=30),
        space.empty(),
        space.empty(),
        0,
    )

    def reduced(share):
        basis = pod(snapshots, modes=int(share * len(snapshots)), rtol=0)[0]
        dofs, collateral, _ = deim(images, modes=len(images), rtol=1e-9)
        interpolated = EmpiricalInterpolatedOperator(cubic, dofs, collateral, triangular=False)
        reductor = StationaryRBReductor(StationaryModel(linear + interpolated, load), basis)
        return basis, reductor.reduce(), basis.inner(space.make_array(script.guess[free, None]))

    def answers(rom, guess):
        rhs, start = rom.rhs.as_range_array(), rom.solution_space.make_array(guess)
        return [
            newton.solve(rom.operator, rhs, mu=mu, initial_guess=start).to_numpy()[:, 0]
            for mu in parameters
        ]

    def error(basis, rom, guess):
        try:
            found = np.array(answers(rom, guess)) @ basis.to_numpy().T
        except (NewtonError, InversionError):
            return np.inf
        return np.mean(np.linalg.norm(found - exact, axis=1) / np.linalg.norm(exact, axis=1))

    best = np.inf, 1.0
    while best[0] > TOL and len(snapshots) < len(training):
        for xi in training[len(snapshots) :][: max(96 - len(snapshots), len(snapshots) // 4)]:
            spent, u = timed(lambda xi=xi: space.make_array(solve(xi)[free, None]))
            solving += spent
            snapshots.append(u)
            images.append(cubic.apply(u, cubic.parameters.parse(xi)))
        tried = [(error(*reduced(share)), share) for share in (0.6, 0.9)]
        best = tried[0] if tried[0][0] <= TOL else min(tried)
    reducing, (basis, rom, guess) = fastest(lambda: reduced(best[1]), 1)
    online = per_sample(lambda _: answers(rom, guess), parameters) if best[0] < np.inf else np.inf
    return {
        "seconds": solving + reducing,
        "solves": len(snapshots),
        "modes": len(basis),
        "error": best[0],
        "online": online,
    }
