"""Measures how fast port modes and global modes learn from the snapshots.

The *novelty* of a snapshot is its relative distance from the POD basis of the earlier ones. It is
the least error that a model with those modes could have there, and it costs far less than a model.
Its decay forecasts the snapshots that each kind of modes will need.
"""

from dataclasses import dataclass

import numpy as np

from ..linalg.pod import pod, triangle_of
from ..runtime.parallel import Serial, together, total
from ..training.context import Training
from ..training.settings import PROGRESS
from .snapshot_columns import columns_of, dof_weights, emphasis, weights_of

#: The latest snapshots, of this share of all, are tried on the modes of the others.
_TRIED = 1 / 5

#: The snapshots grow as this power of the digits gained. It is 1 for one input, and more for many.
_GROWTH = 1.5


@dataclass(frozen=True)
class Novelty:
    """The mean novelty of the latest snapshots, after learning from the ``known`` others.

    Attributes:
        at_first: Their distance from the typical snapshot's modes alone.
        of_global: Their distance from the global modes.
        of_ports: Their distance from separate modes on each port and each learned interior.
        global_modes: The number of the global modes.
        widest: The most modes that one subdomain has on its ports and in its interior.
    """

    known: int
    at_first: float
    of_global: float
    of_ports: float
    global_modes: int
    widest: int

    def of(self, is_global: bool) -> float:
        return self.of_global if is_global else self.of_ports

    def needed(self, is_global: bool, aim: float) -> float:
        """The snapshots after which one of the two novelties should have fallen to ``aim``."""
        if (novelty := self.of(is_global)) <= aim:
            return self.known
        first = max(self.at_first, PROGRESS * novelty)
        return self.known * float(np.log(first / aim) / np.log(first / novelty)) ** _GROWTH


def novelty_of(
    training: Training, dof_sizes: np.ndarray, cutoff: float, of_traces_only: bool = False
) -> Novelty:
    """For modes that miss their own snapshots by ``cutoff``. Collective.

    With ``of_traces_only`` the interiors are left out, and the interface stands for the whole.
    """
    problem, comm, snapshots = training.problem, training.comm, training.snapshots.kept
    layout = problem.layout
    weights = (dof_weights(problem, dof_sizes) * emphasis(training))[:, None]
    size = len(layout.interface) if of_traces_only else layout.size - len(layout.fixed)
    scales = weights_of(problem, snapshots, dof_sizes)
    scales *= np.sqrt((layout.size - len(layout.fixed)) / max(size, 1))
    interiors, traces = [], []
    for snapshot, scale in zip(snapshots, scales, strict=True):
        inside, trace = layout.split(scale * weights * columns_of(problem, snapshot, cutoff))
        interiors.append({} if of_traces_only else inside)
        traces.append(trace.copy())  # a view would hold on to the whole solution
    stops = np.cumsum([trace.shape[1] for trace in traces])
    known = len(snapshots) - max(2, int(_TRIED * len(snapshots)))

    def squares(triangle: np.ndarray, count: int, share: float) -> tuple[np.ndarray, int]:
        """Each tried snapshot's squared distance from the modes of ``count``, and their number."""
        old = triangle[: stops[count - 1], : stops[count - 1]]
        modes = pod(old, cutoff * np.sqrt(share * count / old.shape[1]))
        misses = triangle[:, stops[known - 1] :].copy()
        misses[: len(old)] -= modes @ (modes.T @ misses[: len(old)])
        starts = stops[known - 1 : -1] - stops[known - 1]
        return np.add.reduceat((misses**2).sum(axis=0), starts), modes.shape[1]

    triangles, by_ports = [], np.zeros(len(snapshots) - known)
    counts = np.zeros(len(problem.factors), int)
    with together(comm):
        interface = np.hstack(traces)
        for port in layout.ports[comm.rank :: comm.size]:
            rows = interface[port.span]
            triangles.append(triangle_of([rows], stops[-1], Serial()))
            misses, modes = squares(triangles[-1], known, len(rows) / size)
            by_ports += misses
            counts[list(port.subdomains)] += modes
        for s in list(interiors[0]):
            rows = np.hstack([own.pop(s) for own in interiors])
            triangles.append(triangle_of([rows], stops[-1], Serial()))
            if not problem.subdomains[s].is_one_term:
                misses, modes = squares(triangles[-1], known, len(rows) / max(size, 1))
                by_ports += misses
                counts[s] += modes
    whole = triangle_of([np.vstack([np.empty((0, stops[-1])), *triangles])], stops[-1], comm)
    by_global, modes = squares(whole, known, 1)
    distances = np.sqrt([squares(whole, 1, 1)[0], by_global, total(comm, by_ports)]).mean(axis=1)
    at_first, of_global, of_ports = distances.tolist()
    widest = int(total(comm, counts).max())
    return comm.bcast(Novelty(known, at_first, of_global, of_ports, modes, widest))
