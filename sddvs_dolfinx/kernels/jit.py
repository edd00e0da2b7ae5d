"""The decorators that compile the kernels with Numba, and cache them on disk."""

import inspect
import pickle
import re
import secrets
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.types import unliteral

from .lanes import WIDTH

#: The errors from a cache folder that is full or not ours, and from a file that was cut short.
_CACHE_FAULTS = (OSError, EOFError, pickle.UnpicklingError)


class _OptionalCache(FunctionCache):
    """Numba's cache, whose failure costs a compilation and does not end the call."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # Numba gives a new file of code the lowest free number. Two processes that compile at once,
        # for other types or other processors, would both take it, and one's code would then be run
        # as the other's.
        numbered = self._cache_file._data_name
        self._cache_file._data_name = lambda _: numbered(secrets.randbits(60))

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except _CACHE_FAULTS:
            return None

    def save_overload(self, *arguments: Any) -> None:
        try:
            super().save_overload(*arguments)
        except _CACHE_FAULTS:
            with suppress(OSError):  # replace an index that cannot be read
                self.flush()


@cache
def _checksum(module: Path) -> int:
    """A checksum of a module and of all that it imports from its package, directly or not."""
    source = module.read_bytes()
    checksums = [_checksum(imported) for imported in _imports(module, source.decode())]
    return zlib.crc32(source + str(checksums).encode())


def _imports(module: Path, source: str) -> Iterator[Path]:
    """The files that a module's relative imports name."""
    statements = re.findall(r"^from (\.+)([\w.]*) import (\([^)]*\)|.*)", source, re.MULTILINE)
    for dots, dotted, names in statements:
        place = module.parents[len(dots) - 1].joinpath(*dotted.split("."))
        places = [place / name for name in re.findall(r"\w+", names)] if place.is_dir() else [place]
        files = (path.with_suffix(".py") for path in places)
        yield from (file for file in files if file != module and file.is_file())


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a function on its first use, without the GIL, and cache it on disk if possible."""
    # Numba's cache watches only a kernel's own file. The functions and constants that it takes
    # from other files are compiled into it too, so their checksum goes into the cache's key.
    function.__qualname__ += f"_{WIDTH}_{_checksum(Path(inspect.getfile(function))):08x}"
    compiled = numba.njit(nogil=True, error_model="numpy", **options)(function)
    with suppress(RuntimeError, OSError):  # no folder is writable
        compiled._cache = _OptionalCache(function)  # as cache=True does with Numba's own class
    return compiled


def uncounted_kernel(function: Callable[..., Any]) -> Any:
    """Compile a kernel that makes no array, and so need not count references to arrays.

    Counting them would cost more than running a short program at one point.
    """
    return kernel(function, _nrt=False)


def inner_kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile an uncounted kernel that only other kernels call. It is cached as part of them.

    It gets no entry point for Python, which would take longer to compile than the kernel itself.
    """
    options |= {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    compiled = numba.njit(error_model="numpy", **options)(function)
    typed = compiled.get_call_template  # left alone, it compiles anew for each literal argument
    compiled.get_call_template = lambda given, named: typed(tuple(map(unliteral, given)), named)
    return compiled


def inlined_kernel(function: Callable[..., Any]) -> Any:
    """Compile an inner kernel as part of each caller, for a thin layer between large kernels.

    As a function of its own, such a layer would make Numba optimise all that it calls once more.
    """
    return inner_kernel(function, inline="always")
