"""The calls that every kind of problem offers. Each checks its arguments and hands the work on."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
from dolfinx import fem

from ..backend.compilation import CompilerOptions
from ..errors import InputError, as_tolerance, mapping_of
from ..explicit.schur_study import schur_complement
from ..forms.equations import Equations
from ..full_order.dropped import free_dropped
from ..full_order.model import FULL_ACCURACY
from ..mistakes.realisations import remember
from ..mistakes.roles import warn_of_changed_states
from ..report import Terms
from ..runtime.parallel import comm_of, global_size, require_agreement, together
from ..runtime.printing import Tabulated, rows_in_time, shortened
from ..runtime.threads import serial_blas
from ..surrogate import Surrogate
from ..training.request import checked_request, training_samples
from . import offline
from .kept_model import KeptModel
from .script_check import compare_with_script, unusual_sample
from .statement import Statement, discretise


class Problem(Tabulated):
    """The members that ``RandomProblem`` and ``RandomNonlinearProblem`` share.

    Under MPI, all ranks make every call together, with the same arguments.

    Attributes:
        names: The name of each of the ``d`` columns of a sample, in the order in which the random
            variables were made.
    """

    def __init__(self, equations: Equations, bcs: Any, **arguments: Any) -> None:
        # The arguments are read again if the data of a displacement change, so keep copies.
        copies: dict[str, Any] = {
            name: dict(value) if isinstance(value, Mapping) else value
            for name, value in arguments.items()
        }
        self._compiler = CompilerOptions(
            *(mapping_of(copies.pop(k), k) for k in ("form_compiler_options", "jit_options"))
        )
        statement = Statement(equations, list(bcs) if isinstance(bcs, Iterable) else bcs, **copies)
        self._discretise = self._compiler.in_force()(partial(discretise, statement))
        self._discrete = self._discretise()
        self._inputs, self._comm = self._discrete.binding.sampled, comm_of(self._discrete.V.mesh)
        self._kept = KeptModel(self._comm)
        self.names = list(self._inputs.names)

    def sample(self, n: int, seed: int = 0) -> np.ndarray:
        """Draw independent samples of the random inputs.

        Args:
            n: The number of samples.
            seed: The seed of the random numbers. The same seed gives the same samples on all ranks.

        Returns:
            An array of shape ``(n, d)``, whose columns are in the order of ``names``.
        """
        return self._inputs.sample(n, seed)

    def solve(self, xi: Any, step: int = -1) -> Any:
        """Solve the problem by finite elements, with the user's own forms and no surrogate.

        Args:
            xi: One sample of shape ``(d,)``, a batch of shape ``(n, d)``, or a mapping or table
                that has the inputs by name.
            step: For a problem in time, the step to return, as an index into
                ``stepping.times[1:]``. The default is the last.

        Returns:
            A ``fem.Function`` in the problem's space, or a list of ``n`` of them for a batch.
        """
        with together(self._comm):
            step = self._discrete.binding.time_grid.index(step)
        require_agreement(self._comm, "solve", step)
        batch = self._inputs.read_together(xi, self._comm)
        warn_of_changed_states(self._discrete.script.stepping, self._comm)
        solutions = self._solutions(batch, step)
        for solution in solutions:
            remember(solution, self._inputs.listed())
        return solutions[0] if len(solutions) == 1 else solutions

    def check(self, run: Callable[[], Any], xi: Any = None, *, rtol: float = 1e-6) -> float:
        """Compare the problem with the user's own script, at one sample.

        ``solve`` and ``Surrogate.validate`` follow the problem as it was stated. Only this call
        can show that the statement leaves out something that the script does. Afterwards, the
        mesh and every Constant and Function of the problem have their old values.

        Args:
            run: The script's own solve or time loop, as a function of no arguments. It leaves its
                last solution in the problem's ``u``, or returns it if the problem has no ``u``.
            xi: The sample, of shape ``(d,)``, that the random variables hold while ``run`` runs.
                The default is a random one.
            rtol: The largest relative difference that passes.

        Returns:
            The relative difference between the script's solution and that of ``solve``. In a mixed
            space it is the largest over the sub-spaces.

        Raises:
            InputError: If the difference is above ``rtol``. The message names the objects that
                ``run`` changes and the problem holds frozen.
        """
        with together(self._comm):
            rtol = as_tolerance(rtol, "rtol")
            if not callable(run):
                raise InputError(
                    f"run must be a function of no arguments, not {type(run).__name__}. Pass the "
                    "function that solves or loops, without calling it."
                )
        require_agreement(self._comm, "check", rtol)
        batch = unusual_sample(self._inputs) if xi is None else xi
        if len(batch := self._inputs.read_together(batch, self._comm)) != 1:
            raise InputError(f"check takes one sample, not {len(batch)}. Call it for each.")
        (ours,) = self._solutions(batch, len(self._discrete.binding.time_grid) - 1)
        return compare_with_script(self._discrete, run, batch[0], ours, rtol)

    def train(
        self,
        tol: float = 1e-6,
        *,
        method: str = "condensed",
        seed: int = 0,
        samples: int | None = None,
        terms: Terms | None = None,
        output_tol: float | Mapping[str, float] | None = None,
        time_limit: float | None = None,
        progress: bool | None = None,
    ) -> Surrogate:
        """Build a surrogate whose mean relative error on new samples is at most ``tol``.

        Args:
            tol: The bound on the mean of ``|u - û| / |u|`` over the distribution of the inputs.
                Here ``u`` is the finite element solution, ``û`` the surrogate's, and the norm is
                the Euclidean norm of the dofs. Each sub-space of a mixed space, and each
                component of a vector space, keeps this bound on its own. A component that cannot
                keep it draws a warning.
            method: ``"condensed"`` for static condensation with reduced bases, or ``"explicit"``
                for the algorithms of the SDD-VS paper, which take steady linear problems only.
            seed: The seed of the samples that training draws.
            samples: The size of the training set, from which the samples with the largest
                estimated error are solved. By default it is chosen from the cost of a full solve.
            terms: Fixed numbers of terms for the explicit method. The error is then only reported.
            output_tol: The bound on ``mean |q - q̂| / mean |q|`` for each output and derived field
                ``q``, as one number or as a mapping from names. The default is ``tol``. Training
                warns of an output that cannot keep it.
            time_limit: The seconds after which training gives up. It then still completes its
                best model and measures the error, which takes a fit and a few full solves.
            progress: Whether to show a progress bar. By default there is one in a terminal or a
                notebook.

        Returns:
            The surrogate. Its ``report`` gives the errors and the speed that were measured.

        Raises:
            ConvergenceError: If ``tol`` was not reached, because the time was up, the problem does
                not reduce, or training stalled. Its ``model`` is the best one found.
        """
        names = self._discrete.outputs.names
        methods = list(offline.METHODS)
        request = checked_request(
            tol, method, seed, samples, terms, output_tol, time_limit, names, methods
        )
        self._renew()
        require_agreement(self._comm, "train", *vars(request).values())
        self._kept.release()  # its factors would double the memory
        if method == "explicit":
            self._require_steady_and_linear('method="explicit"', 'Use method="condensed".')
        warn_of_changed_states(self._discrete.script.stepping, self._comm)
        return offline.train(self._discrete, request, self._compiler, progress)

    def schur_complement(
        self, tag: int, xi: Any, *, terms: int, samples: int = 20, seed: int = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Approximate one subdomain's Schur complement by Algorithm 2 of the SDD-VS paper.

        This call is for studying that algorithm, and takes steady linear problems only.

        Args:
            tag: The tag of the subdomain.
            xi: The ``n`` samples at which the approximation is evaluated, as for ``solve``.
            terms: The number of separated terms, which the paper calls ``N_S``.
            samples: The size of the training set.
            seed: The seed of the training set.

        Returns:
            The global numbers of the subdomain's ``g`` interface dofs, and the Schur complements
            on them as an array of shape ``(n, g, g)``.
        """
        batch = self._inputs.read_together(xi, self._comm)
        self._require_steady_and_linear("schur_complement", "Study one of those.")
        training = self.sample(training_samples(samples), seed)
        self._renew()
        discrete = self._discrete
        if (discrete.partition.tags == tag).sum() > 1:
            discrete = self._discretise(may_cut=False)
        with serial_blas(), self._compiler.in_force():
            affine = discrete.affine(seed, FULL_ACCURACY, 1)
            return schur_complement(affine, tag, batch, training, Terms(schur=terms))

    def _solutions(self, batch: np.ndarray, step: int) -> list[fem.Function]:
        self._renew()
        with self._compiler.in_force():
            return self._kept.solve(self._discrete, batch, step)

    def _renew(self) -> None:
        """Free the solvers of dropped problems, and read a displacement again if it has changed."""
        free_dropped(self._comm)
        if self._discrete.is_stale():
            self._kept.release()
            self._discrete = self._discretise()

    def _require_steady_and_linear(self, subject: str, remedy: str) -> None:
        if not self._discrete.is_steady_and_linear:
            raise InputError(f"{subject} is for steady linear problems, as in the paper. {remedy}")

    def _rows(self) -> list[tuple[str, str]]:
        discrete = self._discrete
        return [
            ("inputs", shortened([str(variable) for variable in self._inputs.variables])),
            *rows_in_time(discrete.binding.time_grid.times, discrete.script.assumed),
            ("outputs", shortened(discrete.outputs.names) or "none"),
            ("dofs", str(global_size(discrete.V))),
            ("subdomains", str(len(discrete.partition.tags))),
        ]
