"""All of a surrogate that does not depend on the mesh."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..errors import InputError, warn
from .error_estimate import PROBES, Sketch, relative_error, residual_sums
from .evaluator import Evaluator
from .program import Program
from .samples import Inputs
from .sparsity import Element

#: Numbers in one chunk of a long computation: 16 MiB.
CHUNK = 2**21


def chunks(count: int, width: int) -> Iterator[slice]:
    """Slices of ``range(count)`` whose rows, ``width`` numbers each, fill one chunk."""
    step = max(16, CHUNK // max(width, 1))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


@dataclass(frozen=True)
class Piece:
    """A face, the Dirichlet dofs or an interior. Its modes go with some ``columns``.

    ``gram[k]`` holds the modes' inner products in sub-space k.
    """

    columns: np.ndarray
    gram: np.ndarray


@dataclass(frozen=True)
class ReducedModel:
    """A program whose nodes are the coefficients and outputs, and the system inside it.

    ``pieces`` are the faces, then the Dirichlet dofs, then the interior of each of ``tags``.
    ``gains`` turn the residual's sketch and the largest of ``defects`` into errors.
    """

    inputs: Inputs
    program: Program
    elements: list[Element]
    unknowns: np.ndarray
    guards: np.ndarray
    coefficient_nodes: np.ndarray
    outputs: dict[str, np.ndarray]
    tags: np.ndarray
    pieces: list[Piece]
    sketches: list[Sketch]
    defects: np.ndarray
    gains: np.ndarray

    @cached_property
    def evaluator(self) -> Evaluator:
        return Evaluator(self.program, self.elements, self.unknowns, self.guards)

    @property
    def face_count(self) -> int:
        return len(self.pieces) - len(self.tags) - 1

    @property
    def output_nodes(self) -> np.ndarray:
        return np.concatenate([np.empty(0, np.int64), *(n.ravel() for n in self.outputs.values())])

    def by_output(self, array: np.ndarray) -> dict[str, np.ndarray]:
        """Cut the second axis, which runs over ``output_nodes``, into the outputs' shapes."""
        named, start = {}, 0
        for name, nodes in self.outputs.items():
            part = array[:, start : start + nodes.size]
            named[name] = part.reshape(len(array), *nodes.shape, *array.shape[2:])
            start += nodes.size
        return named

    def values(self, batch: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        values, failed = self.evaluator.values(batch, nodes)
        if len(failed):
            raise self._failure(batch, failed)
        return values

    def gradients(self, batch: np.ndarray, nodes: np.ndarray) -> np.ndarray:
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
        sample = batch[failed[0]]

        def fails(nodes: np.ndarray) -> bool:
            return bool(len(self.evaluator.values(sample[None], nodes.ravel())[1]))

        cause = "a factor is not finite, a cell is inside out or the system is singular"
        remedy = "make a coefficient zero or undefined, or move the mesh too far"
        if not fails(self.coefficient_nodes):
            for name in (name for name, nodes in self.outputs.items() if fails(nodes)):
                cause, remedy = f"output {name!r} is not finite", "leave it undefined"
        return InputError(
            f"The surrogate has no answer for {len(failed)} of {len(batch)} samples, where "
            f"{cause}. The first is sample {failed[0]}: {self.inputs.describe(sample)}. "
            f"Leave out inputs that {remedy}."
        )

    def indicators(self, batch: np.ndarray) -> np.ndarray:
        """The relative residual and the largest defect, ``(n, 2)``; infinite if a sample fails."""
        nodes = [self.coefficient_nodes, self.defects, *(s.nodes for s in self.sketches)]
        wanted = np.unique(np.concatenate(nodes))
        place = np.zeros(len(self.program.ops), np.int64)
        place[wanted] = np.arange(len(wanted))
        subspaces = len(self.pieces[0].gram)
        widest = max(
            max(math.prod(s.operator.shape[:2]), math.prod(s.operator.shape[2:]))
            for s in self.sketches
        )
        found = np.empty((len(batch), 2))
        for rows in chunks(len(batch), max(widest, len(wanted))):
            values = np.asfortranarray(self.evaluator.values(batch[rows], wanted)[0])

            def values_of(nodes: np.ndarray, values: np.ndarray = values) -> np.ndarray:
                return values[:, place[nodes]]

            sums = residual_sums(self.sketches, values_of, (len(values), subspaces * PROBES))
            squares = np.zeros((len(values), subspaces))
            for piece in self.pieces:
                coefficients = values_of(self.coefficient_nodes[piece.columns])
                squares += np.einsum("ksm,sm->sk", coefficients @ piece.gram, coefficients)
            found[rows, 0] = relative_error(sums, np.sqrt(np.abs(squares)))
            found[rows, 1] = values_of(self.defects).max(axis=1, initial=0)
        return np.where(np.isnan(found), np.inf, found)

    def error_estimate(self, batch: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            estimates = self.indicators(batch) @ self.gains
        return np.where(np.isnan(estimates), np.inf, estimates)
