"""Moments, quantiles and exceedance probabilities, of the outputs and of the solution."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from ..online.basis import Block
from ..online.model import ReducedModel, chunks
from ..online.threads import serial_blas
from ..parallel import Comm, require_agreement, together, total
from ..report import as_html, as_text, progress_bar
from .coefficient_moments import CoefficientMoments, steps_in_one_pass
from .derived_statistics import DerivedStatistics
from .field_statistics import FieldStatistics, Reduce, all_values, levels_of, require_functions
from .sample_sources import SampleSource

#: Most numbers held as samples at once: 128 MiB. Beyond that, they are computed again.
_MOST_KEPT = 2**24


@dataclass(frozen=True)
class OutputStatistics:
    """Statistics of one output, each in its shape. ``standard_error`` is that of ``mean``."""

    name: str
    mean: Any
    std: Any
    standard_error: Any
    count: int
    _entries: Callable[[slice], np.ndarray] = field(repr=False)
    #: The times along the first axis, if it has steps.
    times: np.ndarray | None = field(default=None, repr=False)

    @property
    def variance(self) -> Any:
        return self.std**2

    @property
    def samples(self) -> np.ndarray:
        """The output at every sample, along the first axis."""
        return self._entries(slice(None)).reshape(self.count, *np.shape(self.mean))

    def quantile(self, q: Any) -> Any:
        """The value that the share ``q`` of the samples lie below. The axes of ``q`` come first."""
        levels = levels_of(q, "q", 0, 1)
        return self._reduced(lambda values: np.quantile(values, levels, axis=0))

    def exceedance(self, level: Any) -> Any:
        """The probability of a value above ``level``. The axes of ``level`` come first."""
        levels = levels_of(level, "level")

        def shares_above(values: np.ndarray) -> np.ndarray:
            found = [(values > one).mean(axis=0) for one in levels.ravel()]
            return np.reshape(found, (*levels.shape, values.shape[1]))

        return self._reduced(shares_above)

    def _reduced(self, reduce: Callable[[np.ndarray], np.ndarray]) -> Any:
        step, size = max(1, _MOST_KEPT // self.count), np.size(self.mean)
        parts = [reduce(self._entries(slice(i, i + step))) for i in range(0, size, step)]
        joined = np.concatenate(parts, axis=-1)
        return joined.reshape(joined.shape[:-1] + np.shape(self.mean))[()]


class _ByName[T](dict[str, T]):
    def __missing__(self, name: str) -> NoReturn:
        raise KeyError(f"{name!r} is none of these: {', '.join(self) or 'there are none'}")


class Statistics(FieldStatistics):
    """Statistics over ``count`` samples. Making them is collective, and so are the methods.

    The fields are those of the last step. The moments are taken about a point near the mean, so a
    small spread keeps its digits.
    """

    def __init__(
        self,
        model: ReducedModel,
        functions: Any,
        comm: Comm,
        source: SampleSource,
        progress: bool | None,
    ) -> None:
        self._model, self._functions, self._source = model, functions, source
        self.count = count = source.count
        self._progress = progress
        self._comm, self._step = comm, len(model.clock) - 1
        moments = CoefficientMoments(model, [self._step] if functions else [])
        first = len(moments.readings) if functions else 0
        nodes = np.concatenate([moments.readings[:first], model.output_nodes])
        sizes = np.array(source.sizes)
        keeps = count * (len(nodes) - first) <= _MOST_KEPT

        sums, squares = np.zeros((len(sizes), len(nodes))), np.zeros(len(nodes) - first)
        kept: list[np.ndarray] = [np.empty((0, len(squares)))]

        def add(part: int, values: np.ndarray, centre: np.ndarray) -> None:
            if keeps:
                kept.append(values[:, first:].copy())
            values -= centre
            sums[part] += values.sum(axis=0)
            squares[:] += np.einsum("so,so->o", values[:, first:], values[:, first:])
            moments.add(values[:, :first])

        centre = self._pass(nodes, add)
        sums, squares = total(comm, sums), total(comm, squares)
        held = None
        if keeps:
            held = np.concatenate(comm.allgather(np.concatenate(kept)))
            held.flags.writeable = False

        offset = sums.sum(axis=0) / count
        std = np.sqrt(np.maximum(squares / count - offset[first:] ** 2, 0))
        error = source.standard_error((sums - sizes[:, None] * offset)[:, first:], std)
        table = np.array([(centre + offset)[first:], std, error])
        places = model.by_output(np.arange(len(std))[None])
        entries = {
            name: partial(_computed_again, model, source, nodes.ravel())
            if held is None
            else partial(_columns, held[:, places[name].min() : places[name].max() + 1])
            for name, nodes in model.outputs.items()
        }
        self.outputs = _ByName[OutputStatistics]()
        for name, (mean, std, error) in model.by_output(table).items():
            given = count, entries[name], model.times_of(name)
            self.outputs[name] = OutputStatistics(name, mean, std, error, *given)
        #: Shared with the statistics of other steps.
        self._window = [moments]
        if functions:
            moments.finish(comm, count, centre[:first])
            self._fields = moments.fields(functions, self._step)

    def at(self, step: int) -> "Statistics":
        """The same, with the fields of another step. ``outputs`` still have all steps.

        One more pass over the samples serves this step and many after it.
        """
        model, functions = self._model, require_functions(self._functions)
        with together(self._comm):
            step = model.clock.index(step)
        require_agreement(self._comm, "at", step)
        if step == self._step:
            return self
        if step not in self._window[0].steps:
            count = steps_in_one_pass(model)
            start = step - step % count
            self._window[0] = self._moments_at(range(len(model.clock))[start : start + count])
        other = object.__new__(Statistics)
        vars(other).update(vars(self), _step=step, _fields=self._window[0].fields(functions, step))
        vars(other).pop("derived", None)
        return other

    def _moments_at(self, steps: range) -> CoefficientMoments:
        moments = CoefficientMoments(self._model, steps)
        centre = self._pass(moments.readings, lambda _, values, at: moments.add(values - at))
        moments.finish(self._comm, self.count, centre)
        return moments

    def _pass(
        self, nodes: np.ndarray, add: Callable[[int, np.ndarray, np.ndarray], None]
    ) -> np.ndarray:
        """``add(part, values, centre)`` for each of this rank's batches. Returns the centre."""
        model, source, comm = self._model, self._source, self._comm
        sizes = np.array(source.sizes)
        own = np.array_split(np.arange(len(sizes)), comm.size)[comm.rank]
        bar = progress_bar(comm, self._progress, "statistics", "samples", sizes[own].sum())
        with together(comm), bar, serial_blas():
            centre = np.median(model.values(next(source.part(0, 15, len(nodes))), nodes), axis=0)
            for part in own:
                for batch in source.part(part, sizes[part], len(nodes)):
                    add(part, model.values(batch, nodes), centre)
                    bar.update(len(batch))
        return centre

    def write_series(self, path: str | os.PathLike[str], *, every: int = 1) -> Path:
        """A ParaView series of "mean" and "std", and those of each derived field, with real times.

        With ``every``, it has only one step in so many, counted back from the last.
        """
        from ..paraview.writer import write_paraview_series

        clock = self._model.clock
        steps = clock.one_in(every)
        times = None if clock.times is None else clock.times[steps]

        def fields(now: Statistics) -> dict[str, Any]:
            found = {"mean": now.mean, "std": now.std}
            for name, own in now.derived.items():
                found |= {f"{name} mean": own.mean, f"{name} std": own.std}
            return found

        return write_paraview_series(path, (fields(self.at(step)) for step in steps), times=times)

    @cached_property
    def derived(self) -> dict[str, DerivedStatistics]:
        """Those of each derived field. They are computed when they are asked for."""
        model, functions = self._model, require_functions(self._functions)
        shared = self._source, self._step, self._progress
        return _ByName(
            {n: DerivedStatistics(model, functions, n, *shared) for n in functions.derived}
        )

    def __getstate__(self) -> dict[str, Any]:
        if self._functions is not None:
            raise TypeError(
                "Statistics with fields cannot be pickled. Send their .outputs, or take them from "
                "a surrogate that was loaded without V."
            )
        return vars(self)

    def _moments(self) -> dict[str, Any]:
        return self._fields

    def _width(self) -> int:
        return len(self._model.coefficient_nodes)

    def _is_nodal(self) -> bool:
        return require_functions(self._functions).is_nodal

    def _reduced(self, name: str, count: int, reduce: Reduce) -> Any:
        nodes = self._model.clock.readings(self._model.coefficient_nodes, self._step)
        basis = self._functions.basis
        with together(basis.comm):
            coefficients = all_values(
                self._model, self._source.chunks(count, len(nodes)), nodes, count
            )

        def on_block(block: Block) -> np.ndarray:
            own = coefficients[:, block.columns].T
            parts = [reduce(block.modes[rows] @ own) for rows in chunks(len(block.dofs), count)]
            return np.concatenate([np.empty(0), *parts])

        return self._functions.make(basis.field(on_block), name)

    def _rows(self) -> list[tuple[str, str]]:
        rows = [("samples", str(self.count))]
        for name, s in self.outputs.items():
            if np.ndim(s.mean):
                text = f"{s.mean.size} values, means {s.mean.min():.6g} to {s.mean.max():.6g}"
            else:
                text = f"mean {s.mean:.6g} ± {s.standard_error:.1e}, std {s.std:.4g}"
            rows.append((name, text))
        return rows

    def __repr__(self) -> str:
        return as_text(self._rows())

    def _repr_html_(self) -> str:
        return as_html(self._rows())


def _computed_again(
    model: ReducedModel, source: SampleSource, nodes: np.ndarray, wanted: slice
) -> np.ndarray:
    nodes = nodes[wanted]
    return all_values(model, source.chunks(source.count, len(nodes)), nodes, source.count)


def _columns(values: np.ndarray, wanted: slice) -> np.ndarray:
    return values[:, wanted]
