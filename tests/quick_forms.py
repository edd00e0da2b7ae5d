"""Cuts the overhead of compiling and loading a form, which outweighs most tests' own work.

FFCx writes the same code as for a user, and the compiler warns of it as ever.
"""

import functools
import importlib.metadata
import importlib.util
import shlex
import subprocess
import sysconfig
import time
from pathlib import Path

import setuptools.dist
from ffcx.codegeneration import jit

#: On meshes this small, the time that -O2 takes is never earned back.
FLAGS = ["-Og", "-g0", "-pipe"]

#: FFCx looks only once a second for a form that another process compiles. Most take far less.
_GLANCES, _GLANCE_SECONDS = 100, 0.02

#: What every module of CFFI and FFCx starts by including.
HEADER = """
#include <pyconfig.h>
#if !defined(Py_DEBUG) && !defined(Py_GIL_DISABLED)
#define Py_LIMITED_API
#endif
#include <Python.h>
#include <math.h>
"""


def compiler(environment):
    """The command with which CFFI compiles."""
    return shlex.split(environment.get("CC") or sysconfig.get_config_var("CC"))


def precompiled_header(folder, environment):
    """The variable that makes GCC read Python.h ready-made, which halves a small form's time.

    JIT options would do too, but they are part of a form's name in the cache. GCC passes over a
    precompiled header that does not suit its flags, and reads the plain one.
    """
    cc = compiler(environment)
    version = subprocess.run([*cc, "--version"], capture_output=True, text=True).stdout
    if "Free Software Foundation" not in version:
        return {}
    header, before = Path(folder, "python.h"), environment.get("CPPFLAGS", "")
    header.write_text(HEADER)
    flags = environment.get("CFLAGS") or sysconfig.get_config_var("CFLAGS")
    flags += f" {before} {sysconfig.get_config_var('CCSHARED')} -std=c17 {shlex.join(FLAGS)}"
    include = f"-I{sysconfig.get_path('include')}"
    subprocess.run([*cc, *shlex.split(flags), include, "-xc-header", header], check=True)
    return {"CPPFLAGS": f"{before} -include {shlex.quote(str(header))}"}


def stop_searching():
    """Spare this process three searches of the disk for each form."""
    # Setuptools reads the entry points of all installed packages six times for one compilation.
    importlib.metadata.entry_points = functools.cache(importlib.metadata.entry_points)
    # It also looks for licence files in FFCx's cache.
    setuptools.dist.Distribution._finalize_license_files = lambda _: None
    search = jit.get_cached_module

    # FFCx lists its whole cache, thousands of files, to find the one whose name it knows.
    def get_cached_module(name, objects, folder, timeout):
        lock, ready = Path(folder, f"{name}.c"), Path(folder, f"{name}.c.cached")
        for _ in range(_GLANCES):
            if ready.exists() or not lock.exists():
                break
            time.sleep(_GLANCE_SECONDS)
        if not ready.exists():
            return search(name, objects, folder, timeout)
        module = _loaded(name, Path(folder, name + sysconfig.get_config_var("EXT_SUFFIX")))
        return [getattr(module.lib, each) for each in objects], module

    jit.get_cached_module = get_cached_module


@functools.cache
def _loaded(name, path):
    spec = importlib.util.spec_from_file_location(name, path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
