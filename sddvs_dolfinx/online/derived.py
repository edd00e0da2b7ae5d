"""A derived field: dofs of another space, read from an integrand at points."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from ..errors import InputError
from ..parallel import Comm, together
from .basis import Blocks
from .model import ReducedModel
from .pointwise import Points

#: Values in one part of a block: 2 MiB, so that they are summed while still in the cache.
_PART = 2**18


@dataclass(frozen=True)
class PointBlock:
    """The values at the global ``dofs`` are ``readout`` times the values of ``points``."""

    dofs: np.ndarray
    readout: scipy.sparse.csr_array
    points: Points

    def parts(self, samples: int) -> Iterator["PointBlock"]:
        """Consecutive dofs, few enough for so many samples at once."""
        step, width = max(1, _PART // max(samples, 1)), len(self.points.integrand.results)
        for start in range(0, len(self.dofs), step):
            used, readout = on_used_points(self.readout[start : start + step], width)
            yield PointBlock(self.dofs[start : start + step], readout, self.points[used])


def on_used_points(
    readout: scipy.sparse.csr_array, width: int
) -> tuple[np.ndarray, scipy.sparse.csr_array]:
    """The points that a readout reads, ``width`` columns each, and the readout on those alone."""
    point, entry = np.divmod(readout.indices, width)
    used, places = np.unique(point, return_inverse=True)
    shape = readout.shape[0], len(used) * width
    return used, scipy.sparse.csr_array(
        (readout.data, places * width + entry, readout.indptr), shape
    )


class DerivedField(Blocks[PointBlock]):
    """``nodes`` are the coefficients that this rank's blocks need."""

    def __init__(self, name: str, comm: Comm, owned: int, blocks: Iterable[PointBlock]) -> None:
        super().__init__(comm, owned, blocks)
        self.name = name
        lists = [block.points.nodes for block in self.blocks]
        self.nodes = np.unique(np.concatenate([np.empty(0, np.int64), *lists]))

    def on_block(
        self, block: PointBlock, batch: np.ndarray, coefficients: np.ndarray
    ) -> Iterator[np.ndarray]:
        """``(dofs, n)`` for each part of a block, from the values of ``nodes``. Not collective."""
        own = coefficients.take(np.searchsorted(self.nodes, block.points.nodes), axis=1)
        for part in block.parts(len(batch)):
            yield part.readout @ part.points.values(batch, own)

    def checked(
        self, model: ReducedModel, block: PointBlock, batch: np.ndarray, coefficients: np.ndarray
    ) -> Iterator[np.ndarray]:
        """``on_block``, where every value must be finite."""
        for values in self.on_block(block, batch, coefficients):
            for row in np.flatnonzero(~np.isfinite(values).all(axis=0)):
                raise InputError(
                    f"Derived field {self.name!r} is not finite at "
                    f"{model.inputs.describe(batch[row])}. Keep its roots, logarithms and divisors "
                    "defined, as with ufl.max_value."
                )
            yield values

    def values(self, model: ReducedModel, batch: np.ndarray) -> np.ndarray:
        """``(owned dofs, n)``."""
        with together(self.comm):
            rows = model.values(batch, self.nodes)
        return self.field(
            lambda b: np.vstack(list(self.checked(model, b, batch, rows))), len(batch)
        )

    def unchecked(self, model: ReducedModel, batch: np.ndarray) -> np.ndarray:
        """``values``, finite or not."""
        with together(self.comm):
            rows = model.evaluator.values(batch, self.nodes)[0]
        return self.field(lambda b: np.vstack(list(self.on_block(b, batch, rows))), len(batch))
