"""The nonlinear terms' share of the error estimate, from their values at the rules' points.

The estimate tests the residual with rough probes, which no sparse rule integrates. But over the
samples, a term's values at all points follow from those at a few. So a regression on many of the
surrogate's own answers gives the full quadrature, and the estimate sees the rule's error too.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.linalg
import scipy.sparse

from ..online.dynamics import Rule
from ..online.model import ReducedModel
from ..parallel import together, united
from ..subdomains.affine_problem import AffineProblem
from ..subdomains.modes import Fields, Separation
from ..subdomains.state_modes import fields_of
from .terms import Term

#: Answers for each value that is regressed on, and their least and largest number.
_PER_VALUE, _FEWEST, _MOST = 1.5, 128, 1024

#: In time, each sample gives this many, at random steps.
_STEPS = 8

#: Directions of the values that are this much weaker than the first are round-off.
_WEAKEST = 1e-13


def with_probes(
    model: ReducedModel,
    problem: AffineProblem,
    separation: Separation,
    terms: dict[int, list[Term]],
    probes: Callable[[int], scipy.sparse.csr_array],
) -> ReducedModel:
    """``probes(s)`` are Y on a subdomain's free dofs, with columns for each part. Collective."""
    if (nonlinearity := model.nonlinearity) is None:
        return model
    rules, comm, found = nonlinearity.rules, problem.layout.comm, {}
    count = np.clip(_PER_VALUE * max(len(rule.probes) for rule in rules), _FEWEST, _MOST)
    nodes = np.unique(np.concatenate([rule.points.nodes for rule in rules]))
    with together(comm), np.errstate(all="ignore"):
        rows, values, sizes = _answers(model, nodes, int(count))
        for index, rule in enumerate(rules):
            if (term := separation.terms.get(index)) is not None:
                s, amounts = rule.subdomain, values[:, np.searchsorted(nodes, rule.points.nodes)]
                fields = fields_of(problem, separation, s)
                own = terms[s][term[0]]
                found[index] = _fitted(rule, own, term[1], fields, probes(s), rows, amounts, sizes)
    rules = [replace(rules[index], probes=own) for index, own in united(comm, found).items()]
    return replace(model, nonlinearity=replace(nonlinearity, rules=rules))


def _answers(model: ReducedModel, nodes: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
    """Rows that have an answer, the nodes' values at them, and the size of each one's solution."""
    generator, steps = np.random.default_rng(0), len(model.clock)
    each, rows, values = min(_STEPS, steps), [], []
    wanted = np.append(nodes, model.unknowns)
    for part in np.array_split(model.inputs.draw(count // each, generator), each):
        chosen = generator.choice(steps, each, replace=False)
        rows.append(model.clock.rows(part, chosen))
        values.append(model.at_steps(part, wanted, chosen))
    found = np.vstack(values)
    sizes = (
        np.linalg.norm(found[:, len(nodes) :], axis=1).reshape(-1, each).max(axis=1).repeat(each)
    )
    kept = sizes > 0
    return np.vstack(rows)[kept], found[kept, : len(nodes)], sizes[kept]


def _fitted(
    rule: Rule,
    term: Term,
    tests: scipy.sparse.csr_array,
    fields: Fields,
    probes: scipy.sparse.csr_array,
    rows: np.ndarray,
    amounts: np.ndarray,
    sizes: np.ndarray,
) -> np.ndarray:
    """The rule's own weights, and a least-squares fit of what they miss."""
    by_rule = (tests @ probes).toarray()
    if not len(rows) or not len(by_rule) or len(rule.points) == len(term.table):
        return by_rule
    values = rule.points.values(rows, amounts).T / sizes[:, None]
    misses = (probes.T @ term.residuals(fields, rows, amounts)).T / sizes[
        :, None
    ] - values @ by_rule
    is_finite = np.isfinite(misses).all(axis=1)
    values, misses = values[is_finite], misses[is_finite]
    if not len(values):
        return by_rule
    scales = np.sqrt(np.abs(tests).power(2).sum(axis=1))  # each value by its share of the residual
    left, strengths, right = scipy.linalg.svd(values * scales, False, lapack_driver="gesvd")
    rank = min(int((strengths > _WEAKEST * strengths[0]).sum()), 2 * len(values) // 3)
    return by_rule + scales[:, None] * (right[:rank].T / strengths[:rank]) @ (
        left[:, :rank].T @ misses
    )
