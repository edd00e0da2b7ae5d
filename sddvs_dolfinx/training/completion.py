"""Gives a candidate its outputs that are not linear, and its derived fields."""

from dataclasses import replace

import numpy as np
import scipy.linalg

from ..outputs.collection import Kind
from ..outputs.reduction import Reducer
from ..outputs.trials import Trials
from ..parallel import together
from ..subdomains.affine_problem import AffineProblem
from ..subdomains.modes import Modes
from .candidate import Candidate
from .context import Training
from .snapshots import unzipped

#: The share of an output's allowed error that may go to the choice of its points.
_SHARE = 0.1

#: The latest snapshots that are among the trials.
_SNAPSHOTS = 32


def completed(training: Training, candidate: Candidate, odd: np.ndarray) -> Candidate:
    """This costs many samples at all points, so it is left until a verdict. Collective.

    The ``odd`` samples and the latest snapshots are among them, as they are like no other.
    """
    separation, comm = candidate.separation, training.comm
    if separation is None or not training.tables:
        return replace(candidate, separation=None)
    with training.ledger.stopwatch("outputs"):
        with together(comm):
            modes = {
                s: _on_all_dofs(training.problem, s, m) for s, m in separation.subdomains.items()
            }
        lists = [
            nodes for share in comm.allgather([m.nodes for m in modes.values()]) for nodes in share
        ]
        pool = np.vstack([odd, unzipped(training.snapshots.kept)[0][-_SNAPSHOTS:], training.pool])
        seed = int(training.generator.integers(2**31))
        trials = Trials(candidate.model, np.unique(np.concatenate(lists)), pool, seed)
        reducer, graph = Reducer(modes, trials, comm), separation.graph.copy()
        nodes, derived = {}, {}
        for name, output in training.outputs.items.items():
            if output.kind is Kind.LINEAR:
                nodes[name] = candidate.model.outputs[name]
            elif output.kind is Kind.FIELD:
                derived[name] = reducer.field(name, output, training.tables[name])
            else:
                accuracy = _SHARE * training.promises[name].for_terms
                nodes[name] = reducer.nodes(graph, output, training.tables[name], accuracy)
        model = replace(candidate.model, program=graph.program(), outputs=nodes)
    return replace(candidate, model=model, separation=None, derived=derived)


def _on_all_dofs(problem: AffineProblem, s: int, free: Modes) -> Modes:
    """A subdomain's modes, and then its terms of the Dirichlet data."""
    data = problem.boundary_modes[problem.subdomains[s].patch.fixed]
    used = data.any(axis=0)
    return Modes(
        scipy.linalg.block_diag(free.vectors, data[:, used]),
        np.append(free.nodes, problem.boundary_factors[used]),
    )
