"""Tabulates the nonlinear terms of a residual at all their quadrature points."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse
import ufl
from ufl.algorithms import extract_arguments

from ..forms.integrals import Integral
from ..forms.stand_in import StandIn
from ..forms.user_values import deep_recursion
from ..graph.program import ONE, Factor
from ..inputs.binding import Binding
from ..kernels.pointwise import Integrand
from ..rom.evaluator import Evaluator
from ..runtime.limits import chunks
from ..runtime.parallel import together
from ..subdomains.dof_layout import DofLayout
from ..subdomains.modes import Fields
from .cubature import EmpiricalCubature
from .integrands import on_new_graph
from .sites import Sites, of_integral
from .tables import PointTable, spread, tabulate

_SUBJECT = "A nonlinear term of F"


@dataclass(frozen=True)
class NonlinearTerm:
    """A term of one subdomain that adds ``tests``ᵀ g to the residual.

    The term is linear in the test function. So at each of its P points, the integrand is a sum of a
    leaves of the test function, each times a result g that depends on the solution.

    Attributes:
        table: The points, with a program that gives the a results.
        tests: The matrix ``(P × a, free dofs)`` of those leaves times the quadrature weights.
        kind: The same for the terms of all subdomains that have the same program.
        field_of: For each leaf, the place of its field among the table's sources.
    """

    table: PointTable
    tests: scipy.sparse.csr_array
    kind: tuple[int, int]
    field_of: list[int]

    @property
    def width(self) -> int:
        """The number a of results at each point."""
        return len(self.table.integrand.results)

    def tests_at(self, points: np.ndarray) -> scipy.sparse.csr_array:
        return self.tests[spread(points, self.width)]

    def weighted_tests(self, cubature: EmpiricalCubature) -> scipy.sparse.csr_array:
        """The rows of ``tests`` at a cubature's points, with the cubature's weights."""
        factors = np.repeat(cubature.factors, self.width)
        return self.tests_at(cubature.rows).multiply(factors[:, None]).tocsr()

    def results(
        self,
        fields: Fields,
        rows: np.ndarray,
        coefficients: np.ndarray,
        points: np.ndarray | None = None,
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Chunks of the points, each with its results, ``(points × a, n)``.

        The n instants are given by their ``rows`` and the ``coefficients`` of the fields' modes.
        """
        for some, own in self.table.in_chunks(fields, len(rows) * self.width, points):
            yield some, own.values(rows, coefficients)

    def residuals(self, fields: Fields, rows: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """The term's share of the residual by the full quadrature, ``(free dofs, n)``."""
        parts = (self.tests_at(some).T @ g for some, g in self.results(fields, rows, coefficients))
        return sum(parts, np.zeros((self.tests.shape[1], len(rows))))

    def slopes(self, row: np.ndarray, leaves: np.ndarray) -> np.ndarray:
        """The derivatives of g by the leaves, ``(P, a, leaves)``, or zero where undefined."""
        integrand, data = self.table.integrand, self.table.data
        evaluator = Evaluator(integrand.program)
        found = np.empty((len(data), self.width, leaves.shape[1]))
        columns = len(row) + data.shape[1] + leaves.shape[1]
        for part in chunks(len(data), (1 + self.width) * columns):
            given = np.hstack([np.tile(row, (len(data[part]), 1)), data[part], leaves[part]])
            gradients, _ = evaluator.gradients(given, integrand.results)
            found[part] = gradients[:, :, integrand.leaves - 1]
        return np.where(np.isfinite(found), found, 0)


@deep_recursion()
def tabulated(
    integrals: Sequence[Integral], u: StandIn, binding: Binding, layout: DofLayout
) -> dict[int, list[NonlinearTerm]]:
    """The terms of this rank's subdomains, with the present values of all data. Collective."""
    if not integrals:
        return {}
    test, sites = u.function.copy(), list[Sites]()
    for integral in integrals:
        mapping = dict.fromkeys(extract_arguments(integral.integrand), test)
        integral = replace(integral, integrand=ufl.replace(integral.integrand, mapping))
        sites += of_integral(integral, test.function_space.mesh, _SUBJECT)
    tables = tabulate(sites, u, binding, layout, _SUBJECT, test)
    terms: dict[int, list[NonlinearTerm]] = {}
    programs: dict[tuple[int, int], tuple[Integrand, np.ndarray, np.ndarray]] = {}
    with together(layout.comm):
        for (index, material, s), table in tables.items():
            if (index, material) not in programs:
                programs[index, material] = _without_test_function(table, binding.inputs.width)
            integrand, leaves, test_leaves = programs[index, material]
            if not len(test_leaves):
                continue
            # The test function has the last block of columns, and is zero on the Dirichlet dofs.
            first = table.operator.shape[1] - len(layout.dofs_of(s))
            last = table.operator.shape[1] - len(layout.patches[s].fixed)
            starts = len(table.integrand.leaves) * np.arange(len(table))[:, None]
            tests = table.operator[(starts + test_leaves).ravel()][:, first:last]
            tests = tests.multiply(np.repeat(table.weights, len(test_leaves))[:, None]).tocsr()
            operator = table.operator[(starts + leaves).ravel()][:, :first]
            own = replace(table, integrand=integrand, operator=operator, sources=table.sources[:-1])
            field_of = np.repeat(np.arange(len(table.sources)), table.leaf_counts)[leaves].tolist()
            terms.setdefault(s, []).append(NonlinearTerm(own, tests, (index, material), field_of))
    return terms


def _without_test_function(
    table: PointTable, width: int
) -> tuple[Integrand, np.ndarray, np.ndarray]:
    """Find what multiplies each leaf of the test function, by setting it to 1 and the others to 0.

    Returns:
        A program for those results; the places of its leaves among the table's; and the place of
        the test function's leaf that goes with each result.
    """
    whole = table.integrand
    needed = np.flatnonzero(np.isin(whole.leaves, whole.needed))
    is_test = needed >= len(whole.leaves) - table.leaf_counts[-1]
    leaves, tests = needed[~is_test], needed[is_test]
    graph, data, own, given = on_new_graph(whole, leaves, width)
    results = []
    for test in tests:
        units = {int(whole.leaves[other]): Factor(float(other == test), ONE) for other in tests}
        results.append(whole.written(graph, given | units)[0])
    is_used = np.array([result.scale != 0 for result in results], bool)
    nodes = np.array([graph.unscaled(result) for result in results], np.int64)[is_used]
    return Integrand(graph.program(), data, own, nodes), leaves, tests[is_used]
