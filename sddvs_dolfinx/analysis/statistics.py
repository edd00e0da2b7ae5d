"""Moments, quantiles and exceedance probabilities, of the outputs and of the solution."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..online.basis import Block
from ..online.model import ReducedModel, chunks
from ..online.threads import serial_blas
from ..parallel import Comm, together, total
from ..report import as_html, as_text, progress_bar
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


class Statistics(FieldStatistics):
    """Statistics over ``count`` samples. Making them is collective, and so are the methods.

    The fields come from the moments of the coefficients, so their cost is not samples × dofs.
    The moments are taken about a point near the mean, so a small spread keeps its digits.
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
        coefficients = model.coefficient_nodes if functions else model.coefficient_nodes[:0]
        nodes, first = np.concatenate([coefficients, model.output_nodes]), len(coefficients)
        groups = {p.columns.tobytes(): p.columns for p in model.pieces} if functions else {}
        sizes = np.array(source.sizes)
        keeps = count * (len(nodes) - first) <= _MOST_KEPT

        sums, squares = np.zeros((len(sizes), len(nodes))), np.zeros(len(nodes) - first)
        grams = {key: np.zeros((len(columns), len(columns))) for key, columns in groups.items()}
        kept: list[np.ndarray] = [np.empty((0, len(squares)))]
        own = np.array_split(np.arange(len(sizes)), comm.size)[comm.rank]
        bar = progress_bar(comm, progress, "statistics", "samples", sizes[own].sum())
        with together(comm), bar, serial_blas():
            centre = np.median(model.values(next(source.part(0, 15, len(nodes))), nodes), axis=0)
            for index in own:
                for batch in source.part(index, sizes[index], len(nodes)):
                    values = model.values(batch, nodes)
                    if keeps:
                        kept.append(values[:, first:].copy())
                    values -= centre
                    sums[index] += values.sum(axis=0)
                    squares += np.einsum("so,so->o", values[:, first:], values[:, first:])
                    for key, columns in groups.items():
                        part = values.take(columns, axis=1)
                        grams[key] += part.T @ part
                    bar.update(len(values))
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
        self.outputs = {
            name: OutputStatistics(name, mean, std, error, count, entries[name])
            for name, (mean, std, error) in model.by_output(table).items()
        }
        if functions:
            covariances = {
                key: total(comm, grams[key]) / count - np.outer(offset[columns], offset[columns])
                for key, columns in groups.items()
            }

            def variances(block: Block) -> np.ndarray:
                weighted = block.modes @ covariances[block.columns.tobytes()]
                return np.maximum(np.einsum("im,im->i", weighted, block.modes), 0)

            with serial_blas():
                variance = functions.basis.field(variances)
            self._fields = {
                "mean": functions.make(functions.basis.expand(centre + offset), "mean"),
                "variance": functions.make(variance, "variance"),
                "std": functions.make(np.sqrt(variance), "std"),
            }

    @cached_property
    def derived(self) -> dict[str, DerivedStatistics]:
        """Those of each derived field. They are computed when they are asked for."""
        return {
            name: DerivedStatistics(
                self._model, self._functions, name, self._source, self._progress
            )
            for name in require_functions(self._functions).derived
        }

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
        nodes, basis = self._model.coefficient_nodes, self._functions.basis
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
