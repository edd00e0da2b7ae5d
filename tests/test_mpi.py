"""Runs the scripts in mpi/ on several ranks."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import distance
from test_saved import small_case

import sddvs_dolfinx as sddvs

TESTS = Path(__file__).parent

#: There may be more ranks than cores, so one that waits must soon give up its own.
SHARING = {
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "16",
}


def run(ranks, script, *arguments):
    beside_python = Path(sys.executable).with_name("mpiexec")
    mpiexec = beside_python if beside_python.exists() else shutil.which("mpiexec")
    paths = [str(TESTS), str(TESTS.parent / "benchmarks"), os.environ.get("PYTHONPATH", "")]
    # Variables of this process's own MPI would make the children join its world.
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("PMI", "OMPI_"))}
    done = subprocess.run(
        [mpiexec, "-n", str(ranks), sys.executable, "-m", "mpi4py", script, *arguments],
        env=environment
        | SHARING
        | {"PYTHONPATH": os.pathsep.join(paths), "MPIEXEC_TIMEOUT": "280"},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize("ranks", [2, 3])
@pytest.mark.parametrize("name", ["read_mesh", "fields", "paraview", "numbering", "outputs"])
def test_part(name, ranks):
    run(ranks, TESTS / "mpi" / f"{name}_case.py")


@pytest.mark.parametrize("ranks", [2, 3])
def test_training_and_loading_its_file_on_one_rank(ranks, tmp_path):
    run(ranks, TESTS / "mpi" / "training_case.py", tmp_path)
    case, xi = small_case(), [1.1, 1.9, 3.3]
    model = sddvs.load(tmp_path / "model.sddvs", case.V)
    assert distance(model.solution(xi), case.plain_solver()(xi)) < 1e-6
