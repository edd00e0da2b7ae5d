"""The explicit method: SDD-VS as the paper gives it, with every factor in closed form."""

import os
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..online.evaluator import Evaluator
from ..online.threads import local_ranks
from ..parallel import posted, together, united
from ..report import Terms
from ..subdomains.affine_problem import AffineProblem, Subdomain
from ..subdomains.local_solver import LocalSolver
from ..training.candidate import (
    Candidate,
    Modes,
    Separation,
    exact_modes,
    interior_solver,
    load_quotients,
)
from ..training.context import Training, Verdict
from .algorithm_1_variable_separation import Recursion, separate
from .algorithm_2_schur_complement import (
    Condensation,
    InterfaceOperator,
    affine_load,
    affine_schur,
    exact_condensation,
    term_nodes,
)

_SAMPLES = 100
_ATTEMPTS = 4


def train_explicit(training: Training, samples: int | None, terms: Terms | None) -> Verdict:
    """With ``terms``, one pass. Else finer passes, on more samples, until one keeps ``tol``."""
    count, accuracy = samples or _default_samples(terms), training.aim / 10
    best = None
    for _ in range(1 if terms else _ATTEMPTS):
        verdict = training.validate(_Pass(training, count, terms or Terms(), accuracy).candidate())
        has_stalled = verdict.error > 1 or (best is not None and verdict.bound > best.bound / 2)
        has_stalled |= training.is_held_by_separation
        best = verdict if best is None or verdict.bound < best.bound else best
        accuracy *= np.clip(training.aim / verdict.bound / 5, 1e-3, 0.2) if verdict.bound else 1
        count = samples or 2 * count
        if best.bound <= training.aim or has_stalled or _shortfall(training.problem, count, terms):
            break
    return best or verdict


def schur_complement(
    problem: AffineProblem, tag: int, batch: np.ndarray, training: np.ndarray, terms: Terms
) -> tuple[np.ndarray, np.ndarray]:
    """One subdomain's interface dofs, and its S_i by Algorithm 2 at each sample. Collective."""
    layout, graph = problem.layout, problem.graph.copy()
    if tag not in layout.partition.tags:
        raise InputError(f"No subdomain has the tag {tag}. Use one of {layout.partition.tags}.")
    refuse_if_too_large(problem, len(training), terms)
    found = {}
    with together(layout.comm):
        for subdomain in (d for d in problem.subdomains.values() if d.tag == tag):
            factors = Evaluator(graph.program()).values(training, subdomain.factors)[0]
            schur = affine_schur(subdomain, factors, terms.schur, 0)
            nodes = term_nodes(schur.recursion, graph, subdomain.factors, subdomain.factors)
            values = np.tensordot(
                Evaluator(graph.program()).values(batch, nodes)[0], schur.terms, 1
            )
            found[tag] = layout.interface[subdomain.patch.trace], values
    return united(layout.comm, found)[tag]


def _default_samples(terms: Terms | None) -> int:
    return max(_SAMPLES, *(count or 0 for count in vars(terms or Terms()).values()))


def refuse_if_too_large(problem: AffineProblem, samples: int | None, terms: Terms | None) -> None:
    """Collective."""
    samples = samples or _default_samples(terms)
    for name, count in vars(terms or Terms()).items():
        if count is not None and count > samples:
            raise InputError(
                f"Terms.{name} = {count} needs as many training samples, but samples = {samples}."
            )
    if shortfall := _shortfall(problem, samples, terms):
        raise InputError(
            f"Algorithm 2 of the explicit method would need about {shortfall[0] / 2**30:.1f} GiB "
            f"of memory on one rank, which has {shortfall[1] / 2**30:.1f} GiB to spare. "
            'Use method="condensed", or fewer samples or terms.'
        )


