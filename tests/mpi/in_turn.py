"""Runs the named cases one after another, since each start of a rank costs seconds of imports."""

import gc
import runpy
import sys
import warnings
from pathlib import Path

names, sys.argv[1:] = sys.argv[1:], []
gc.disable()  # DOLFINx's own problems are destroyed collectively, so all ranks must do it at once
for name in names:
    with warnings.catch_warnings():
        found = runpy.run_path(
            str(Path(__file__).with_name(f"{name}_case.py")), run_name="__main__"
        )
    gc.collect()
    found.clear()
    gc.collect()
