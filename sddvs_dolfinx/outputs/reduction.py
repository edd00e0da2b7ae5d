"""Writes the outputs that are not linear into a surrogate's graph, and makes its derived fields."""

from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import assert_never

import numpy as np
import scipy.sparse

from ..graph.operations import Op
from ..graph.program import Factor, Graph
from ..hyperreduction.answers import AnswerSampler
from ..hyperreduction.cubature import all_points
from ..hyperreduction.quadratic import as_tensors
from ..hyperreduction.tables import Key, PointTable, stacked
from ..kernels.pointwise import Points
from ..rom.derived import DerivedField, PointBlock
from ..runtime.parallel import Comm, owned_size, together, united
from ..subdomains.modes import Fields
from .collection import Kind, PreparedOutput
from .integral_cubature import allowed_miss, integral_cubature, integrals_at
from .maximum_points import maximum_points

#: Where no cubature is accurate, an output keeps all points if they make no more nodes than this.
_MOST_NODES = 1_000_000

#: The exact tensors of an integral are compared with its full quadrature on this many answers.
_TENSOR_CHECKS = 8

#: Some points, a matrix that combines their values, and the output's entry for each of its rows.
type Share = tuple[Points, scipy.sparse.csr_array, np.ndarray]


@dataclass(frozen=True)
class Reducer:
    """Hyper-reduces outputs for one set of modes. All calls are collective.

    Attributes:
        modes: The modes of the solution and the states, on all dofs of this rank's subdomains.
        sampler: The model's answers, on which points are chosen.
        comm: The ranks that share the mesh.
        is_global: Whether all subdomains have the same coefficients.
    """

    modes: dict[int, Fields]
    sampler: AnswerSampler
    comm: Comm
    is_global: bool = False

    def nodes(
        self, graph: Graph, output: PreparedOutput, tables: dict[Key, PointTable], accuracy: float
    ) -> np.ndarray:
        """Add an output to the graph, and return its nodes in the output's shape.

        On average they are within ``accuracy`` of what all the points would give.
        """
        match output.kind:
            case Kind.MAXIMUM:
                return self._maximum(graph, tables, accuracy)
            case Kind.INTEGRAL:
                reducer, tables = self._stacked(tables) if self.is_global else (self, tables)
                shares = reducer._integral(tables, accuracy, graph.width)
            case Kind.POINTS | Kind.LINEAR | Kind.FIELD:
                shares = self._at_all_points(tables)
            case _:
                assert_never(output.kind)
        terms: list[list[Factor]] = [[] for _ in range(int(np.prod(output.shape)))]
        for points, readout, targets in united(self.comm, shares).values():
            factors, entries = points.written(graph), readout.tocoo()
            for row, column, weight in zip(*entries.coords, entries.data, strict=True):
                terms[targets[row]].append(graph.multiply(graph.number(weight), factors[column]))
        nodes = [graph.unscaled(graph.add(own)) for own in terms]
        return np.array(nodes, np.int64).reshape(output.shape)

    def field(
        self, name: str, output: PreparedOutput, tables: dict[Key, PointTable]
    ) -> DerivedField:
        """A derived field. It keeps all its points, and stays outside the graph."""
        shares = self._at_all_points(tables).values()
        blocks = [PointBlock(targets, readout, points) for points, readout, targets in shares]
        return DerivedField(name, self.comm, owned_size(output.blank.function_space), blocks)

    def _stacked(self, tables: dict[Key, PointTable]) -> tuple["Reducer", dict[Key, PointTable]]:
        """Join this rank's subdomains, since each would need as many terms or points as all do.

        Each stack counts as a subdomain with a new number, which no other rank uses.
        """
        groups: dict[tuple[int, int], list[Key]] = {}
        for key in tables:
            groups.setdefault((key.sites, key.material), []).append(key)
        stacks, modes = {}, {}
        with together(self.comm):
            for index, keys in enumerate(groups.values()):
                number = index * self.comm.size + self.comm.rank
                fields = [self.modes[key.subdomain] for key in keys]
                table, modes[number] = stacked([tables[key] for key in keys], fields)
                stacks[keys[0]._replace(subdomain=number)] = table
        return replace(self, modes=modes), stacks

    def _at_all_points(self, tables: dict[Key, PointTable]) -> dict[Key, Share]:
        with together(self.comm):
            return {
                key: (t.points(self.modes[key.subdomain], np.arange(len(t))), t.readout, t.targets)
                for key, t in tables.items()
            }

    def _maximum(self, graph: Graph, tables: dict[Key, PointTable], accuracy: float) -> np.ndarray:
        kept = maximum_points(tables, self.modes, self.sampler, accuracy, self.comm)
        with together(self.comm):
            own = {
                key: table.points(self.modes[key.subdomain], kept[key])
                for key, table in tables.items()
                if key in kept
            }
        factors = [f for points in united(self.comm, own).values() for f in points.written(graph)]
        return np.array(graph.unscaled(reduce(partial(graph.apply, Op.LARGER), factors)))

    def _integral(
        self, tables: dict[Key, PointTable], accuracy: float, width: int
    ) -> dict[Key, Share]:
        """For each table: exact tensors if possible, else a cubature, else all its points."""
        # The tables' misses have either sign, so they add up in squares.
        accuracy /= np.sqrt(max(sum(self.comm.allgather(len(tables))), 1))
        shares, cubatures = {}, {}
        with together(self.comm):
            for key, table in tables.items():
                modes = self.modes[key.subdomain]
                tensors = as_tensors(table, modes, width)
                if tensors is not None and self._keeps_its_digits(tensors, table, modes, accuracy):
                    shares[key] = _weighted(tensors, np.ones(1))
                else:
                    cubatures[key] = integral_cubature(table, modes, self.sampler, accuracy)
        failed = [tables[key] for key, cubature in cubatures.items() if not cubature.is_accurate]
        nodes = sum(len(t) * (len(t.integrand.steps) + len(t.integrand.leaves)) for t in failed)
        has_room = sum(self.comm.allgather(nodes)) <= _MOST_NODES
        with together(self.comm):
            for key, cubature in cubatures.items():
                table = tables[key]
                if has_room and not cubature.is_accurate:
                    cubature = all_points(len(table))
                points = table.points(self.modes[key.subdomain], cubature.rows)
                shares[key] = _weighted(points, cubature.factors * table.weights[cubature.rows])
        return shares

    def _keeps_its_digits(
        self, tensors: Points, table: PointTable, modes: Fields, accuracy: float
    ) -> bool:
        """Whether the tensors are accurate in floating point.

        They are not if they multiply out the square of a small difference of large numbers.
        """
        batch = self.sampler.batch(0)
        answers = batch[np.flatnonzero(~batch.is_far)[:_TENSOR_CHECKS]]
        integrals, sizes = integrals_at(table, modes, answers)
        misses = np.abs(answers.at(tensors)[0] - integrals)
        return bool(misses.sum() <= len(misses) * allowed_miss(accuracy, sizes))


def _weighted(points: Points, weights: np.ndarray) -> Share:
    return points, scipy.sparse.csr_array(weights[None]), np.zeros(1, np.int64)
