"""The offline half of the error estimate in ``online/error_estimate.py``."""

import numpy as np

from ..online.error_estimate import PROBES, Sketch, error_norms, relative, residual_sums
from ..parallel import together, total
from ..subdomains.affine_problem import AffineProblem
from ..subdomains.dof_layout import Layout
from .interfaces import FullSolutions
from .residual_scaling import scaled_parts

#: Y on the interiors of this rank's subdomains, and on the interface.
type Probes = tuple[dict[int, np.ndarray], np.ndarray]


def draw_probes(layout: Layout, solver: FullSolutions, seed: int) -> Probes:
    """Y = Ā⁻ᵀΩ, where Ā is the matrix that ``solver`` last solved with. Collective."""
    generator = np.random.default_rng([seed, 5, layout.comm.rank])
    subspace = np.repeat(np.arange(len(layout.subspace_sizes)), PROBES)
    directions = generator.normal(size=(len(subspace), len(layout.subspaces))).T
    directions *= layout.subspaces[:, None] == subspace
    return layout.split(solver.adjoint_solutions(directions))


class Sketcher:
    """The ``Estimator`` of a steady linear problem. It adds nodes to the problem's graph."""

    def __init__(self, problem: AffineProblem, probes: Probes, samples: np.ndarray) -> None:
        """``samples`` starts with the sample of Ā."""
        self._problem, self._probes, self._samples = problem, probes, samples
        self._parts = scaled_parts(problem, samples)

    def for_problem(self, problem: AffineProblem) -> "Sketcher":
        return Sketcher(problem, self._probes, self._samples)

    def sketch(self, s: int, modes: np.ndarray, nodes: np.ndarray, solved: bool) -> Sketch:
        """``solved`` says that these are the ``exact_modes`` of a one-term subdomain."""
        subdomain, parts = self._problem.subdomains[s], self._parts[s]
        probes = np.vstack([self._probes[0][s], self._probes[1][subdomain.patch.trace]])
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
        for q in range(len(matrix)):
            products = matrix.term(q) @ modes
            for i, (rows, _) in enumerate(parts):
                if rows[0] >= first:
                    operator[q, :, i] = products[rows - first].T @ probes[rows]
                else:  # the last modes are A_II⁻¹ of the loads, and the others leave no residual
                    operator[q, len(nodes) - len(load) :, i] = load[:, i]
        stiffness = np.array([node for _, node in parts], np.int64)
        return Sketch(subdomain.factors, subdomain.load_factors, nodes, stiffness, operator, load)

    def splitting_errors(self, samples: np.ndarray, solutions: np.ndarray) -> np.ndarray:
        """How far the split problem's solutions are from ``solutions``, the user's. Collective."""
        problem, layout = self._problem, self._problem.layout
        interiors, interface = layout.split(solutions)
        size = problem.graph.size
        with together(layout.comm):
            own = size + np.arange(len(samples))  # each solution is the one mode of its sample
            values = problem.values(samples, np.arange(size))
            values = np.hstack([values, np.eye(len(samples))])
            sketches = [
                self.sketch(s, np.vstack([interiors[s], interface[d.patch.trace]]), own, False)
                for s, d in problem.subdomains.items()
            ]
            shape = len(samples), self._probes[1].shape[1]
            sums = residual_sums(sketches, lambda nodes: values[:, nodes], shape)[0]
        norms = np.array([layout.norms(solution) for solution in solutions.T])
        return relative(error_norms(total(layout.comm, sums)), norms)
