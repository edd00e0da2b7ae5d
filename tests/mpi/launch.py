"""Runs a script with its arguments, sparing each rank the searches that the tests are spared."""

import runpy
import sys
from pathlib import Path

from mpi4py import MPI  # noqa: F401  (loads the MPI library before DOLFINx)

import quick_forms

quick_forms.stop_searching()
del sys.argv[0]
sys.path[0] = str(Path(sys.argv[0]).parent)
runpy.run_path(sys.argv[0], run_name="__main__")
