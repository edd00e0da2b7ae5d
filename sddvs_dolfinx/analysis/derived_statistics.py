"""Statistics of a derived field, from its values at every dof and sample, a chunk at a time."""

from typing import Any

import numpy as np

from ..online.derived import PointBlock
from ..online.model import ReducedModel
from ..parallel import together
from ..report import progress_bar
from .field_statistics import FieldStatistics, Reduce
from .sample_sources import SampleSource

#: The moments take the samples in batches of 2²¹ over this many, which is about 2,000.
_ROW = 1024

#: Samples whose median the moments are taken about, so that a small spread keeps its digits.
_CENTRE = 7


class DerivedStatistics(FieldStatistics):
    """The first use of ``mean``, ``variance`` or ``std`` computes all three, and is collective."""

    def __init__(
        self,
        model: ReducedModel,
        functions: Any,
        name: str,
        source: SampleSource,
        progress: bool | None,
    ) -> None:
        self._model, self._functions, self._source = model, functions, source
        self._own, self._progress = functions.derived[name], progress
        self._fields: dict[str, Any] = {}
        self.name, self.count = name, source.count

    def __repr__(self) -> str:
        return f"Statistics of the derived field {self.name!r} over {self.count} samples"

    def _width(self) -> int:
        return self._model.inputs.width + len(self._model.coefficient_nodes)

    def _is_nodal(self) -> bool:
        return self._own.is_nodal

    def _moments(self) -> dict[str, Any]:
        if not self._fields:
            comm = self._own.field.comm
            with progress_bar(comm, self._progress, self.name, "samples", self.count) as bar:
                mean, variance = self._summed(bar)
            values = {"mean": mean, "variance": variance, "std": np.sqrt(variance)}
            self._fields = {
                k: self._functions.make(v, k, self._own.blank) for k, v in values.items()
            }
        return self._fields

    def _summed(self, bar: Any) -> tuple[np.ndarray, np.ndarray]:
        model, field = self._model, self._own.field
        first = np.vstack(list(self._source.chunks(min(self.count, _CENTRE))))
        sums = {}  # by block: the centre, and the sums of the distances from it and their squares
        with together(field.comm):
            coefficients = model.values(first, field.nodes)
            for block in field.blocks:
                centre = np.median(np.vstack(list(field.on_block(block, first, coefficients))), 1)
                sums[id(block)] = np.column_stack([centre, np.zeros((len(centre), 2))])
            for batch in self._source.chunks(self.count, max(_ROW, self._width())):
                coefficients = model.values(batch, field.nodes)
                for block in field.blocks:
                    left = sums[id(block)]
                    for values in field.checked(model, block, batch, coefficients):
                        own, left = left[: len(values)], left[len(values) :]
                        values -= own[:, :1]
                        own[:, 1] += values.sum(axis=1)
                        own[:, 2] += np.einsum("ds,ds->d", values, values)
                bar.update(len(batch))
        centre, offset, squares = field.field(lambda block: sums[id(block)], 3).T
        offset /= self.count
        return centre + offset, np.maximum(squares / self.count - offset**2, 0)

    def _reduced(self, name: str, count: int, reduce: Reduce) -> Any:
        model, field = self._model, self._own.field
        with together(field.comm):
            batch = np.vstack(list(self._source.chunks(count)))
            coefficients = model.values(batch, field.nodes)

        def on_block(block: PointBlock) -> np.ndarray:
            return np.concatenate(
                list(map(reduce, field.checked(model, block, batch, coefficients)))
            )

        return self._functions.make(field.field(on_block), name, self._own.blank)
