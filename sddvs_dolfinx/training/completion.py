"""Gives a candidate its outputs that are not linear, its peaks, and its derived fields."""

from dataclasses import replace

import numpy as np

from ..graph.operations import Op
from ..graph.program import Graph
from ..hyperreduction.answers import AnswerSampler
from ..kernels.dynamics import StateUpdate
from ..outputs.collection import Kind
from ..outputs.reduction import Reducer
from ..runtime.parallel import together
from ..subdomains.state_modes import fields_of
from .candidate import Candidate
from .context import Training
from .settings import ERROR_SHARE, UNUSUAL_SAMPLES
from .snapshots import unzipped


def completed(training: Training, candidate: Candidate, unusual: np.ndarray) -> Candidate:
    """The candidate with all its outputs. Collective.

    An output chooses its points by trying all of them on many samples. That is costly, so it waits
    until a candidate is tested. The ``unusual`` samples and the latest snapshots are tried first.
    """
    projection, comm = candidate.projection, training.comm
    problem, peaks, model = training.problem, training.outputs.peaks, candidate.model
    if projection is None or not (training.tables or peaks):
        return replace(candidate, projection=None)
    with training.ledger.stopwatch("outputs"):
        with together(comm):
            fields = {s: fields_of(problem, projection, s) for s in projection.subdomains}
        sources = comm.allgather(
            {k for own in training.tables.values() for t in own.values() for k in t.sources}
        )
        used = [own[k].nodes for own in fields.values() for k in {0}.union(*sources)]
        lists = [nodes for share in comm.allgather(used) for nodes in share]
        latest = unzipped(training.snapshots.kept)[0][-UNUSUAL_SAMPLES // 2 :]
        pool = np.vstack([unusual, latest, training.pool])
        seed = int(training.generator.integers(2**31))
        sampler = AnswerSampler(model, np.concatenate(lists), pool, seed)
        reducer, graph = (
            Reducer(fields, sampler, comm, projection.is_global),
            projection.graph.copy(),
        )
        readings, derived, carry, time_grid = {}, {}, model.carry, model.time_grid
        for name, output in training.outputs.items.items():
            if output.kind is Kind.FIELD:
                derived[name] = reducer.field(name, output, training.tables[name])
                continue
            if output.kind is Kind.LINEAR:
                nodes = model.outputs[name][0] if time_grid.width else model.outputs[name]
            else:
                allowed = training.output_tolerances[name].for_own_terms
                accuracy = ERROR_SHARE * allowed / np.sqrt(len(time_grid))
                nodes = reducer.nodes(graph, output, training.tables[name], accuracy)
            if name in peaks:
                running = _running_maxima(graph, nodes.ravel())
                carry, nodes = carry.joined(running), running.nexts.reshape(nodes.shape)
            readings[name] = np.asarray(
                time_grid.readings(nodes, -1 if name in peaks else slice(None))
            )
        model = replace(
            model, program=graph.program(), outputs=readings, carry=carry, peaks=frozenset(peaks)
        )
    return replace(candidate, model=model, projection=None, derived=derived)


def _running_maxima(graph: Graph, nodes: np.ndarray) -> StateUpdate:
    """States that hold the largest value that each node has had in the steps so far."""
    so_far, lowest = graph.given(len(nodes)), graph.unscaled(graph.number(np.finfo(float).min))
    nexts = [graph.node(Op.LARGER, pair) for pair in zip(nodes, so_far, strict=True)]
    return StateUpdate(so_far, np.full(len(nodes), lowest), np.array(nexts, np.int64))
