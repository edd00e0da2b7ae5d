import json
import os
import tempfile
from pathlib import Path

from mpi4py import MPI  # noqa: F401  (loads the MPI library before any test imports DOLFINx)

import matplotlib
import pytest
import quick_forms

matplotlib.use("agg")
quick_forms.stop_searching()

#: Files whose tests seldom need Numba's kernels, which take half a minute to compile.
WITHOUT_KERNELS = {"test_numbering", "test_pull_back", "test_read_gmsh_files", "test_read_mesh"}
WITHOUT_KERNELS |= {"test_read_inp", "test_read_inp_elements"}

#: The tests that CI also runs in its other environments, by the starts of their ids. They are those
#: that lean most on DOLFINx, PETSc, MPI, the BLAS and the compiler.
SHORT = (
    "test_surroundings.py",
    "test_solver_failures.py",
    "test_notebook.py::test_the_readme",
    "test_guest.py::test_threads",
    "test_saved.py",
    "test_read_mesh.py",
    "test_check.py",
    "test_displacement.py::test_a_flux",
    "test_ordinary_scripts.py::test_points",
    "test_demos.py::test_demo[three_layers]",
    "test_demos.py::test_demo[plate_with_hole]",
    "test_demos.py::test_demo[wall]",
    "test_demos.py::test_demo[hotplate]",
    "test_mpi.py::test_training_and_loading_its_file_on_one_rank[2]",
)


@pytest.hookimpl(wrapper=True)
def pytest_cmdline_main(config):
    """Run the whole suite in two processes, if pytest-xdist is there and was given no count."""
    if "PYTEST_XDIST_WORKER" in os.environ:
        return (yield)
    is_whole = config.args_source != pytest.Config.ArgsSource.ARGS
    is_unset = getattr(config.option, "numprocesses", 0) is None
    options = {"cffi_extra_compile_args": quick_forms.FLAGS}
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        if is_whole and is_unset and not config.option.usepdb:
            config.option.numprocesses, config.option.dist = 2, "worksteal"
            # One may wait for a form that the other is compiling, and DOLFINx waits 10 seconds.
            options["timeout"] = 200
        Path(folder, "dolfinx").mkdir()
        Path(folder, "dolfinx", "dolfinx_jit_options.json").write_text(json.dumps(options))
        patch.setenv("XDG_CONFIG_HOME", folder)
        for name, value in quick_forms.precompiled_header(folder, os.environ).items():
            patch.setenv(name, value)
        return (yield)


def pytest_itemcollected(item):
    if f"{item.path.name}::{item.name}".startswith(SHORT):
        item.add_marker("short")


def pytest_collection_modifyitems(items):
    """Give the second worker other work while the first fills Numba's cache for both.

    It starts in the middle of the list.
    """
    if os.environ.get("PYTEST_XDIST_WORKER_COUNT") == "2":
        early = [item for item in items if item.path.stem in WITHOUT_KERNELS]
        rest = [item for item in items if item.path.stem not in WITHOUT_KERNELS]
        middle = len(items) // 2
        items[:] = rest[:middle] + early + rest[middle:]


@pytest.fixture
def ports(monkeypatch):
    """Makes training keep its port modes, even where global ones would be better."""
    from support import keep_ports

    keep_ports(monkeypatch)


@pytest.fixture(params=["as chosen", "ports"])
def either_modes(request):
    """Runs a test with the modes that training chooses, and again with port modes."""
    if request.param == "ports":
        request.getfixturevalue("ports")
    return request.param


@pytest.fixture
def iterations(monkeypatch):
    """Lets small meshes be solved by iteration too. Lists each block's method and success."""
    from sddvs_dolfinx.full_order import iterated

    found = []

    def recorded(method):
        def run(*arguments):
            found.append((method.__name__, method(*arguments)))
            return found[-1][1]

        return run

    monkeypatch.setattr(iterated, "_FEWEST_DOFS", 0)
    for name in ("by_conjugate_gradients", "by_gmres"):
        monkeypatch.setattr(iterated, name, recorded(getattr(iterated, name)))
    return found
