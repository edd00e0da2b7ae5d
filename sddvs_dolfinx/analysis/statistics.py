"""Moments, quantiles and exceedance probabilities, of outputs and as fields."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from ..errors import InputError, warn, whole_number
from ..online.basis import Block
from ..online.model import ReducedModel, chunks
from ..online.threads import serial_blas
from ..parallel import Comm, together, total
from ..report import as_html, as_text, progress_bar
from .sample_sources import SampleSource

#: Most numbers held as samples at once: 128 MiB. Beyond that, they are computed again.
_MOST_KEPT = 2**24
_FIELD_SAMPLES = 8192


def _levels(value: Any, name: str, low: float = -np.inf, high: float = np.inf) -> np.ndarray:
    try:
        levels = np.asarray(value, np.float64)
    except (TypeError, ValueError):
        levels = np.array(np.nan)
    if not ((low <= levels) & (levels <= high)).all():
        raise InputError(f"{name} must be a number from {low:g} to {high:g}, not {value!r}.")
    return levels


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
        levels = _levels(q, "q", 0, 1)
        return self._reduced(lambda values: np.quantile(values, levels, axis=0))

    def exceedance(self, level: Any) -> Any:
        """The probability of a value above ``level``. The axes of ``level`` come first."""
        levels = _levels(level, "level")

        def shares_above(values: np.ndarray) -> np.ndarray:
            found = [(values > one).mean(axis=0) for one in levels.ravel()]
            return np.reshape(found, (*levels.shape, values.shape[1]))

        return self._reduced(shares_above)

    def _reduced(self, reduce: Callable[[np.ndarray], np.ndarray]) -> Any:
        step, size = max(1, _MOST_KEPT // self.count), np.size(self.mean)
        parts = [reduce(self._entries(slice(i, i + step))) for i in range(0, size, step)]
        joined = np.concatenate(parts, axis=-1)
        return joined.reshape(joined.shape[:-1] + np.shape(self.mean))[()]


class Statistics:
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

    def __getstate__(self) -> dict[str, Any]:
        if self._functions is not None:
            raise TypeError(
                "Statistics with fields cannot be pickled. Send their .outputs, or take them from "
                "a surrogate that was loaded without V."
            )
        return vars(self)

    def _check_fields(self, linear: bool = False) -> None:
        require_functions(self._functions)
        if not linear and not self._functions.is_nodal:
            warn(
                "The dofs of this space are not values at points, so a spread or a quantile taken "
                "dof by dof is not that of the field. Use outputs at points instead."
            )

    @property
    def mean(self) -> Any:
        self._check_fields(linear=True)
        return self._fields["mean"]

    @property
    def variance(self) -> Any:
        self._check_fields()
        return self._fields["variance"]

    @property
    def std(self) -> Any:
        self._check_fields()
        return self._fields["std"]

    def quantile(self, q: float, *, samples: int | None = None) -> Any:
        """The ``q`` quantile at each dof, as a Function. See ``exceedance`` for ``samples``."""
        level = _single(_levels(q, "q", 0, 1))
        return self._field(f"quantile {level:g}", samples, lambda u: np.quantile(u, level, axis=1))

    def exceedance(self, level: float, *, samples: int | None = None) -> Any:
        """The probability that each dof is above ``level``, as a Function.

        It takes samples × dofs in time, so by default it uses at most 8,192 of the samples.
        """
        level = _single(_levels(level, "level"))
        return self._field(f"exceedance {level:g}", samples, lambda u: (u > level).mean(axis=1))

    def _field(self, name: str, samples: int | None, reduce: Callable[[Any], np.ndarray]) -> Any:
        self._check_fields()
        nodes, basis = self._model.coefficient_nodes, self._functions.basis
        most = 8 * _MOST_KEPT // max(len(nodes), 1)
        count = (
            min(self.count, _FIELD_SAMPLES, most)
            if samples is None
            else whole_number(samples, "samples")
        )
        if count > most:
            raise InputError(
                f"The coefficients of {count} samples exceed 1 GiB. Use at most {most}."
            )
        with together(basis.comm):
            coefficients = _values(
                self._model, self._source.chunks(count, len(nodes)), nodes, count
            )

        def on_block(block: Block) -> np.ndarray:
            own = coefficients[:, block.columns].T
            parts = [reduce(block.modes[rows] @ own) for rows in chunks(len(block.dofs), count)]
            return np.concatenate([np.empty(0), *parts])

        with serial_blas():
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


def _values(
    model: ReducedModel, batches: Iterable[np.ndarray], nodes: np.ndarray, count: int
) -> np.ndarray:
    found, start = np.empty((count, len(nodes))), 0
    for batch in batches:
        found[start : start + len(batch)] = model.values(batch, nodes)
        start += len(batch)
    return found


def _computed_again(
    model: ReducedModel, source: SampleSource, nodes: np.ndarray, wanted: slice
) -> np.ndarray:
    nodes = nodes[wanted]
    return _values(model, source.chunks(source.count, len(nodes)), nodes, source.count)


def _columns(values: np.ndarray, wanted: slice) -> np.ndarray:
    return values[:, wanted]


def _single(levels: np.ndarray) -> float:
    if levels.size != 1:
        raise InputError("A field is made for one level at a time. Call again for each.")
    return levels.item()


def require_functions(functions: Any) -> Any:
    if functions is None:
        raise InputError("This needs the mesh. Open the surrogate with load(path, V).")
    return functions
