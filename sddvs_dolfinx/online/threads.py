"""How many threads a process may use without crowding other MPI ranks."""

import os
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import lru_cache
from typing import Any

import numba

from .lanes import WIDTH

#: What MPICH, Open MPI and Slurm call the number of ranks on this node.
_LOCAL_RANKS = ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE", "SLURM_STEP_TASKS_PER_NODE")

#: Multiplications that are worth a thread, and that one call may take before Ctrl-C is heard.
_WORK_PER_THREAD, _WORK_PER_CALL = 10**7, 10**10

#: BLAS has one count for the process, so one thread at a time may change it. OpenMP has one each.
_turn_at_blas = threading.RLock()
#: For each thread, the user's own count of every library that it holds, by the library's file.
_users = threading.local()


def _setting(name: str) -> int:
    leading = os.environ.get(name, "").replace("(", ",").split(",")[0]
    return int(leading) if leading.isdecimal() else 0


def local_ranks() -> int:
    """The MPI ranks on this node, as their launcher tells it."""
    return max(1, *map(_setting, _LOCAL_RANKS))


def _numba_threads() -> int:
    """Numba's thread count, read without starting its pool.

    Starting it would reset OpenMP's count and fix the start method of ``multiprocessing``.
    """
    try:
        numba.threading_layer()
    except ValueError:  # not started, so ``numba.set_num_threads`` was never called
        return numba.config.NUMBA_NUM_THREADS
    return numba.get_num_threads()


def available() -> int:
    """Numba's thread count, held to ``OMP_NUM_THREADS`` and to this rank's share of the node."""
    share = max(1, (os.cpu_count() or 1) // local_ranks())
    return min(_numba_threads(), share, _setting("OMP_NUM_THREADS") or share)


def in_parts(task: Callable[[slice], None], count: int, most: int) -> None:
    """Run ``task`` on at most ``most`` slices of ``range(count)``, one for each thread."""
    threads = min(most, available()) if most > 1 else 1
    if threads == 1:
        task(slice(0, count))
        return
    parts = [slice(count * i // threads, count * (i + 1) // threads) for i in range(threads)]
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(task, parts))


def over_samples(task: Callable[[slice], None], count: int, work: int) -> None:
    """Run a kernel's ``task`` on slices of some samples, of ``work`` multiplications each."""
    step = WIDTH * max(1, _WORK_PER_CALL // work // WIDTH)
    for start in range(0, count, step):
        size = min(step, count - start)

        def shifted(part: slice, start: int = start) -> None:
            task(slice(start + part.start, start + part.stop))

        in_parts(shifted, size, min(size // WIDTH, size * work // _WORK_PER_THREAD))


@lru_cache(maxsize=1)
def _libraries(module_count: int) -> dict[str, Any]:
    """A handle on each BLAS and OpenMP library. The search is slow, so only an import renews it."""
    try:
        from threadpoolctl import ThreadpoolController
    except ImportError:  # a saved surrogate needs only NumPy, SciPy and Numba
        return {}
    found = ThreadpoolController()
    files = [info["filepath"] for info in found.info() if info["num_threads"]]
    return {file: found.select(filepath=file) for file in files}


@contextmanager
def _held(most: int) -> Iterator[None]:
    """Give each library ``most`` threads, or the user's count if that is less, and then undo it."""
    counts, held = vars(_users), {}
    with ExitStack() as undo:
        if has_turn := _turn_at_blas.acquire(blocking=False):
            undo.callback(_turn_at_blas.release)
        # All are read before any is set, since a BLAS that is built on OpenMP shares its count.
        for file, library in _libraries(len(sys.modules)).items():
            (info,) = library.info()
            if has_turn or info["user_api"] == "openmp":
                held[file] = library
                if file not in counts:
                    counts[file] = info["num_threads"]
                    undo.callback(counts.pop, file)
        for file, library in held.items():
            undo.enter_context(library.limit(limits=min(most, counts[file])))
        yield


def serial_blas() -> AbstractContextManager[None]:
    """Hold BLAS and OpenMP to one thread.

    On many small products the idle threads of NumPy's and SciPy's two pools only hold each
    other up, and under MPI they would take other ranks' cores.
    """
    return _held(1)


def threaded_blas() -> AbstractContextManager[None]:
    """Give BLAS and OpenMP this rank's share of the cores, for a large factorisation."""
    return _held(available())
