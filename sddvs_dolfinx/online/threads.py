"""How many threads a process may use without crowding other MPI ranks."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

import numba

#: What MPICH, Open MPI and Slurm call the number of ranks on this node.
_LOCAL_RANKS = ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE", "SLURM_STEP_TASKS_PER_NODE")


def _setting(name: str) -> int:
    leading = os.environ.get(name, "").replace("(", ",").split(",")[0]
    return int(leading) if leading.isdecimal() else 0


def local_ranks() -> int:
    """The MPI ranks on this node, as their launcher tells it."""
    return max(1, *map(_setting, _LOCAL_RANKS))


def available() -> int:
    """Numba's thread count, held to ``OMP_NUM_THREADS`` and to this rank's share of the node."""
    share = max(1, (os.cpu_count() or 1) // local_ranks())
    return min(numba.get_num_threads(), share, _setting("OMP_NUM_THREADS") or share)


def in_parts(task: Callable[[slice], None], count: int, most: int) -> None:
    """Run ``task`` on at most ``most`` slices of ``range(count)``, one for each thread."""
    threads = min(most, available()) if most > 1 else 1
    if threads == 1:
        task(slice(0, count))
        return
    parts = [slice(count * i // threads, count * (i + 1) // threads) for i in range(threads)]
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(task, parts))


@cache
def _blas() -> tuple[Any, int]:
    """A handle on the BLAS libraries that are loaded, and the threads that they started with."""
    try:
        from threadpoolctl import ThreadpoolController
    except ImportError:  # a saved surrogate needs only NumPy, SciPy and Numba
        return None, 1
    pools = ThreadpoolController().select(user_api="blas")
    return pools, max((pool["num_threads"] for pool in pools.info()), default=1)


def serial_blas() -> AbstractContextManager[Any]:
    """Hold BLAS to one thread.

    On many small products the idle threads of NumPy's and SciPy's two pools only hold each
    other up, and under MPI they would take other ranks' cores.
    """
    pools, _ = _blas()
    return pools.limit(limits=1) if pools else nullcontext()


def threaded_blas() -> AbstractContextManager[Any]:
    """Give BLAS this rank's share of the cores, for a large factorisation."""
    pools, usual = _blas()
    return pools.limit(limits=min(usual, available())) if pools else nullcontext()
