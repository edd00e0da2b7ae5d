"""The reduced system of equations, analysed once so that the kernels can solve it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..graph.program import Program
from ..kernels.cubatures import PackedCubatures, packed, with_integrands
from ..kernels.dynamics import Nonlinearity
from ..kernels.lanes import WIDTH, narrow_slots, rows_of
from ..kernels.lone_solver import scratch_size
from ..kernels.newton import iteration_work
from ..kernels.sparsity import TILE, Plan, Superelement, analyse, joined
from ..kernels.step_solver import StepWorkspace

#: Newton's method takes about so many residuals and Jacobians from a first guess.
_RESIDUALS, _JACOBIANS = 8, 1.5

#: It takes about so many residuals at a later time step, which starts from a prediction.
_LATER_RESIDUALS = 6


@dataclass(frozen=True)
class ReducedSystem:
    """The equations ``A(ξ) x + n(x, ξ) = f(ξ)``, whose solution x is some nodes of a program.

    A and f are sums of fixed arrays times other nodes of the program, and n is a sum over the
    points of empirical cubatures. The system knows nothing of time: a step is one more solve with
    other values of those nodes.

    Attributes:
        unknowns: The consecutive given nodes that receive x.
        plan: The order of elimination, and the layout of the factors.
        matrix_nodes: The nodes on which A depends.
        nodes: All the nodes that a solve reads or writes.
        nonlinearity: The terms n, or None if the system is linear.
        cubatures: The same terms in the form that the kernels read.
        first_front: The first front that n touches. Those before it are eliminated only once.
    """

    unknowns: np.ndarray
    plan: Plan
    matrix_nodes: np.ndarray
    nodes: np.ndarray
    nonlinearity: Nonlinearity | None = None
    cubatures: PackedCubatures | None = None
    first_front: int = 0

    @property
    def solve_work(self) -> int:
        """About the multiplications of one solve, once A has been factorised."""
        residual, jacobian = self._iteration_work
        return self._linear_work + int(_RESIDUALS * residual + _JACOBIANS * jacobian)

    @property
    def later_solve_work(self) -> int:
        """The same for a solve that follows another in time.

        A Jacobian that costs p residuals, and ages at a steady rate, is best kept for √p steps.
        """
        residual, jacobian = self._iteration_work
        return self._linear_work + _LATER_RESIDUALS * residual + math.isqrt(residual * jacobian)

    @property
    def _linear_work(self) -> int:
        return self.plan.load.values.size + 2 * self.plan.entries

    @property
    def _iteration_work(self) -> tuple[int, int]:
        if self.cubatures is None:
            return 0, 0
        return iteration_work(self.cubatures, self.plan.fronts, self.first_front)

    def workspace(
        self, make: Callable[[int], np.ndarray], node_count: int, kept: int
    ) -> StepWorkspace:
        """One thread's slots, of the width that ``make`` gives, with ``kept`` factorisations."""
        plan, size = self.plan, len(self.unknowns)
        is_alone = make is narrow_slots  # its solver keeps the panels twice
        # A tile may read past the end of the last panel. What it reads there is not used.
        panels = 2 * plan.entries if is_alone else plan.entries + TILE * size
        return StepWorkspace(
            panels=rows_of(make, kept, panels),
            inverse_pivots=rows_of(make, kept, size),
            scratch=make(scratch_size(plan.fronts) if is_alone else TILE * size),
            values=make(node_count),
            row_scale=make(size),
            solution=make(size),
            spare=make(size),
            products=make(len(plan.product_rows)),
            doubtful=np.zeros(WIDTH, bool),
            unconverged=np.zeros(WIDTH, bool),
        )


NO_NODES = np.empty(0, np.int64)
NO_SYSTEM = ReducedSystem(NO_NODES, analyse([], NO_NODES), NO_NODES, NO_NODES)


def reduced_system(
    program: Program,
    superelements: Sequence[Superelement],
    unknowns: np.ndarray,
    nonlinearity: Nonlinearity | None,
    width: int,
) -> tuple[Program, ReducedSystem]:
    """Analyse the sum of ``superelements`` and of the nonlinear terms.

    The program is returned with the integrands of those terms appended. Its first ``width``
    nodes after the number one are the columns of a sample and of the time grid.

    Raises:
        TooLargeError: If the factors of the system would not fit into memory.
    """
    if not len(unknowns):
        return program, NO_SYSTEM
    cubatures = nonlinearity.cubatures if nonlinearity else []
    tangents: dict[int, np.ndarray] = {}
    for cubature in cubatures:
        index = cubature.superelement
        tangents[index] = tangents.get(index, 0) + cubature.tangent
    plan = analyse(superelements, unknowns, tangents)
    matrix_nodes = joined(superelement.factors for superelement in superelements)
    nodes = [unknowns, matrix_nodes, *(superelement.load_factors for superelement in superelements)]
    system = ReducedSystem(unknowns, plan, matrix_nodes, joined(nodes))
    if nonlinearity is None:
        return program, system

    program, renumberings = with_integrands(program, cubatures, width)
    nodes.append(nonlinearity.guesses)
    for cubature, renumbered in zip(cubatures, renumberings, strict=True):
        once, _ = cubature.points.integrand.stages
        nodes += [renumbered[once], cubature.points.nodes]
    touched = unknowns[joined(superelements[index].unknowns for index in tangents)]
    first_row = np.isin(plan.nodes, touched).argmax()
    front_ends = np.cumsum(plan.fronts.shapes[:, 0])
    return program, replace(
        system,
        nodes=joined(nodes),
        nonlinearity=nonlinearity,
        cubatures=packed(cubatures, renumberings, superelements, plan),
        first_front=int(np.searchsorted(front_ends, first_row, "right")),
    )
