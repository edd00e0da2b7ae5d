"""Blocks in time: against pyMOR's POD, and how the costs grow with the steps and the mesh.

pyMOR gets its matrices assembled for free, keeps one factorisation for each trajectory, is told the
fewest trajectories and modes that reach the tolerance, and does not validate.
"""

from bisect import bisect_left

from mpi4py import MPI  # noqa: F401  (loads libmpi for DOLFINx)

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from measure import fastest, one_a_call, peak_gib, per_sample, timed
from problems import flux
from pymor.algorithms.pod import pod
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper
from pymor.bindings.scipy import ScipySpSolveSolver
from pymor.core.logger import set_log_levels
from pymor.models.basic import InstationaryModel
from pymor.operators.constructions import LincombOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import GenericParameterFunctional, ProjectionParameterFunctional
from pymor.reductors.basic import InstationaryRBReductor
from scripts import blocks_in_time

set_log_levels({"pymor": "ERROR"})

TOL, TESTS = 1e-4, 24


def _full_model(script, steps):
    V, (k,) = script.V, script.variables
    u, v, count = ufl.TrialFunction(V), ufl.TestFunction(V), k.value.size
    dx = ufl.Measure("dx", V.mesh, subdomain_data=script.tags)
    free = np.setdiff1d(np.arange(len(script.guess)), script.bcs[0].dof_indices()[0])

    def matrix(form):
        whole = fem.assemble_matrix(fem.form(form)).to_scipy()[free][:, free]
        whole.eliminate_zeros()
        return NumpyMatrixOperator(scipy.sparse.csc_matrix(whole))

    load = fem.assemble_vector(fem.form(v * dx)).array[free]
    factors = [ProjectionParameterFunctional("k", count, i) for i in range(count)]
    source = GenericParameterFunctional(lambda mu: 1 + np.sin(4 * np.pi * mu["t"][0]), {"t": 1})
    operator = LincombOperator([matrix(flux(u, v) * dx(i)) for i in range(count)], factors)
    solver = ScipySpSolveSolver(False, "MMD_AT_PLUS_A", keep_factorization=True)
    model = InstationaryModel(
        1.0,
        operator.source.zeros(),
        operator,
        LincombOperator([NumpyMatrixOperator(load[:, None])], [source]),
        matrix(u * v * dx),
        ImplicitEulerTimeStepper(steps, solver=solver),
        output_functional=NumpyMatrixOperator(load[None]),
    )
    return model, free


def _compressed(fom, parameters):
    """Each trajectory's own POD, scaled by its singular values: the first level of a HAPOD."""
    for mu in parameters:
        trajectory = fom.solve(mu)
        modes, values = pod(trajectory, l2_err=1e-2 * TOL * np.linalg.norm(trajectory.norm()))
        modes.scal(values / np.linalg.norm(values))
        yield modes


def _joined(fom, parts):
    snapshots = fom.solution_space.empty()
    for part in parts:
        snapshots.append(part)
    return snapshots


def _reduced(fom, basis):
    reductor = InstationaryRBReductor(fom, basis)
    rom = reductor.reduce()
    return reductor, rom.with_(time_stepper=ImplicitEulerTimeStepper(fom.time_stepper.nt))


def against_pymor():
    script = blocks_in_time()
    script.problem().train(TOL)
    offline, model = fastest(lambda: script.problem().train(TOL))
    (fom, free), tests = _full_model(script, 100), model.sample(TESTS, 1)
    exact = [np.array([u.x.array[free] for u in script.steps(xi)]).T for xi in tests]
    parameters = [fom.parameters.parse(xi) for xi in tests]

    def error(basis):
        reductor, rom = _reduced(fom, basis)
        found = (reductor.reconstruct(rom.solve(mu)).to_numpy()[:, 1:] for mu in parameters)
        return np.mean(
            [np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in zip(found, exact, strict=True)]
        )

    training, parts = [fom.parameters.parse(xi) for xi in model.sample(1000, 0)], []
    while True:  # the fewest trajectories, to within a sixth, and then the fewest modes
        parts += _compressed(fom, training[len(parts) :][: max(8, len(parts) // 6)])
        basis = pod(_joined(fom, parts), modes=400, rtol=1e-7)[0]
        if error(basis) <= TOL:
            break
    modes = bisect_left(range(len(basis)), True, lo=1, key=lambda n: error(basis[:n]) <= TOL)

    def by_pod():
        snapshots = _joined(fom, _compressed(fom, training[: len(parts)]))
        return _reduced(fom, pod(snapshots, modes=modes, rtol=0)[0])[1]

    pod_offline, rom = fastest(by_pod, 2)
    return {
        "offline": offline,
        "share": model.report.timings["full solves"] / offline,
        "solves": model.report.full_solves,
        "modes": model.coefficients(tests[0]).shape[-1],
        "error": model.validate(TESTS, 1).mean,
        "online": per_sample(model.outputs, model.sample(2000, 2)),
        "single": one_a_call(model.outputs, tests),
        "pod offline": pod_offline,
        "pod solves": len(parts),
        "pod modes": modes,
        "pod error": error(basis[:modes]),
        "pod online": one_a_call(rom.output, parameters),
    }


def training(b, n, steps):
    blocks_in_time(b, 2 * b, steps).problem().train(1e-2)  # compiles the forms
    script = blocks_in_time(b, n, steps)
    seconds, model = timed(lambda: script.problem().train(TOL))
    return {
        "dofs": model.report.dofs,
        "seconds": seconds,
        "solves": model.report.full_solves,
        "error": model.report.error,
        "memory": peak_gib(),
        "online": per_sample(model.outputs, model.sample(200, 2)),
    }


def ten_times_the_steps():
    """The ratios in training and online. The shorter is timed before and after."""
    before, longer, after = (training(3, 72, steps) for steps in (100, 1000, 100))
    return [2 * longer[key] / (before[key] + after[key]) for key in ("seconds", "online")]
