"""Progress bars and timings of long calls."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class Stopwatch:
    """Adds up the seconds spent in each ``with stopwatch(name):`` block.

    Time in an inner block does not count for the block around it.
    """

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}
        self._inner = 0.0

    @contextmanager
    def __call__(self, stage: str) -> Iterator[None]:
        start = time.perf_counter()
        outer = self._inner
        self._inner = 0.0
        try:
            yield
        finally:
            spent = time.perf_counter() - start
            self.seconds[stage] = self.seconds.get(stage, 0.0) + spent - self._inner
            self._inner = outer + spent


def progress_bar(comm: Any, wanted: bool | None, label: str, unit: str, total: Any = None) -> Any:
    """Return a tqdm bar on rank 0, and elsewhere a stand-in that shows nothing.

    If ``wanted`` is None, the bar shows only in a terminal or a notebook, and only once the work
    has taken half a second.
    """
    is_notebook = _is_notebook()
    is_terminal = hasattr(sys.stderr, "isatty") and sys.stderr.isatty()
    shown = (is_notebook or is_terminal) if wanted is None else wanted
    if not shown or comm.rank:
        return _SilentBar()
    try:
        from tqdm import tqdm
    except ImportError:  # a saved surrogate needs only NumPy, SciPy and Numba
        return _SilentBar()

    class Bar(tqdm):
        _lock = threading.RLock()  # tqdm's own would fix the start method of multiprocessing

    return Bar(
        desc=label,
        unit=f" {unit}",
        total=total,
        leave=False,
        delay=0 if wanted else 0.5,
        file=sys.stdout if is_notebook else sys.stderr,  # a notebook shows stderr as an error
    )


def _is_notebook() -> bool:
    """Whether this process is a Jupyter kernel. VS Code, Spyder and Colab use one too."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel")


class _SilentBar:
    def __enter__(self) -> "_SilentBar":
        return self

    def update(self, *_: object, **__: object) -> None:
        pass

    __exit__ = set_postfix_str = update


class Deadline:
    """The time by which some work must end, in ``seconds`` from now. None stands for no limit."""

    def __init__(self, comm: Any, seconds: float | None) -> None:
        self._comm = comm
        self._end = None if seconds is None else time.perf_counter() + seconds

    @property
    def is_set(self) -> bool:
        return self._end is not None

    def has_passed_here(self) -> bool:
        """By this rank's clock."""
        return self._end is not None and time.perf_counter() > self._end

    def has_passed(self) -> bool:
        """By any rank's clock. Collective."""
        return self._end is not None and any(self._comm.allgather(self.has_passed_here()))
