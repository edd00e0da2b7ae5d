"""The full solutions that a training has paid for."""

import numpy as np

from ..online.error_estimate import relative
from ..subdomains.dof_layout import Layout
from .interfaces import FullSolutions, Snapshot
from .ledger import Ledger

#: A full solve is this much more accurate than the aim, so that its error does not count.
_MARGIN = 100

#: A sub-space this much shorter than the longest holds round-off only.
_VANISHING = 1e-11


class Snapshots:
    """Solves samples, and keeps every solution in ``kept``. Collective."""

    def __init__(self, full: FullSolutions, layout: Layout, ledger: Ledger) -> None:
        self._full, self._layout, self._ledger = full, layout, ledger
        self.kept: list[Snapshot] = []

    def solve(self, samples: np.ndarray, aim: float) -> list[Snapshot]:
        snapshots = []
        with self._ledger.stopwatch("full solves"):
            solutions = self._full.solve_many(samples, aim / _MARGIN)
            for sample, values in zip(samples, solutions, strict=True):
                snapshots.append(Snapshot(sample, values, self._layout.norms(values)))
                self._ledger.add_full_solve()
        self.kept += snapshots
        return snapshots

    def spread(self) -> float:
        """The median relative distance of the solutions from the first."""
        first = self.kept[0]
        changes = [self._layout.norms(s.values - first.values) for s in self.kept[1:]]
        return float(np.median(relative(np.array(changes), first.norms)))

    def vanishing_subspace(self) -> int | None:
        """A sub-space in which the solution seems to be round-off only."""
        norms = np.median([snapshot.norms for snapshot in self.kept], axis=0)
        return int(norms.argmin()) if norms.min() < _VANISHING * norms.max() else None
