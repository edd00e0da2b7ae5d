"""The offline half of the error estimate in ``online/estimate.py``."""

import numpy as np

from ..online.estimate import PROBES, Sketch, error_norms, relative, residual_sums
from ..online.evaluator import Evaluator
from ..online.program import ONE
from ..parallel import together, total, united
from ..subdomains.affine import AffineProblem, Subdomain
from ..subdomains.full_solver import FullSolver
from ..subdomains.layout import Layout

#: Y on the interiors of this rank's subdomains, and on the interface.
type Probes = tuple[dict[int, np.ndarray], np.ndarray]


def draw_probes(layout: Layout, solver: FullSolver, seed: int) -> Probes:
    """Y = Ā⁻ᵀΩ, where Ā is the matrix that ``solver`` last solved with. Collective."""
    generator = np.random.default_rng([seed, 5, layout.comm.rank])
    subspace = np.repeat(np.arange(len(layout.subspace_sizes)), PROBES)
    directions = generator.normal(size=(len(subspace), len(layout.subspaces))).T
    directions *= layout.subspaces[:, None] == subspace
    return layout.split(solver.adjoint_solutions(directions))


class Sketcher:
    """Sketches the residual of any local modes. It adds nodes to the problem's graph."""

    def __init__(self, problem: AffineProblem, probes: Probes, samples: np.ndarray) -> None:
        """``samples`` starts with the sample of Ā."""
        self._problem, self._probes = problem, probes
        layout, graph = problem.layout, problem.graph
        traces = {}
        for s, subdomain in problem.subdomains.items():
            diagonals = subdomain.matrix.diagonals()
            sums = [diagonals[:, rows].sum(axis=1) for rows in self._parts(subdomain)]
            traces[s] = dict(zip(self._names(s), sums, strict=True))
        terms: dict[int, list[tuple[np.ndarray, np.ndarray]]] = {}
        for s, sums_by_part in united(layout.comm, traces).items():
            for part, summed in sums_by_part.items():
                terms.setdefault(part, []).append((problem.factors[s], summed))
        pairs = [tuple(map(np.concatenate, zip(*t, strict=True))) for t in terms.values()]
        nodes = np.unique(np.concatenate(problem.factors))
        factors = Evaluator(graph.program()).values(samples, nodes)[0]
        self._stiffness = dict.fromkeys(terms, ONE)
        if len(layout.subspace_sizes) == 1:  # the diagonal of a saddle point is no guide
            for part, (used, weights) in zip(terms, pairs, strict=True):
                trace = factors[:, np.searchsorted(nodes, used)] @ weights
                if (trace * trace[0] > 0).all():
                    self._stiffness[part] = graph.linear(used, weights / trace[0])

    def _names(self, s: int) -> list[int]:
        """A subdomain's parts: its interior, by a negative number, and its faces."""
        return [-1 - s, *self._problem.subdomains[s].patch.faces]

    def _parts(self, subdomain: Subdomain) -> list[slice]:
        parts = [subdomain.inner]
        for face in subdomain.patch.faces:
            span = self._problem.layout.faces[face].span
            parts.append(slice(parts[-1].stop, parts[-1].stop + span.stop - span.start))
        return parts

    def sketch(self, s: int, modes: np.ndarray, nodes: np.ndarray, solved: bool) -> Sketch:
        """``solved`` says that the modes satisfy the interior's equations exactly."""
        subdomain = self._problem.subdomains[s]
        matrix, parts = subdomain.matrix, self._parts(subdomain)
        probes = np.vstack([self._probes[0][s], self._probes[1][subdomain.patch.trace]])
        operator = np.zeros((len(matrix), len(nodes), len(parts), probes.shape[1]))
        load = np.stack([subdomain.loads[:, rows] @ probes[rows] for rows in parts], axis=1)
        edge, start = matrix.block(subdomain.outer, slice(None)), subdomain.outer.start
        inside = np.vstack([probes[subdomain.inner], np.zeros_like(probes[subdomain.outer])])
        for q in range(len(matrix)):
            fluxes = edge.term(q) @ modes
            for i, rows in enumerate(parts[1:], 1):
                operator[q, :, i] = fluxes[rows.start - start : rows.stop - start].T @ probes[rows]
            if not solved:
                operator[q, :, 0] = modes.T @ (matrix.term(q).T @ inside)
        if solved:  # the last modes are A_II⁻¹ of the loads, and the others leave no residual
            operator[0, len(nodes) - len(load) :, 0] = load[:, 0]
        stiffness = np.array([self._stiffness[part] for part in self._names(s)])
        return Sketch(subdomain.factors, subdomain.load_factors, nodes, stiffness, operator, load)

    def splitting_errors(self, samples: np.ndarray, solutions: np.ndarray) -> np.ndarray:
        """How far the split problem's solutions are from ``solutions``, the user's. Collective."""
        problem, layout = self._problem, self._problem.layout
        interiors, interface = layout.split(solutions)
        size = problem.graph.size
        with together(layout.comm):
            own = size + np.arange(len(samples))  # each solution is the one mode of its sample
            values = Evaluator(problem.graph.program()).values(samples, np.arange(size))[0]
            values = np.hstack([values, np.eye(len(samples))])
            sketches = [
                self.sketch(s, np.vstack([interiors[s], interface[d.patch.trace]]), own, False)
                for s, d in problem.subdomains.items()
            ]
            shape = len(samples), self._probes[1].shape[1]
            sums = residual_sums(sketches, lambda nodes: values[:, nodes], shape)[0]
        norms = np.array([layout.norms(solution) for solution in solutions.T])
        return relative(error_norms(total(layout.comm, sums)), norms)
