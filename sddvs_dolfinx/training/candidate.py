"""Turns the modes and equations that a method has found into a reduced-order model."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

import numpy as np

from ..full_order.trajectory import Guess, Trajectory
from ..graph.program import ONE, Graph
from ..kernels.lanes import WIDTH
from ..report import SubdomainReport
from ..rom.basis import Basis, ModeBlock
from ..rom.derived import DerivedField
from ..rom.model import ModeGroup, ReducedModel
from ..runtime.limits import CHUNK, SPARE_ROOM
from ..runtime.parallel import together, united
from ..subdomains.affine_problem import AffineProblem
from ..subdomains.dof_layout import DofLayout
from ..subdomains.modes import Modes, Projection
from .context import Training


@dataclass(frozen=True)
class Candidate:
    """A reduced-order model that training may return.

    Attributes:
        model: The part that does not depend on the mesh. It is the same on every rank.
        basis: This rank's share of the modes.
        terms: The counts for ``Report.terms``.
        subdomains: The counts for ``Report.subdomains``.
        projection: What the model was made from. ``completed`` needs it, and then drops it.
        derived: The derived fields. Like the outputs that are not linear, they are missing until
            the candidate is completed.
    """

    model: ReducedModel
    basis: Basis
    terms: dict[str, int]
    subdomains: dict[int, SubdomainReport]
    projection: Projection | None
    derived: dict[str, DerivedField] = field(default_factory=dict)

    @property
    def is_completed(self) -> bool:
        return self.projection is None

    def guess_for(self, samples: np.ndarray) -> Guess:
        """First guesses for full solves: the model's solution at the first step of each sample."""
        model, basis = self.model, self.basis

        @cache
        def rows() -> dict[bytes, np.ndarray]:
            with together(basis.comm):
                found = model.at_steps(samples, model.coefficient_nodes, [0])
            return {sample.tobytes(): row for sample, row in zip(samples, found, strict=True)}

        def guess(sample: np.ndarray) -> np.ndarray | None:
            row = rows()[sample.tobytes()]
            return basis.expand(row) if basis.comm.bcast(np.isfinite(row).all()) else None

        return guess

    def is_small(self) -> bool:
        """Whether the modes may be kept beside those of the next candidate. Collective."""
        own = sum(block.modes.size for block in self.basis.blocks)
        return sum(self.basis.comm.allgather(own)) <= SPARE_ROOM

    def answers(self, samples: np.ndarray) -> Iterator[np.ndarray]:
        """Each sample's coefficients, ``(steps, N)``; NaN if it has none. Collective."""
        nodes, steps = self.model.coefficient_nodes, len(self.model.time_grid)
        for start in range(0, len(samples), WIDTH):
            with together(self.basis.comm):
                found = self.model.at_steps(samples[start : start + WIDTH], nodes)
            yield from found.reshape(len(found) // steps, steps, len(nodes))

    def difference(self, rows: np.ndarray, exact: Trajectory) -> tuple[np.ndarray, np.ndarray]:
        """How one of the ``answers`` differs from a snapshot, in two orthogonal parts. Collective.

        A snapshot is a few columns on the dofs times functions of time. The first part lies in the
        span of those functions, and is given as columns on the dofs. The rest belongs to the model
        alone, and is given as a row of coefficients for each step.
        """
        within = rows.T @ exact.weights
        return self.basis.expand(within) - exact.columns, rows - exact.weights @ within.T


def build(training: Training, projection: Projection) -> Candidate:
    """The candidate that a projection describes. Collective."""
    with training.ledger.stopwatch("estimates"):
        return _build(training, projection)


def _build(training: Training, projection: Projection) -> Candidate:
    problem, comm, graph = training.problem, training.comm, projection.graph
    layout = problem.layout
    with together(comm):
        own_groups = _own_groups(problem, projection)
        summaries = {index: group.summary(layout) for index, group in own_groups.items()}
        sketches = {s: training.estimator.sketch(s, projection) for s in projection.subdomains}
        readouts = {s: _readout(problem, s, own) for s, own in projection.subdomains.items()}
    everywhere = list(united(comm, summaries).values())
    nodes = dict.fromkeys(node for summary in everywhere for node in summary.nodes.tolist())
    column_of = {node: column for column, node in enumerate(nodes)}
    groups = [
        ModeGroup(np.array([column_of[node] for node in own.nodes.tolist()], np.int64), own.gram)
        for own in everywhere
    ]
    outputs = _output_nodes(graph, problem.output_shapes, list(united(comm, readouts).values()))
    # A one-term subdomain needs no solve, so nothing else would notice its factor being zero.
    guards = [graph.quotient(ONE, int(problem.factors[s][0])) for s in problem.one_term]
    model = ReducedModel(
        inputs=problem.sampled,
        program=graph.program(),
        superelements=projection.superelements,
        unknowns=projection.unknowns,
        guards=np.unique(np.array([*guards, *problem.guards], np.int64)),
        coefficient_nodes=np.array(list(nodes), np.int64),
        outputs={name: problem.time_grid.readings(own) for name, own in outputs.items()},
        tags=layout.partition.tags,
        groups=groups,
        sketches=list(united(comm, sketches).values()),
        defects=problem.defects,
        gains=training.calibration.gains,
        time_grid=problem.time_grid,
        carry=projection.states.carry,
        nonlinearity=projection.nonlinearity,
    )
    blocks = [
        ModeBlock(i, g.dofs, groups[i].columns, g.modes.vectors) for i, g in own_groups.items()
    ]
    counts = _counts(problem, projection, everywhere[len(layout.ports) + 1 :])
    return Candidate(model, Basis(comm, len(layout.subspaces), blocks), *counts, projection)


class _Summary(NamedTuple):
    """What all ranks know of a group of modes: their nodes, Gram matrices and number of dofs."""

    nodes: np.ndarray
    gram: np.ndarray
    size: int


class _OwnGroup(NamedTuple):
    """The modes on a port, the Dirichlet dofs or an interior, with the sub-space of each dof."""

    dofs: np.ndarray
    modes: Modes
    subspaces: np.ndarray

    def summary(self, layout: DofLayout) -> _Summary:
        vectors, count = self.modes.vectors, len(layout.subspace_sizes)
        parts = (vectors if count == 1 else vectors[self.subspaces == k] for k in range(count))
        gram = np.array([part.T @ part for part in parts])
        return _Summary(self.modes.nodes, gram, len(self.dofs))


def _own_groups(problem: AffineProblem, projection: Projection) -> dict[int, _OwnGroup]:
    """The groups that this rank keeps, by their places in ``ReducedModel.groups``."""
    layout, comm, ports, groups = problem.layout, problem.layout.comm, problem.layout.ports, {}
    for index in range(comm.rank, len(ports), comm.size):
        dofs = layout.interface[ports[index].span]
        subspaces = np.full(len(dofs), ports[index].subspace)
        groups[index] = _OwnGroup(dofs, projection.ports[index], subspaces)
    if comm.rank == 0:
        dirichlet = Modes(problem.boundary_modes, problem.boundary_factors)
        groups[len(ports)] = _OwnGroup(layout.fixed, dirichlet, layout.fixed_subspaces)
    for s, modes in projection.subdomains.items():
        subdomain = problem.subdomains[s]
        inside = modes.vectors[subdomain.inner]
        # Modes that are zero in the interior are dropped, unless that would copy a large array.
        used = inside.any(axis=0) | (inside.size > CHUNK)
        interior = Modes(inside if used.all() else inside[:, used], modes.nodes[used])
        patch = subdomain.patch
        groups[len(ports) + 1 + s] = _OwnGroup(patch.interior, interior, patch.subspaces)
    return groups


def _counts(
    problem: AffineProblem, projection: Projection, interiors: Sequence[_Summary]
) -> tuple[dict[str, int], dict[int, SubdomainReport]]:
    """The report's numbers of terms, in all and by tag. One tag may be cut into several parts."""
    of_ports = {node for port in projection.ports for node in port.nodes.tolist()}
    reports: dict[int, SubdomainReport] = {}
    for s, tag in enumerate(problem.layout.partition.tags.tolist()):
        others = reports.get(tag, SubdomainReport(0, 0, 0, 0))
        reports[tag] = SubdomainReport(
            others.interior_dofs + interiors[s].size,
            max(others.operator_terms, len(problem.factors[s])),
            max(others.load_terms, len(problem.load_factors[s])),
            others.interior_modes + len(set(interiors[s].nodes.tolist()) - of_ports),
        )
    terms = {
        "interface": len(of_ports),
        "interior": sum(r.interior_modes for r in reports.values()),
    }
    if projection.is_global and len(interiors) > 1:
        terms["global"] = len(projection.unknowns)
    if projection.nonlinearity is not None:
        terms["points"] = sum(
            len(own.points) for own in projection.nonlinearity.cubatures if own.slopes is None
        )
    return terms, reports


def _readout(problem: AffineProblem, s: int, modes: Modes) -> tuple[np.ndarray, ...]:
    """A subdomain's terms of the linear outputs: slots, factors, nodes, and weights on those."""
    readout = problem.subdomains[s].readout
    weights = np.hstack([readout.on_free @ modes.vectors, readout.on_boundary])
    nodes = np.concatenate([modes.nodes, problem.boundary_factors])
    return readout.slots, readout.factors, nodes, weights


def _output_nodes(
    graph: Graph, shapes: dict[str, tuple[int, ...]], readouts: Sequence[tuple[np.ndarray, ...]]
) -> dict[str, np.ndarray]:
    """Write each linear output into the graph, as factors times sums of the coefficients."""
    sizes = [int(np.prod(shape)) for shape in shapes.values()]
    sums: list[tuple[list[int], list[int]]] = [([], []) for _ in range(sum(sizes))]
    for slots, factors, nodes, weights in readouts:
        for slot, factor, row in zip(slots, factors, weights, strict=True):
            sums[slot][0].append(factor)
            sums[slot][1].append(graph.linear(nodes, row))
    found = np.array([graph.dot(*pairs) for pairs in sums], np.int64)
    parts = np.split(found, np.cumsum(sizes, dtype=int))
    return {name: part.reshape(shapes[name]) for name, part in zip(shapes, parts, strict=False)}
