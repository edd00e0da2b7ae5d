import json
import os
import tempfile
from pathlib import Path

from mpi4py import MPI  # noqa: F401  (loads the MPI library before any test imports DOLFINx)

import matplotlib
import pytest

matplotlib.use("agg")


@pytest.hookimpl(wrapper=True)
def pytest_cmdline_main(config):
    """Run the whole suite in two processes, if pytest-xdist is there and was given no count."""
    is_whole = config.args_source != pytest.Config.ArgsSource.ARGS
    is_unset = getattr(config.option, "numprocesses", 0) is None
    if not (is_whole and is_unset) or "PYTEST_XDIST_WORKER" in os.environ or config.option.usepdb:
        return (yield)
    config.option.numprocesses, config.option.dist = 2, "worksteal"
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        # One may wait for a form that the other is compiling, and DOLFINx waits only 10 seconds.
        Path(folder, "dolfinx").mkdir()
        Path(folder, "dolfinx", "dolfinx_jit_options.json").write_text(json.dumps({"timeout": 200}))
        patch.setenv("XDG_CONFIG_HOME", folder)
        patch.setenv("OPENBLAS_NUM_THREADS", "1")
        return (yield)
