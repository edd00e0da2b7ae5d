"""Runs the named cases one after another, since each start of a rank costs seconds of imports."""

import runpy
import sys
import warnings
from pathlib import Path

names, sys.argv[1:] = sys.argv[1:], []
for name in names:
    with warnings.catch_warnings():
        runpy.run_path(str(Path(__file__).with_name(f"{name}_case.py")), run_name="__main__")
