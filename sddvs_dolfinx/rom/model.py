"""The reduced-order model: all of a surrogate that does not depend on the mesh."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import InputError, warn
from ..graph.program import Program
from ..kernels.dynamics import NO_STATES, Cubature, Nonlinearity, StateUpdate
from ..kernels.sparsity import Superelement, joined
from ..runtime.limits import CHUNK, chunks, require_room
from ..sampling.joint_distribution import JointDistribution
from ..sampling.time_grid import STEADY, TimeGrid
from .error_estimate import PROBES, Sketch, error_norms, relative, relative_error, residual_sums
from .evaluator import Evaluator


def _require_room(samples: int, each: int) -> None:
    if samples * each > CHUNK:  # a small call is spared the time to write the message
        subject = f"The {each:,} results of each of {samples:,} samples"
        require_room(samples * each, subject, "Ask in smaller batches, or use statistics.")


@dataclass(frozen=True)
class ModeGroup:
    """The m modes of one port, of the Dirichlet dofs, or of one subdomain's interior.

    Attributes:
        columns: The place of each mode's coefficient among all coefficients.
        gram: The modes' inner products in each sub-space, ``(sub-spaces, m, m)``.
    """

    columns: np.ndarray
    gram: np.ndarray


@dataclass(frozen=True)
class ReducedModel:
    """A program that turns a sample into the coefficients of the modes and into the outputs.

    A reading is a node at a step, as ``TimeGrid.readings`` numbers it. In a steady model, the
    readings are the nodes themselves. The methods' ``nodes`` are readings, unless they say so.

    Attributes:
        inputs: The distribution of the random inputs.
        program: The expression graph.
        superelements: The superelements whose sum is the linear part of the reduced system.
        unknowns: The given nodes that receive that system's solution.
        guards: Nodes that are not finite at a sample that has no answer, as when a cell inverts.
        coefficient_nodes: The node of each coefficient.
        outputs: The readings of each output, in the output's shape.
        tags: The tag of each subdomain.
        groups: The modes of each port, then of the Dirichlet dofs, then of each interior.
        sketches: Each subdomain's part of the randomised residual estimator.
        defects: Nodes that estimate the errors of the empirical interpolations.
        gains: The two factors that turn the ``indicators`` into an estimate of the error.
        time_grid: The steps.
        carry: How the states start, and how each step updates them.
        nonlinearity: The nonlinear terms of the reduced system, if there are any.
        peaks: The names of the outputs that are maxima over time.
    """

    inputs: JointDistribution
    program: Program
    superelements: list[Superelement]
    unknowns: np.ndarray
    guards: np.ndarray
    coefficient_nodes: np.ndarray
    outputs: dict[str, np.ndarray]
    tags: np.ndarray
    groups: list[ModeGroup]
    sketches: list[Sketch]
    defects: np.ndarray
    gains: np.ndarray
    time_grid: TimeGrid = STEADY
    carry: StateUpdate = NO_STATES
    nonlinearity: Nonlinearity | None = None
    peaks: frozenset[str] = frozenset()

    @cached_property
    def evaluator(self) -> Evaluator:
        return Evaluator(
            self.program,
            self.superelements,
            self.unknowns,
            self.guards,
            nonlinearity=self.nonlinearity,
            width=self.inputs.width,
            time_grid=self.time_grid,
            carry=self.carry,
        )

    @property
    def is_steady_and_linear(self) -> bool:
        return self.evaluator.is_steady_and_linear

    @property
    def port_count(self) -> int:
        return len(self.groups) - len(self.tags) - 1

    @cached_property
    def output_nodes(self) -> np.ndarray:
        return joined(nodes.ravel() for nodes in self.outputs.values())

    def times_of(self, name: str) -> np.ndarray | None:
        """The times along an output's first axis; None if it is steady, or a peak over them."""
        return None if name in self.peaks else self.time_grid.times

    def by_output(self, array: np.ndarray) -> dict[str, np.ndarray]:
        """Cut the second axis, which runs over ``output_nodes``, into the outputs' shapes."""
        named, start = {}, 0
        for name, nodes in self.outputs.items():
            part = array[:, start : start + nodes.size]
            named[name] = part.reshape(len(array), *nodes.shape, *array.shape[2:])
            start += nodes.size
        return named

    def values(self, batch: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """The values at n samples, ``(n, *nodes.shape)``. Raises InputError if a sample fails."""
        _require_room(len(batch), nodes.size)
        values, failed = self.evaluator.values(batch, nodes.ravel())
        if len(failed):
            raise self._failure(batch, failed)
        return values.reshape(len(batch), *nodes.shape)

    def ask(self, xi: Any, nodes: np.ndarray) -> np.ndarray:
        """``values`` at a user's samples, with a short cut for the single one of an optimiser."""
        batch = self.inputs.read_and_warn(xi)
        found = self.evaluator.alone(batch, nodes, False) if len(batch) == 1 else None
        return self.values(batch, nodes) if found is None else found

    def at_steps(
        self, batch: np.ndarray, nodes: np.ndarray, steps: Any = slice(None)
    ) -> np.ndarray:
        """The values of plain nodes at some steps, ``(samples × steps, nodes)``.

        The rows match ``time_grid.rows(batch, steps)``. Those of a sample that fails are NaN.
        """
        readings = self.time_grid.readings(nodes, steps)
        values = self.evaluator.values(batch, readings.ravel())[0]
        return values.reshape(len(batch) * math.prod(readings.shape[:-1]), len(nodes))

    def squared_norms(self, coefficients: np.ndarray, groups: Any = slice(None)) -> np.ndarray:
        """The squared norms on some groups, ``(n, sub-spaces)``, from n rows of coefficients."""
        squares = np.zeros((len(coefficients), len(self.groups[0].gram)))
        for group in self.groups[groups]:
            own = coefficients[:, group.columns]
            squares += np.einsum("ksm,sm->sk", own @ group.gram, own)
        return np.abs(squares)

    def gradients(self, batch: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """The derivatives of outputs, ``(n, nodes, d)``. It warns of those that do not exist."""
        gradients = self.evaluator.alone(batch, nodes, True) if len(batch) == 1 else None
        if gradients is None:
            _require_room(len(batch), nodes.size * (1 + batch.shape[1]))
            gradients, failed = self.evaluator.gradients(batch, nodes)
            if len(failed):
                raise self._failure(batch, failed)
        if not (is_finite := np.isfinite(gradients)).all():
            gradients[~is_finite] = np.nan
            row, entry, _ = np.argwhere(~is_finite)[0]
            name = next(name for name, own in self.outputs.items() if nodes[entry] in own)
            warn(
                f"Output {name!r} has no derivative at sample {row}, "
                f"{self.inputs.describe(batch[row])}, as a root has none at zero. Such entries of "
                "the gradient are NaN, and the rest hold."
            )
        return gradients

    def _failure(self, batch: np.ndarray, failed: np.ndarray) -> InputError:
        """The error for some failed samples. It finds the cause at the first of them."""
        sample = batch[failed[0]]

        def fails(nodes: np.ndarray) -> bool:
            return bool(len(self.evaluator.values(sample[None], nodes.ravel())[1]))

        cause = "a factor is not finite, a cell is inside out or the system is singular"
        remedy = "make a coefficient zero or undefined, or move the mesh too far"
        solution = self.time_grid.readings(self.coefficient_nodes, -1)
        if self.evaluator.diverges(sample, solution):
            cause = "Newton's method does not converge"
            remedy = (
                "leave the problem with no solution. If it has one, train on a distribution that "
                "has them, smooth its kinks or shorten its steps"
            )
        elif not fails(solution):
            for name in (name for name, nodes in self.outputs.items() if fails(nodes)):
                cause, remedy = f"output {name!r} is not finite", "leave it undefined"
        return InputError(
            f"The surrogate has no answer for {len(failed)} of {len(batch)} samples, where "
            f"{cause}. The first is sample {failed[0]}: {self.inputs.describe(sample)}. "
            f"Leave out inputs that {remedy}."
        )

    def error_estimate(self, batch: np.ndarray) -> np.ndarray:
        """The estimated relative error of each sample's solution; infinite if the sample fails."""
        with np.errstate(invalid="ignore"):
            estimates = self.indicators(batch) @ self.gains
        return np.where(np.isnan(estimates), np.inf, estimates)

    def indicators(self, batch: np.ndarray) -> np.ndarray:
        """The relative residual and the largest defect, ``(n, 2)``; infinite if a sample fails."""
        cubatures = self.nonlinearity.cubatures if self.nonlinearity else []
        nodes = [self.coefficient_nodes, self.defects]
        nodes += [sketch.nodes for sketch in self.sketches]
        nodes += [np.append(own.points.nodes, own.stiffness) for own in cubatures]
        wanted = np.unique(np.concatenate(nodes))

        # The longest row of any temporary array decides how many samples are taken at once.
        widths = [len(wanted), *(len(cubature.probes) for cubature in cubatures)]
        for sketch in self.sketches:
            widths += [math.prod(sketch.operator.shape[:2]), math.prod(sketch.operator.shape[2:])]
        steps, _ = self.time_grid.estimated
        found = np.empty((len(batch), 2))
        for rows in chunks(len(batch), max(widths) * len(steps)):
            found[rows, 0], found[rows, 1] = self._indicators(batch[rows], wanted, cubatures)
        return np.where(np.isnan(found), np.inf, found)

    def _indicators(
        self, batch: np.ndarray, wanted: np.ndarray, cubatures: list[Cubature]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Both indicators for one chunk of samples, from the values of the nodes ``wanted``."""
        steps, counts = self.time_grid.estimated
        values = np.asfortranarray(self.at_steps(batch, wanted, steps))
        column = np.zeros(len(self.program.ops), np.int64)
        column[wanted] = np.arange(len(wanted))

        def values_of(nodes: np.ndarray) -> np.ndarray:
            return values[:, column[nodes]]

        def over_steps(squares: np.ndarray) -> np.ndarray:
            """The root of the sum over all steps, of which each of ``steps`` stands for some."""
            return np.sqrt(counts @ squares.reshape(-1, len(steps), squares.shape[1]))

        instants = self.time_grid.rows(batch, steps)
        nonlinear = (
            (own.stiffness, own.points.values(instants, values_of(own.points.nodes)).T @ own.probes)
            for own in cubatures
        )
        shape = len(values), len(self.groups[0].gram) * PROBES
        sums = residual_sums(self.sketches, values_of, shape, nonlinear)
        norms = over_steps(self.squared_norms(values_of(self.coefficient_nodes)))
        if self.is_steady_and_linear:
            residuals = relative_error(sums, norms)
        else:
            residuals = relative(over_steps(error_norms(sums[0]) ** 2), norms)
        defects = values_of(self.defects).max(axis=1, initial=0, keepdims=True)
        return residuals, over_steps(defects**2 / counts.sum())[:, 0]