def _shortfall(problem: AffineProblem, samples: int, terms: Terms | None) -> tuple[int, int] | None:
    """The bytes needed and the bytes at hand, if the first is more."""
    modes = (terms and terms.schur) or samples // 2
    working = kept = 0
    for subdomain in problem.subdomains.values():
        inner, outer = len(subdomain.patch.interior), len(subdomain.patch.trace)
        count = len(subdomain.factors)
        if not subdomain.is_one_term:
            working = max(working, inner * outer * (samples + modes + 4 * count))
        kept += outer**2 * (8 + (0 if subdomain.is_one_term else 2 * count * (modes + 1)))
    ranks = problem.layout.comm.allgather((working, kept, _memory() // 2 // local_ranks()))
    needed = 8 * (max(r[0] for r in ranks) + sum(r[1] for r in ranks))
    spare = min(r[2] for r in ranks)
    return (needed, spare) if needed > spare else None


def _memory() -> int:
    """The machine's memory, or a container's limit on it."""
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with suppress(OSError, ValueError):
        return min(memory, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return memory


class _Pass:
    """The paper's offline stages on one training set. Every rank builds the same graph."""

    def __init__(self, training: Training, samples: int, terms: Terms, accuracy: float) -> None:
        self._training, self._problem, self._comm = training, training.problem, training.comm
        self._samples, self._terms, self._accuracy = training.draw(samples), terms, accuracy
        self._quotients = load_quotients(self._problem)
        self._graph = self._problem.graph.copy()
        self._evaluator = Evaluator(self._graph.program())

    def _values(self, nodes: np.ndarray) -> np.ndarray:
        return self._evaluator.values(self._samples, nodes)[0]

    def candidate(self) -> Candidate:
        problem, graph = self._problem, self._graph
        with together(self._comm):
            local = {s: self._condense(subdomain) for s, subdomain in problem.subdomains.items()}
        recursions = united(self._comm, {s: [c.recursion for c in two] for s, two in local.items()})
        schur_nodes, load_nodes, counts = [], [], []
        for s, (betas, gammas) in recursions.items():
            factors, loads = problem.factors[s], problem.load_factors[s]
            schur_nodes.append(term_nodes(betas, graph, factors, factors))
            load_nodes.append(term_nodes(gammas, graph, factors, loads))
            counts.append(
                (1, len(loads)) if len(factors) == 1 else (len(betas.load), len(gammas.load))
            )
        interface = self._interface(local, schur_nodes, load_nodes)
        faces = [Modes(interface.vectors[f.span], interface.nodes) for f in problem.layout.faces]
        candidate = self._training.build(Separation(graph, faces, self._interiors(interface)))

        reports = {
            tag: replace(report, schur_modes=n_s, load_modes=n_f)
            for (tag, report), (n_s, n_f) in zip(candidate.subdomains.items(), counts, strict=True)
        }
        stages = {
            "m_S": sum(r.operator_terms * (r.schur_modes + 1) for r in reports.values()),
            "m_F": sum(r.load_terms + r.operator_terms * r.load_modes for r in reports.values()),
            "merged m_S": len(np.unique(np.concatenate(schur_nodes))),
            "merged m_F": len(np.unique(np.concatenate(load_nodes))),
        }
        terms = (stages if faces else {}) | candidate.terms
        return replace(candidate, terms=terms, subdomains=reports)

    def _condense(self, subdomain: Subdomain) -> tuple[Condensation, Condensation]:
        if not len(subdomain.patch.trace):
            shapes = (len(subdomain.factors), 0, 0), (len(subdomain.loads), 0)
            schur, load = (Condensation(np.zeros(shape), Recursion([], [])) for shape in shapes)
            return schur, load
        if subdomain.is_one_term:
            return exact_condensation(subdomain)
        factors, loads = self._values(subdomain.factors), self._values(subdomain.load_factors)
        schur = affine_schur(subdomain, factors, self._terms.schur, self._accuracy)
        load = affine_load(subdomain, factors, loads, self._terms.load, self._accuracy)
        self._training.local_solves += len(schur.recursion.load) + len(load.recursion.load)
        return schur, load

    def _interface(
        self,
        local: dict[int, tuple[Condensation, Condensation]],
        schur_nodes: list[np.ndarray],
        load_nodes: list[np.ndarray],
    ) -> Modes:
        """Algorithm 1 on S(ξ) u_Γ = F(ξ), on rank 0."""
        patches, size = self._problem.layout.patches, len(self._problem.layout.interface)
        letters = [(0, (s, patches[s].trace, S.terms, F.terms)) for s, (S, F) in local.items()]
        received = posted(self._comm, letters)
        factors, load_factors = (np.unique(np.concatenate(n)) for n in (schur_nodes, load_nodes))
        self._evaluator = Evaluator(self._graph.program())
        found = None
        with together(self._comm), LocalSolver("The interface problem") as solver:
            if self._comm.rank == 0:
                blocks, loads = [], np.zeros((len(load_factors), size))
                for s, places, schur, load in received:
                    blocks.append((places, schur, np.searchsorted(factors, schur_nodes[s])))
                    merged = np.searchsorted(load_factors, load_nodes[s])
                    np.add.at(loads, (merged[:, None], places), load)
                found = separate(
                    InterfaceOperator(size, len(factors), blocks),
                    self._values(factors),
                    loads,
                    self._values(load_factors),
                    solver,
                    self._terms.interface,
                    self._accuracy,
                )
        modes, recursion = self._comm.bcast(found)
        return Modes(modes.T, recursion.nodes(self._graph, factors, load_factors))

    def _interiors(self, interface: Modes) -> dict[int, Modes]:
        """Algorithm 1 on A_II u_I = f_I - Σ_i ζ_i A_IΓ c_i, unless one term makes it exact."""
        problem, graph = self._problem, self._graph
        load_nodes = {
            s: np.array(
                [
                    *loads,
                    *(graph.product(int(p), int(z)) for p in factors for z in interface.nodes),
                ],
                np.int64,
            )
            for s, (factors, loads) in enumerate(
                zip(problem.factors, problem.load_factors, strict=True)
            )
            if len(factors) != 1
        }
        self._evaluator = Evaluator(graph.program())
        is_plain = len(problem.factors) == 1
        terms = self._terms.interior or (self._terms.interface if is_plain else None)
        vectors, recursions = {}, {}
        with together(self._comm):
            for s, subdomain in problem.subdomains.items():
                trace = interface.vectors[subdomain.patch.trace]
                if subdomain.is_one_term:
                    vectors[s] = exact_modes(subdomain, trace)
                    continue
                inner, matrix = subdomain.inner, subdomain.matrix
                pushed = -matrix.block(inner, subdomain.outer).times(trace).transpose(0, 2, 1)
                with interior_solver(subdomain) as solver:
                    modes, recursions[s] = separate(
                        matrix.block(inner, inner),
                        self._values(subdomain.factors),
                        np.vstack([subdomain.loads[:, inner], *pushed]),
                        self._values(load_nodes[s]),
                        solver,
                        terms,
                        self._accuracy,
                    )
                vectors[s] = np.zeros((matrix.shape[0], trace.shape[1] + len(modes)))
                vectors[s][subdomain.outer, : trace.shape[1]] = trace
                vectors[s][inner, trace.shape[1] :] = modes.T
                self._training.local_solves += 0 if is_plain else len(modes)
        own = dict(self._quotients)
        for s, recursion in united(self._comm, recursions).items():
            own[s] = recursion.nodes(graph, problem.factors[s], load_nodes[s])
            self._training.full_solves += len(own[s]) if is_plain else 0
        return {s: Modes(vectors[s], np.append(interface.nodes, own[s])) for s in vectors}
