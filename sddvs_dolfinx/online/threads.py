"""How many threads a process may use without crowding other MPI ranks."""

import os
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from functools import lru_cache
from typing import Any

import numba

#: What MPICH, Open MPI and Slurm call the number of ranks on this node.
_LOCAL_RANKS = ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE", "SLURM_STEP_TASKS_PER_NODE")

#: For each thread that is inside ``_held``, the user's own thread counts by library.
_holders: dict[int, dict[str, int]] = {}
_lock = threading.RLock()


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


@lru_cache(maxsize=1)
def _pools(module_count: int) -> list[Any]:
    """Handles on the BLAS and OpenMP libraries. The search is slow, so it follows imports only.

    OpenMP comes last, since setting a BLAS that is built on it may set it too.
    """
    try:
        from threadpoolctl import ThreadpoolController
    except ImportError:  # a saved surrogate needs only NumPy, SciPy and Numba
        return []
    pools = [pool for pool in ThreadpoolController().lib_controllers if pool.get_num_threads()]
    return sorted(pools, key=lambda pool: pool.user_api == "openmp")


@contextmanager
def _held(most: int) -> Iterator[None]:
    """Give each library ``most`` threads, or the user's count if that is less, and then undo it."""
    thread, pools = threading.get_ident(), _pools(len(sys.modules))
    with _lock:
        before = {pool.filepath: pool.get_num_threads() for pool in pools}
        if is_outermost := thread not in _holders:
            # OpenMP counts by thread. BLAS counts by process, and another thread may hold it.
            shared = {pool.filepath for pool in pools if pool.user_api == "blas"}
            for counts in _holders.values():
                before |= {library: counts[library] for library in shared & counts.keys()}
            _holders[thread] = before
        users = before | _holders[thread]
    try:
        for pool in pools:
            pool.set_num_threads(min(most, users[pool.filepath]))
        yield
    finally:
        with _lock:
            if is_outermost:
                del _holders[thread]
            for pool in pools:
                pool.set_num_threads(before[pool.filepath])


def serial_blas() -> AbstractContextManager[None]:
    """Hold BLAS and OpenMP to one thread.

    On many small products the idle threads of NumPy's and SciPy's two pools only hold each
    other up, and under MPI they would take other ranks' cores.
    """
    return _held(1)


def threaded_blas() -> AbstractContextManager[None]:
    """Give BLAS and OpenMP this rank's share of the cores, for a large factorisation."""
    return _held(available())
