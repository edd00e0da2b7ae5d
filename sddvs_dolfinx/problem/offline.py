"""The offline phase from start to end: assemble, train, and wrap the result for the user."""

from collections.abc import Callable
from contextlib import closing
from functools import partial

from ..backend.compilation import CompilerOptions
from ..condensed.greedy import CondensedMethod
from ..errors import ConvergenceError, warn
from ..explicit.memory import refuse_if_too_large
from ..explicit.passes import ExplicitMethod
from ..full_order.model import FullOrderModel
from ..report import Report
from ..results.functions import DerivedFunctions, Functions
from ..runtime.parallel import comm_of
from ..runtime.progress import Deadline, progress_bar
from ..runtime.threads import serial_blas
from ..surrogate import Surrogate
from ..training import loop
from ..training.context import Training
from ..training.failure_advice import explain_failure, explain_warnings
from ..training.interpolation_accuracy import first_accuracies
from ..training.ledger import Ledger
from ..training.request import TrainingRequest
from ..training.speedup import measured_speedup
from ..training.start import start_training
from ..training.verdict import Verdict
from .discretisation import Discretisation
from .validation import validate

#: The reduction methods, by the names that ``train`` takes.
METHODS: dict[str, Callable[[Training], loop.Method]] = {
    "condensed": CondensedMethod,
    "explicit": ExplicitMethod,
}


def train(
    discrete: Discretisation,
    request: TrainingRequest,
    compiler: CompilerOptions,
    progress: bool | None,
) -> Surrogate:
    """Train a surrogate, and raise or warn for each tolerance that it misses. Collective."""
    comm = comm_of(discrete.V.mesh)
    bar = progress_bar(comm, progress, "training", "solves")
    with serial_blas(), compiler.in_force(), bar:
        ledger = Ledger(request.tol, bar, Deadline(comm, request.time_limit))
        assemble = ledger.stopwatch("assembly")(partial(discrete.affine, request.seed))
        affine = assemble(*first_accuracies(request))
        nonlinear = ledger.stopwatch("assembly")(discrete.nonlinear_terms)()
        if request.method == "explicit":
            refuse_if_too_large(affine, request.samples, request.terms)
        full = FullOrderModel(discrete.stages, progress, affine, bool(request.output_tols))
        with closing(full), ledger.stopwatch("reduction"):
            training = start_training(
                request, discrete.V, assemble, affine, nonlinear, discrete.outputs, full, ledger
            )
            verdict = loop.train(training, METHODS[request.method])

    model = _surrogate(discrete, compiler, verdict)
    if ledger.is_out_of_time and not verdict.is_accepted:
        raise ConvergenceError(explain_failure(verdict), model)
    if request.terms is None:  # with fixed numbers of terms, the errors are only reported
        if not verdict.keeps_tol:
            raise ConvergenceError(explain_failure(verdict), model)
        for message in explain_warnings(verdict, model.report):
            warn(message)
    return model


def _surrogate(discrete: Discretisation, compiler: CompilerOptions, verdict: Verdict) -> Surrogate:
    candidate, components = verdict.candidate, verdict.training.components
    derived = {
        name: DerivedFunctions(discrete.outputs.items[name].blank, field)
        for name, field in candidate.derived.items()
    }
    tags = discrete.partition.cell_tags(discrete.V.mesh)
    tolerances = {name: output.tolerance for name, output in verdict.outputs.items()}
    validator = partial(validate, discrete, candidate, tolerances, components)
    return Surrogate(
        candidate.model,
        _report(verdict),
        Functions(discrete.V, candidate.basis, tags, derived),
        compiler.in_force()(validator),
        discrete.script.assumed,
    )


def _report(verdict: Verdict) -> Report:
    training, outputs = verdict.training, verdict.outputs
    layout, ledger = training.problem.layout, training.ledger
    return Report(
        method=training.request.method,
        tol=training.request.tol,
        error=max([verdict.error, *(component.error for component in verdict.components)]),
        full_solves=ledger.full_solves,
        local_solves=sum(layout.comm.allgather(ledger.local_solves)),
        dofs=layout.size,
        interface_dofs=len(layout.interface),
        terms=verdict.candidate.terms,
        subdomains=verdict.candidate.subdomains,
        history=ledger.history,
        timings=layout.comm.bcast(ledger.stopwatch.seconds),
        output_errors={name: output.error for name, output in outputs.items()},
        round_off_only=[name for name, output in outputs.items() if output.tolerance.is_exempt],
        speedup=measured_speedup(training, verdict.candidate.model),
    )
