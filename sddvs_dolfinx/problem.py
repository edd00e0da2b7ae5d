"""``RandomProblem``: the way from a user's forms to a surrogate."""

import numbers
import sys
from collections.abc import Mapping, Sequence
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np
from dolfinx import fem

from .condensed.galerkin import GalerkinReduction
from .condensed.rounds import train_condensed
from .discretisation import Discretisation
from .errors import ConvergenceError, InputError, whole_number
from .explicit.memory import refuse_if_too_large
from .explicit.passes import train_explicit
from .explicit.schur_study import schur_complement
from .functions import Functions, as_function
from .online.threads import serial_blas
from .parallel import require_agreement
from .report import Report, Terms, progress_bar
from .surrogate import Surrogate
from .training.context import Training, begin
from .training.failure_advice import explain_failure
from .training.ledger import Ledger
from .training.separation_accuracy import Method, first_accuracies, train_with_separation
from .training.verdict import Verdict
from .validation import validate
from .whole_domain.solver import FULL_ACCURACY, FullSolver


class RandomProblem:
    """Find u with a(u, v; ξ) = L(v; ξ) for all v, for every input ξ. All calls are collective.

    Args:
        a: The bilinear form, as for ``LinearProblem``, with random variables in it.
        L: The linear form.
        bcs: Conditions from ``fem.dirichletbc`` or ``sddvs.dirichletbc``.
        subdomains: Cell ``MeshTags``; a number of parts to cut; or None, which takes the tags
            of the forms' ``dx`` if it has any, and else picks a number.
        outputs: By name, a linear form in the test function or an array with a point in each row.
        correlation: Rank correlations between columns of a sample, by pairs of their names.
        petsc_options: For the full solves. The default is MUMPS.

    Attributes:
        names: One for each column of a sample, in the order in which the variables were made.
    """

    def __init__(
        self,
        a: Any,
        L: Any,
        *,
        bcs: Sequence[Any] = (),
        subdomains: Any = None,
        outputs: Mapping[str, Any] | None = None,
        correlation: Mapping[tuple[str, str], float] | None = None,
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        self._discrete = Discretisation(a, L, bcs, subdomains, outputs, petsc_options, correlation)
        self._inputs, self._comm = self._discrete.binding.inputs, self._discrete.V.mesh.comm
        self._kept: tuple[FullSolver, fem.Function] | None = None
        self.names = list(self._inputs.names)

    def sample(self, n: int, seed: int = 0) -> np.ndarray:
        """``(n, d)`` independent samples of the inputs, the same on every rank."""
        return self._inputs.sample(n, seed)

    def solve(self, xi: Any) -> Any:
        """The finite element solution from the unsplit forms; a list for several samples."""
        batch = self._inputs.read_together(xi, self._comm)
        self._kept = self._kept or (self._discrete.full_solver(), fem.Function(self._discrete.V))
        solver, blank = self._kept
        try:
            with serial_blas():
                values = [solver.solve(sample, FULL_ACCURACY) for sample in batch]
        except BaseException:
            self._release_solver()  # it may be half assembled
            raise
        solutions = [as_function(blank, owned, "u") for owned in values]
        return solutions[0] if len(solutions) == 1 else solutions

    def __del__(self) -> None:
        # As LinearProblem does: in parallel, PETSc frees nothing that is merely dropped.
        if getattr(self, "_kept", None) and not sys.is_finalizing():
            self._release_solver()

    def _release_solver(self) -> None:
        if self._kept:
            self._kept[0].close()
        self._kept = None

    def train(
        self,
        tol: float = 1e-6,
        *,
        method: str = "condensed",
        seed: int = 0,
        samples: int | None = None,
        terms: Terms | None = None,
        progress: bool | None = None,
    ) -> Surrogate:
        """Build a surrogate whose mean relative error on new samples is at most ``tol``.

        Args:
            tol: The bound on the mean of |u - û| / |u| over the input distribution.
            method: "condensed", or "explicit" for the algorithms as the paper gives them.
            seed: Fixes the samples that training draws.
            samples: The size of the training set, from which the worst samples are solved.
            terms: Fixed term counts for "explicit". The error is then only reported.
            progress: Whether to show a progress bar. By default, only on a terminal.

        Raises:
            ConvergenceError: If ``tol`` was not reached. Its ``model`` is the best one found.
        """
        _check_request(tol, method, terms)
        tol, seed = float(tol), whole_number(seed, "seed", 0)
        samples = None if samples is None else whole_number(samples, "samples")
        require_agreement(self._comm, "train", tol, method, seed, samples, terms)
        self._release_solver()  # its factors would double the memory
        discrete = self._discrete
        run: Method = partial(train_condensed, reduce=GalerkinReduction, samples=samples)
        if method == "explicit":
            run = partial(train_explicit, samples=samples, terms=terms)

        with serial_blas(), progress_bar(self._comm, progress, "training", "solves") as bar:
            ledger = Ledger(tol, bar)
            assemble = ledger.stopwatch("assembly")(partial(discrete.affine, seed))
            affine = assemble(*first_accuracies(tol))
            if method == "explicit":
                refuse_if_too_large(affine, samples, terms)
            with closing(discrete.full_solver()) as solver, ledger.stopwatch("reduction"):
                training = begin(affine, solver, seed, ledger)
                verdict, fault = train_with_separation(training, run, assemble, discrete.outputs)

        candidate = verdict.candidate
        functions = Functions(
            discrete.V, candidate.basis, discrete.partition.cell_tags(discrete.V.mesh)
        )
        report = _report(training, method, verdict)
        model = Surrogate(
            candidate.model, report, functions, partial(validate, discrete, candidate)
        )
        if terms is None and not verdict.bound <= tol:
            raise ConvergenceError(explain_failure(training, method, verdict), model)
        if terms is None and fault:
            raise ConvergenceError(fault, model)
        return model

    def schur_complement(
        self, tag: int, xi: Any, *, terms: int, samples: int = 20, seed: int = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        """S_i(ξ) of one subdomain by the paper's Algorithm 2, for studying that algorithm.

        Returns the global numbers of the subdomain's g interface dofs, and ``(n, g, g)`` values.
        """
        batch = self._inputs.read_together(xi, self._comm)
        training = self.sample(whole_number(samples, "samples"), seed)
        affine = self._discrete.affine(seed, FULL_ACCURACY, 1)
        return schur_complement(affine, tag, batch, training, Terms(schur=terms))


def _report(training: Training, method: str, verdict: Verdict) -> Report:
    layout, ledger = training.problem.layout, training.ledger
    return Report(
        method,
        ledger.tol,
        verdict.error,
        ledger.full_solves,
        sum(layout.comm.allgather(ledger.local_solves)),
        layout.size,
        len(layout.interface),
        verdict.candidate.terms,
        verdict.candidate.subdomains,
        ledger.history,
        layout.comm.bcast(ledger.stopwatch.seconds),
    )


def _check_request(tol: Any, method: Any, terms: Any) -> None:
    if isinstance(tol, bool) or not isinstance(tol, numbers.Real) or not 0 < float(tol) < 1:
        raise InputError(f"tol is a relative error: a number between 0 and 1, not {tol!r}.")
    if method not in ("condensed", "explicit"):
        raise InputError(f'method must be "condensed" or "explicit", not {method!r}.')
    if terms is not None and (not isinstance(terms, Terms) or method != "explicit"):
        raise InputError(
            'terms takes sddvs.Terms(schur=, load=, interface=), with method="explicit".'
        )
