"""The few points at which a maximum can lie, found from many samples of the surrogate."""

from dataclasses import dataclass

import numpy as np

from ..parallel import Comm, together, united
from ..subdomains.modes import Modes
from .tables import Key, Table
from .trials import BATCH, Batch, Trials

type Rows = dict[Key, np.ndarray]

#: All points are searched until this many batches in a row are met, or for this many in all.
_PASSES, _MOST_BATCHES = 2, 64

#: A batch adds points until its mean and its worst miss are below these multiples of the accuracy.
_MEAN_MISS, _WORST_MISS = 0.25, 10

#: So many points cost next to nothing, and are kept even for this multiple of the accuracy.
_CHEAP, _SLIGHT_MISS = 48, 1e-3

#: Points that came close are then watched on further batches, since they win too seldom to be seen.
#: A rare winner misses by about this share of the spread, which sets the number of batches.
_WATCHED, _RARE_MISS, _FEWEST_BATCHES = 256, 0.1, 8

#: Points whose numbers differ in no more than these last bits are one point.
_NOISY_BITS = 8


@dataclass(frozen=True)
class _Search:
    tables: dict[Key, Table]
    modes: dict[int, Modes]
    accuracy: float
    comm: Comm

    def highest(self, rows: Rows, batch: Batch) -> np.ndarray:
        """The maximum over some points of all ranks, at each sample."""
        top = np.full(len(batch.samples), -np.inf)
        with together(self.comm):
            for key, own in rows.items():
                for _, points in self.tables[key].in_chunks(self.modes[key[2]], BATCH, own):
                    top = np.maximum(top, batch.at(points).max(axis=0))
        return np.max(self.comm.allgather(top), axis=0)

    def scan(self, rows: Rows, batch: Batch, known: np.ndarray) -> tuple[dict, Rows]:
        """The values of each sample's winner on any rank, and how near each point came.

        Nearness is a point's least gap to the ``known`` maximum, over the scatter of that gap.
        """
        top = np.full(len(batch.samples), -np.inf)
        leaders: list = [None] * len(top)
        nearness: Rows = {}
        with together(self.comm), np.errstate(all="ignore"):
            for key, own in rows.items():
                scores = [np.empty(0)]
                for part, points in self.tables[key].in_chunks(self.modes[key[2]], BATCH, own):
                    values = batch.at(points)
                    highest = values.max(axis=0)
                    for i in np.flatnonzero(~(highest <= top) & ~np.isnan(top)):
                        best = values[:, i].argmax()
                        leaders[i] = (key, int(part[best])), values[best].copy()
                    top = np.maximum(top, highest)
                    gaps = (known - values) / np.abs(known)
                    scores.append(np.nan_to_num(gaps.min(axis=1) / gaps.std(axis=1), nan=np.inf))
                nearness[key] = np.concatenate(scores)
        return united(self.comm, dict(filter(None, leaders))), nearness

    def widened(self, kept: Rows, rows: Rows, batch: Batch) -> tuple[Rows, float, Rows]:
        """``kept`` with the batch's winners among ``rows``; its mean miss before; the nearness.

        The miss is NaN if the expression is not finite at a sample. Such a point is kept.
        """
        known = self.highest(kept, batch)
        winners, nearness = self.scan(rows, batch, known)
        names, values = list(winners), np.reshape(list(winners.values()), (-1, len(known)))
        top = values.max(axis=0, initial=-np.inf)
        is_defined, chosen = top < np.inf, []
        count = sum(self.comm.allgather(sum(map(len, kept.values()))))
        if not is_defined[~batch.is_far].all():
            chosen, miss = [values[:, is_defined.argmin()].argmax()], np.nan
        else:
            with np.errstate(invalid="ignore"):
                misses = np.where(is_defined & (top > known), top - known, 0)
            miss = np.average(misses, weights=batch.weights)
            while self._wants_more(misses, batch, count + len(chosen)):
                chosen.append(values[:, misses.argmax()].argmax())
                misses = np.fmin(misses, top - values[chosen[-1]])
        kept = dict(kept)
        for key, row in (names[index] for index in chosen):
            if key in self.tables:
                kept[key] = np.union1d(kept.get(key, [row]), [row])
        return kept, miss, nearness

    def _wants_more(self, misses: np.ndarray, batch: Batch, count: int) -> bool:
        worst = (_SLIGHT_MISS if count < _CHEAP else _WORST_MISS) * self.accuracy
        is_poor = np.average(misses, weights=batch.weights) > _MEAN_MISS * self.accuracy
        return bool(is_poor or misses.max() > worst or misses.max() == np.inf)


def peak_points(
    tables: dict[Key, Table], modes: dict[int, Modes], trials: Trials, accuracy: float, comm: Comm
) -> Rows:
    """Rows of each table whose maximum misses that of all rows by ``accuracy``, on average.

    Only as many are kept as that needs, so a plateau costs one point. Collective.
    """
    search = _Search(tables, modes, accuracy, comm)
    with together(comm):
        rows = {key: _distinct(table) for key, table in tables.items()}
    kept: Rows = {}
    passed = index = 0
    while passed < _PASSES and index < _MOST_BATCHES:
        with together(comm):
            batch = trials[index]
        if not len(batch.samples):
            return {key: own[:1] for key, own in rows.items()}
        kept, miss, nearness = search.widened(kept, rows, batch)
        if np.isnan(miss):
            return kept
        passed, index = passed + 1 if miss <= accuracy else 0, index + 1

    watched = _nearest(rows, nearness, kept)
    spread = search.highest(kept, batch)[~batch.is_far].std()
    wanted = _RARE_MISS * spread / BATCH / accuracy if accuracy else _MOST_BATCHES
    for further in range(int(np.clip(wanted, _FEWEST_BATCHES, _MOST_BATCHES))):
        with together(comm):
            batch = trials[index + further]
        kept = search.widened(kept, watched, batch)[0]
    return kept


def _distinct(table: Table) -> np.ndarray:
    """One row for each set of equal points, as where cells share a node."""
    probe = np.random.default_rng(0).uniform(1, 2, table.operator.shape[1])
    marks = np.hstack([table.data, (table.operator @ probe).reshape(len(table), -1)])
    rounded = (marks.view(np.int64) + 2 ** (_NOISY_BITS - 1)) >> _NOISY_BITS
    return np.sort(np.unique(rounded, axis=0, return_index=True)[1])


def _nearest(rows: Rows, nearness: Rows, kept: Rows) -> Rows:
    """This rank's ``_WATCHED`` nearest points that are not kept."""
    others = []
    for key, own in rows.items():
        scores = np.where(np.isin(own, kept.get(key, [])), np.inf, nearness[key])
        others += [(scores[i], key, own[i]) for i in np.argsort(scores)[:_WATCHED]]
    found: dict[Key, list[int]] = {}
    for _, key, row in sorted(others)[:_WATCHED]:
        found.setdefault(key, []).append(row)
    return {key: np.array(own) for key, own in found.items()}
