"""What nonlinear terms add to the condensed method: their rules, and Newton's first guess."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from ..nonlinear.moments import Moments, moments_of
from ..nonlinear.quadrature import Demands, sparse_rule
from ..online.dynamics import Nonlinearity, Rule
from ..online.program import ONE
from ..parallel import together, total, united
from ..subdomains.modes import Separation
from ..subdomains.state_modes import fields_of
from ..training.context import Training
from ..training.interfaces import Snapshot

#: Moments that the rules are fitted on: at most so many for each mode of a subdomain, or this many.
_MOMENTS_PER_MODE, _MOMENTS = 5, 160

#: Random directions, beyond a subdomain's modes, in which the effect of a residual is measured.
_SPARE_DIRECTIONS = 16

#: The rules together may move the solution by this share of the modes' cut-off.
_SHARE = 0.5

#: The guess follows the inputs once there are this many snapshots for each.
_SNAPSHOTS_PER_INPUT = 2


def with_rules(
    training: Training,
    separation: Separation,
    tests: dict[int, np.ndarray],
    snapshots: Sequence[Snapshot],
    weights: np.ndarray,
    scale: np.ndarray,
    cutoff: float,
    chosen: dict[tuple[int, int], np.ndarray],
) -> Separation:
    """Collective. ``weights`` take each snapshot to ``scale``, a dof's size in each sub-space.

    ``chosen`` keeps each term's points from one fit to the next.
    """
    problem, comm, terms = training.problem, training.comm, training.terms
    widest = max(len(element.unknowns) for element in separation.elements)
    picks = _picks(len(snapshots), len(problem.clock), max(_MOMENTS, _MOMENTS_PER_MODE * widest))
    moments = moments_of(
        problem, [(snapshots[i].sample, snapshots[i].values, own) for i, own in picks]
    )
    weights = np.concatenate([np.full(len(own), weights[i]) for i, own in picks])
    with together(comm):
        trials = {s: separation.subdomains[s].vectors for s in terms}
        tangents = {
            s: [tests[s].T @ (t.matrix @ trials[s]) for t in training.tangents[s]] for s in terms
        }
    jacobian = _jacobian(training, separation, united(comm, tangents))
    effects = _effects(training, separation, jacobian, scale, widest + _SPARE_DIRECTIONS)
    pivots = np.maximum(
        np.abs(jacobian.diagonal()), 1e-2 * abs(jacobian).max(axis=1).toarray().ravel()
    )
    # The rules' misses add up in squares, and so do those of the steps.
    count = sum(comm.allgather(sum(map(len, terms.values())))) * len(problem.clock)
    accuracy = _SHARE * cutoff * np.sqrt(problem.layout.size / count)
    rules, own_tests = {}, {}
    with together(comm), np.errstate(all="ignore"):
        for s in terms:
            if not len(own := separation.elements[s].unknowns):
                continue
            metric, fields = np.linalg.qr(effects[own].T, "r"), fields_of(problem, separation, s)
            demands = Demands(
                trials[s],
                tests[s],
                metric,
                weights,
                np.where(pivots[own] > 0, pivots[own], np.inf),
                accuracy,
            )
            for i, (term, tangent) in enumerate(zip(terms[s], training.tangents[s], strict=True)):
                points, factors = sparse_rule(
                    term, tangent, moments, s, demands, chosen.get((s, i), own[:0])
                )
                chosen[s, i] = points[: len(points) * (len(points) < len(term.table))]
                if len(points):
                    rows = (
                        term.tests_at(points)
                        .multiply(np.repeat(factors, term.width)[:, None])
                        .tocsr()
                    )
                    tested = (rows @ tests[s]).reshape(len(points), term.width, len(own))
                    no_probes = np.empty((rows.shape[0], 0))
                    rules[s, i] = Rule(
                        s, term.table.points(fields, points), tested, no_probes, tangents[s][i]
                    )
                    own_tests[s, i] = i, rows
    if not (rules := united(comm, rules)):
        return separation
    is_first = np.concatenate([own == 0 for _, own in picks])
    guesses, size = _guesses(training, separation, moments, is_first, scale)
    typical = training.typical[: problem.sampled.width]
    return replace(
        separation,
        nonlinearity=Nonlinearity(list(rules.values()), guesses, typical, cutoff, size),
        terms={index: own_tests[key] for index, key in enumerate(rules) if key in own_tests},
    )


def _picks(snapshots: int, steps: int, most: int) -> list[tuple[int, np.ndarray]]:
    """Snapshots, each with its first step and one from each of some equal spans."""
    each, generator = min(max(most // snapshots, 3), steps), np.random.default_rng(0)
    ends = np.append(0, np.linspace(1, steps, each).astype(int))
    chosen = [0, *range(max(1, snapshots - most // each), snapshots)]
    return [(i, generator.integers(ends[:-1], ends[1:])) for i in chosen]


def _jacobian(
    training: Training, separation: Separation, tangents: dict[int, list[np.ndarray]]
) -> scipy.sparse.csc_array:
    """That of the reduced system at the typical solution."""
    entries = []
    for s, element in enumerate(separation.elements):
        factors = training.problem.values(training.typical[None], element.factors)[0]
        matrix = np.tensordot(factors, element.matrices, 1) + sum(tangents.get(s, []))
        entries.append(
            [a.ravel() for a in (matrix, *np.meshgrid(*[element.unknowns] * 2, indexing="ij"))]
        )
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return scipy.sparse.csc_array((values, (rows, columns)), (len(separation.unknowns),) * 2)


def _effects(
    training: Training,
    separation: Separation,
    jacobian: scipy.sparse.csc_array,
    scale: np.ndarray,
    count: int,
) -> np.ndarray:
    """Z, ``(N, count)``, such that a reduced residual r moves the dofs by about |Zᵀr| × scale."""
    layout, directions = training.problem.layout, np.zeros((jacobian.shape[0], count))
    with together(layout.comm):
        for s, modes in separation.subdomains.items():
            own = separation.elements[s].unknowns
            relative = modes.vectors[:, : len(own)] / scale[layout.subspaces_of(s), None]
            root = np.linalg.qr(relative, "r")
            directions[own] += root.T @ np.random.default_rng(s).normal(size=(len(root), count))
    directions = total(layout.comm, directions) / np.sqrt(count)
    rows = 1 / np.maximum(abs(jacobian).max(axis=1).toarray().ravel(), np.finfo(float).tiny)
    try:
        return rows[:, None] * scipy.sparse.linalg.splu(jacobian.T.multiply(rows).tocsc()).solve(
            directions
        )
    except RuntimeError:  # singular, which the model's errors will show
        return rows[:, None] * directions


def _guesses(
    training: Training,
    separation: Separation,
    moments: Moments,
    is_first: np.ndarray,
    scale: np.ndarray,
) -> tuple[np.ndarray, float]:
    """A node for each unknown, fitted to the moments; and the length of the typical unknowns.

    The Dirichlet data has modes of its own, so a guess that did not follow it would have a jump at
    the boundary. In time, later steps take only the change that comes from that data.
    """
    problem, graph, shares = training.problem, separation.graph, {}
    with together(training.comm):
        for s, fields in moments.fields.items():
            sizes, trial = (
                scale[problem.layout.subspaces_of(s), None],
                separation.subdomains[s].vectors,
            )
            shares[s] = np.linalg.lstsq(trial / sizes, fields[0].vectors[: len(trial)] / sizes)[0]
    found = np.zeros((len(moments.rows), len(separation.unknowns)))
    for s, amounts in united(training.comm, shares).items():
        found[:, separation.elements[s].unknowns] = amounts.T
    size = float(np.sqrt(np.mean(found**2) * found.shape[1]))

    data, columns = problem.boundary_factors, 1 + np.arange(problem.sampled.width)
    given = np.append(problem.scheme.starts, data[: 0 if problem.clock.width else None])
    if is_first.sum() > _SNAPSHOTS_PER_INPUT * (len(given) + len(columns)):
        given = np.union1d(given, columns)
    stages = [(data, is_first | True)] if problem.clock.width else []
    nodes, weights = [np.array([ONE])], [np.zeros((1, found.shape[1]))]
    for own, rows in [*stages, (given, is_first)]:
        values = problem.values(moments.rows, own)
        means, spreads = values[rows].mean(axis=0), values[rows].std(axis=0)
        spreads[spreads <= 1e-9 * np.abs(means)] = np.inf
        slopes = np.linalg.lstsq(
            (values[rows] - means) / spreads, found[rows] - found[rows].mean(0), 1e-6
        )[0]
        nodes.append(own)
        weights.append(slopes / spreads[:, None])
        found = found - values @ weights[-1]
    weights[0][0] = found[is_first].mean(axis=0)
    sources, table = np.concatenate(nodes), training.comm.bcast(np.vstack(weights))
    return np.array([graph.linear(sources, column) for column in table.T], np.int64), size
