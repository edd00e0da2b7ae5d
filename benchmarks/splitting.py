"""What a tensor law costs to split: time by its brackets, and compilations."""

import os
import tempfile
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

import numpy as np
import problems
import scipy.stats
import ufl
from dolfinx import fem, jit, mesh
from measure import timed

import sddvs_dolfinx as sddvs

TOL = 1e-4


def _uniform(domain, low, high, name):
    return sddvs.RandomVariable(domain, scipy.stats.uniform(low, high - low), name=name)


def _rotation(angle):
    return ufl.as_matrix([[ufl.cos(angle), -ufl.sin(angle)], [ufl.sin(angle), ufl.cos(angle)]])


def _voigt(strain):
    return ufl.as_vector([strain[0, 0], strain[1, 1], 2 * strain[0, 1]])


def _tensor(stress):
    return ufl.as_matrix([[stress[0], stress[2]], [stress[2], stress[1]]])


def _strain_rotation(angle):
    """Takes a strain in Voigt's notation to the axes of the fibres."""
    c, s = ufl.cos(angle), ufl.sin(angle)
    return ufl.as_matrix(
        [[c * c, s * s, c * s], [s * s, c * c, -c * s], [-2 * c * s, 2 * c * s, c * c - s * s]]
    )


def _tensors(C, angle, strain, test):
    Q = _rotation(angle)
    return ufl.inner(Q * _tensor(C * _voigt(Q.T * strain * Q)) * Q.T, test)


def _fibre_axes(C, angle, strain, test):
    Q = _rotation(angle)
    return ufl.dot(C * _voigt(Q.T * (strain * Q)), _voigt(Q.T * (ufl.sym(test) * Q)))


def _stiffness_first(C, angle, strain, test):
    T = _strain_rotation(angle)
    return ufl.dot((T.T * C * T) * _voigt(strain), _voigt(ufl.sym(test)))


def _strain_first(C, angle, strain, test):
    T = _strain_rotation(angle)
    return ufl.inner(_tensor(T.T * (C * (T * _voigt(strain)))), test)


BRACKETINGS = {
    "tensors": _tensors,
    "fibre axes": _fibre_axes,
    "stiffness first": _stiffness_first,
    "strain first": _strain_first,
}


def fibre_plate(bracketing, n=12):
    """An orthotropic plate with three random moduli and a random fibre angle."""
    domain = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
    V = fem.functionspace(domain, ("Lagrange", 2, (2,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    ranges = {"E1": (8, 12), "E2": (16, 24), "G": (4, 6), "angle": (-1.5, 1.5)}
    E1, E2, G, angle = variables = [_uniform(domain, *span, name) for name, span in ranges.items()]
    C = ufl.inv(ufl.as_matrix([[1 / E1, -0.3 / E1, 0], [-0.3 / E1, 1 / E2, 0], [0, 0, 1 / G]]))
    a = BRACKETINGS[bracketing](C, angle, ufl.sym(ufl.grad(u)), ufl.grad(v)) * ufl.dx
    wall = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    return problems.Case(a, v[1] * ufl.dx, [fem.dirichletbc(np.zeros(2), wall, V)], variables)


def rotated_conductivity(n=24):
    """Diffusion whose conductivity has a random ratio and a random direction."""
    domain = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    k, angle = _uniform(domain, 1, 10, "k"), _uniform(domain, 0, 1.5, "angle")
    Q = _rotation(angle)
    a = ufl.inner(Q * (ufl.as_matrix([[k, 0], [0, 1]]) * (Q.T * ufl.grad(u))), ufl.grad(v)) * ufl.dx
    bcs = [fem.dirichletbc(0.0, problems.boundary_dofs(V), V)]
    return problems.Case(a, v * ufl.dx, bcs, [k, angle])


def bracketings(repeats=3):
    """Training of the fibre plate with warm compiler caches, the bracketings taking turns."""
    cases = {name: fibre_plate(name) for name in BRACKETINGS}
    runs = {name: [] for name in cases}
    for _ in range(1 + repeats):
        for name, case in cases.items():
            runs[name].append(timed(lambda case=case: case.problem().train(TOL)))
    seconds = {name: float(np.median([t for t, _ in own[1:]])) for name, own in runs.items()}
    reports = {name: own[-1][1].report for name, own in runs.items()}
    return {
        "seconds": seconds,
        "ratio": max(seconds.values()) / min(seconds.values()),
        "terms": {
            name: max(part.operator_terms for part in report.subdomains.values())
            for name, report in reports.items()
        },
        "error": max(report.error for report in reports.values()),
    }


@contextmanager
def _printing_to(file):
    """Send this process's output to a file, and the C compiler's with it."""
    saved = {stream: os.dup(stream) for stream in (1, 2)}
    try:
        for stream in saved:
            os.dup2(file.fileno(), stream)
        yield
    finally:
        for stream, copy in saved.items():
            os.dup2(copy, stream)
            os.close(copy)


def compilations():
    """Training of the rotated conductivity. Start it with an empty ``XDG_CACHE_HOME``."""
    cache, case = Path(jit.get_options()["cache_dir"]), rotated_conductivity()
    if any(cache.glob("*.c")):
        raise RuntimeError(f"{cache} is not empty. Set XDG_CACHE_HOME to a new folder.")
    with tempfile.TemporaryFile("w+") as printed:
        with _printing_to(printed):
            seconds, model = timed(lambda: case.problem().train(TOL))
            print(end="", flush=True)
        printed.seek(0)
        lines = len(printed.readlines())
    return {
        "seconds": seconds,
        "compilations": len(list(cache.glob("*.c"))),
        "printed lines": lines,
        "error": model.report.error,
    }
