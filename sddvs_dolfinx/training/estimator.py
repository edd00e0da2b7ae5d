"""The offline half of the randomised residual estimator (Smetana, Zahm and Patera 2019).

With Ā the typical operator and Ω a few Gaussian columns, the probes are Y = Ā⁻ᵀΩ. This module
applies Yᵀ to every affine term of the residual once, so that ``rom/error_estimate.py`` can form
Yᵀr for a sample at a cost that does not depend on the mesh.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse

from ..full_order.model import FullOrderModel
from ..full_order.trajectory import Trajectory
from ..rom.error_estimate import PROBES, Sketch, error_norms, relative, residual_sums
from ..runtime.parallel import together, total
from ..subdomains.affine_problem import AffineProblem, Subdomain
from ..subdomains.dof_layout import DofLayout
from ..subdomains.modes import Projection
from ..subdomains.state_modes import carried_factors, carried_loads, fields_of
from .residual_scaling import scaled_parts

#: The probes Y on the interiors of this rank's subdomains, and on the interface.
type Probes = tuple[dict[int, np.ndarray], np.ndarray]


def draw_probes(layout: DofLayout, solver: FullOrderModel, seed: int) -> Probes:
    """Y = Ā⁻ᵀΩ, where Ā is the matrix that ``solver`` last solved with. Collective."""
    generator = np.random.default_rng([seed, 5, layout.comm.rank])
    subspace = np.repeat(np.arange(len(layout.subspace_sizes)), PROBES)
    directions = generator.normal(size=(len(subspace), len(layout.subspaces))).T
    directions *= layout.subspaces[:, None] == subspace
    return layout.split(solver.adjoint_solutions(directions))


class ResidualEstimator:
    """Makes the sketches of the residual for any reduced basis. It adds nodes to the graph."""

    def __init__(
        self,
        problem: AffineProblem,
        tangent: AffineProblem,
        probes: Probes,
        rows: np.ndarray,
    ) -> None:
        """``rows`` are random rows of the graph, of which the first is the typical one."""
        self._problem, self._probes, self._rows = problem, probes, rows
        self._parts = scaled_parts(tangent, rows)
        self._is_plain = tangent is problem and not problem.time_grid.width

    def for_problem(self, problem: AffineProblem, tangent: AffineProblem) -> "ResidualEstimator":
        """The same estimator, for the same problem with a finer empirical interpolation."""
        return ResidualEstimator(problem, tangent, self._probes, self._rows)

    def sketch(self, s: int, projection: Projection) -> Sketch:
        """Yᵀ times the terms of the residual on subdomain ``s``, the states' loads included."""
        subdomain, modes = self._problem.subdomains[s], projection.subdomains[s]
        if subdomain.carried is not None:
            fields = fields_of(self._problem, projection, s)
            nodes = carried_factors(
                projection.graph, subdomain.carried, [f.nodes for f in fields[1:]]
            )
            subdomain = replace(
                subdomain,
                load_factors=np.append(subdomain.load_factors, nodes),
                loads=np.vstack([subdomain.loads, carried_loads(subdomain, fields)]),
            )
        is_solved = self._problem.subdomains[s].is_one_term and not projection.is_global
        return self._sketch(s, subdomain, modes.vectors, modes.nodes, is_solved)

    def probes(self, s: int) -> scipy.sparse.csr_array:
        """Y on a subdomain's free dofs, with a block of columns for each of its parts."""
        probes, parts = self._on(s), self._parts[s]
        blocks = [scipy.sparse.coo_array(probes[rows]) for rows, _ in parts]
        order = np.argsort(np.concatenate([rows for rows, _ in parts]))
        return scipy.sparse.block_diag(blocks, "csr")[order]

    def stiffness(self, s: int) -> np.ndarray:
        """The node that says how stiff each of those parts is."""
        return np.array([node for _, node in self._parts[s]], np.int64)

    def _on(self, s: int) -> np.ndarray:
        """Y on a subdomain's free dofs."""
        return np.vstack(
            [self._probes[0][s], self._probes[1][self._problem.layout.patches[s].trace]]
        )

    def _sketch(
        self, s: int, subdomain: Subdomain, modes: np.ndarray, nodes: np.ndarray, solved: bool
    ) -> Sketch:
        """``solved`` says that these are the ``exact_modes`` of a one-term subdomain."""
        probes, parts = self._on(s), self._parts[s]
        operator = np.zeros((len(subdomain.matrix), len(nodes), len(parts), probes.shape[1]))
        load = np.zeros((len(subdomain.loads), *operator.shape[2:]))
        # The floating dofs of a saddle point are in the interior, and were not solved for.
        solved = solved and len(self._problem.layout.subspace_sizes) == 1
        first = subdomain.outer.start if solved else 0
        matrix = (
            subdomain.matrix.block(subdomain.outer, slice(None)) if solved else subdomain.matrix
        )
        for i, (rows, _) in enumerate(parts):
            load[:, i] = subdomain.loads[:, rows] @ probes[rows]
        if len(parts) == 1 and not solved:
            operator[:, :, 0] = matrix.between(probes, modes).mT
        for q in range(len(matrix) if len(parts) > 1 or solved else 0):
            products = matrix.term(q) @ modes
            for i, (rows, _) in enumerate(parts):
                if rows[0] >= first:
                    operator[q, :, i] = products[rows - first].T @ probes[rows]
                else:  # the last modes are A_II⁻¹ of the loads, and the others leave no residual
                    operator[q, len(nodes) - len(load) :, i] = load[:, i]
        stiffness = self.stiffness(s)
        return Sketch(subdomain.factors, subdomain.load_factors, nodes, stiffness, operator, load)

    def interpolation_errors(self, samples: np.ndarray, steps: Sequence[Trajectory]) -> np.ndarray:
        """How far the affine problem's solutions are from the user's, relatively. Collective.

        It is estimated from the residual that the user's solutions leave in the affine equations.
        In time, or with nonlinear terms, the error of the coefficients is taken in its place. If
        that is too little, the acceptance test fails, and the interpolation is tightened then.
        """
        problem, layout = self._problem, self._problem.layout
        if not self._is_plain:
            return problem.largest_defects(samples)
        solutions = np.hstack([own.columns for own in steps])
        interiors, interface = layout.split(solutions)
        size = problem.graph.size
        with together(layout.comm):
            own = size + np.arange(len(samples))  # each solution is the one mode of its sample
            values = problem.values(samples, np.arange(size))
            values = np.hstack([values, np.eye(len(samples))])
            sketches = [
                self._sketch(s, d, np.vstack([interiors[s], interface[d.patch.trace]]), own, False)
                for s, d in problem.subdomains.items()
            ]
            shape = len(samples), self._probes[1].shape[1]
            sums = residual_sums(sketches, lambda nodes: values[:, nodes], shape)[0]
        norms = np.array([layout.norms(solution) for solution in solutions.T])
        return relative(error_norms(total(layout.comm, sums)), norms)
