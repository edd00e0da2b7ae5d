"""The random inputs of a problem: their names, how to draw them, and how to read a sample."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.stats

from ..errors import InputError, warn, whole_number
from ..parallel import Comm, together

_FAMILIES = (scipy.stats.rv_continuous, scipy.stats.rv_discrete)
_FAR_TAIL = 1e-10


def check_distribution(distribution: Any, name: str | None) -> None:
    """Refuse anything but a frozen, scalar ``scipy.stats`` distribution with valid parameters."""
    subject = f"The distribution of {name!r}" if name else "The distribution"
    if isinstance(distribution, _FAMILIES):
        raise InputError(
            f"{subject} is not frozen. Call it with its parameters, as in "
            "scipy.stats.uniform(1, 3) or scipy.stats.norm()."
        )
    if not isinstance(getattr(distribution, "dist", None), _FAMILIES):
        raise InputError(
            f"{subject} must be a frozen scipy.stats distribution of one variable, such as "
            f"scipy.stats.uniform(1, 3), not {distribution!r}."
        )
    with np.errstate(all="ignore"):
        median = distribution.median()
    if np.ndim(median):
        raise InputError(
            f"{subject} has arrays as parameters. Give it scalars, and use shape=(n,) for "
            "n copies or one RandomVariable for each different distribution."
        )
    if not np.isfinite(median):
        raise InputError(f"{subject} has invalid parameters. Check that its scale is positive.")


@dataclass(frozen=True)
class Variable:
    """One named input, with independent and identically distributed entries."""

    name: str
    distribution: Any
    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @property
    def column_names(self) -> list[str]:
        if not self.shape:
            return [self.name]
        return [f"{self.name}[{', '.join(map(str, index))}]" for index in np.ndindex(self.shape)]


class Inputs:
    """The variables of a problem, laid side by side as the columns of a sample."""

    def __init__(self, variables: Sequence[Variable]) -> None:
        self.variables = [
            variable if variable.name else replace(variable, name=f"xi{position}")
            for position, variable in enumerate(variables)
        ]
        self.names = [name for variable in self.variables for name in variable.column_names]
        self.width = len(self.names)
        shaped = [variable.name for variable in self.variables if variable.shape]
        for name, count in Counter(self.names + shaped).items():
            if count > 1:
                raise InputError(
                    f"Two random variables are named {name!r}. Give each its own name, or use "
                    "one RandomVariable in both places if they are the same quantity."
                )
        stops = np.cumsum([variable.size for variable in self.variables], dtype=int)
        #: The columns of each variable, by name.
        self.columns = {
            variable.name: slice(int(stop) - variable.size, int(stop))
            for variable, stop in zip(self.variables, stops, strict=True)
        }

    def from_uniform(self, uniform: np.ndarray) -> np.ndarray:
        """Map points of the unit cube, ``(n, d)``, to samples."""
        uniform = np.clip(uniform, 2.0**-53, 1 - 2.0**-53)
        samples = np.empty(uniform.shape)
        for distribution, columns in self._by_distribution:
            samples[:, columns] = distribution.ppf(uniform[:, columns])
        return samples

    def draw(self, count: int, generator: np.random.Generator) -> np.ndarray:
        """Independent samples, ``(count, d)``."""
        return self.from_uniform(generator.random((count, self.width)))

    def draw_far(
        self, count: int, generator: np.random.Generator, columns: list[int]
    ) -> np.ndarray:
        """Samples whose ``columns``, as normal scores, are as rare as 1e-2 to 1e-5."""
        scores = generator.normal(size=(count, self.width))
        lengths = np.linalg.norm(scores[:, columns], axis=1, keepdims=True)
        rarities = np.geomspace(1e-5, 1e-2, count) * generator.uniform(0.6, 1, count)
        scores[:, columns] *= scipy.stats.chi.isf(rarities, len(columns))[:, None] / lengths
        return self.from_uniform(scipy.stats.norm.cdf(scores))

    def sample(self, n: Any, seed: Any) -> np.ndarray:
        """``draw``, for arguments that come from the user."""
        generator = np.random.default_rng(whole_number(seed, "seed", 0))
        return self.draw(whole_number(n, "n", 0), generator)

    def quantiles(self, *levels: float) -> np.ndarray:
        """Each column's quantiles, one row a level."""
        return self.from_uniform(np.repeat(np.array(levels)[:, None], self.width, axis=1))

    @cached_property
    def _by_distribution(self) -> list[tuple[Any, list[int]]]:
        """Columns that share a distribution object: each call to SciPy is costly."""
        shared: dict[int, tuple[Any, list[int]]] = {}
        for variable in self.variables:
            _, columns = shared.setdefault(id(variable.distribution), (variable.distribution, []))
            columns.extend(range(self.width)[self.columns[variable.name]])
        return list(shared.values())

    def read(self, xi: Any) -> np.ndarray:
        """One sample, a batch or a mapping from names to values, as a finite ``(n, d)`` array."""
        batch = self._from_mapping(xi) if isinstance(xi, Mapping) else _numbers(xi, "A sample")
        given = batch.shape
        batch = np.atleast_2d(batch)
        if batch.ndim > 2 or batch.shape[1] != self.width:
            hint = ""
            if len(given) == 2 and given[0] == self.width:
                hint = " It looks transposed: pass xi.T."
            elif len(given) == 1 and self.width == 1:
                hint = " For a batch of one variable, pass xi[:, None]."
            raise InputError(
                f"A sample has {self.width} values ({self.listed()}), and a batch has one sample "
                f"in each row, but the shape given is {given}.{hint}"
            )
        if not np.isfinite(batch).all():
            row, column = np.argwhere(~np.isfinite(batch))[0]
            raise InputError(
                f"Sample {row} has {self.names[column]} = {batch[row, column]}. "
                "Remove or replace values that are NaN or infinite."
            )
        return np.ascontiguousarray(batch)

    def read_together(self, xi: Any, comm: Comm) -> np.ndarray:
        """``read``, for a collective call, where all ranks must mean the same samples."""
        with together(comm):
            batch = self.read(xi)
        if any(not np.array_equal(batch, other) for other in comm.allgather(batch)):
            raise InputError(
                "The samples differ between MPI ranks, but a Function is made by all ranks "
                "together. Draw them with the same seed on each, or broadcast them."
            )
        return batch

    def _from_mapping(self, xi: Mapping[str, Any]) -> np.ndarray:
        places = {name: (slice(i, i + 1), ()) for i, name in enumerate(self.names)}
        shaped = {v.name: (self.columns[v.name], v.shape) for v in self.variables}
        given = []
        for name, value in xi.items():
            place = shaped.get(name) or places.get(name)
            if place is None:
                raise InputError(
                    f"No random variable of this problem is named {name!r}. It has: "
                    f"{self.listed()}. A variable counts only if a form or a condition uses it."
                )
            columns, shape = place
            array = _numbers(value, f"The value of {name!r}")
            if shape not in (array.shape, array.shape[1:]):
                raise InputError(
                    f"{name!r} has shape {shape}, but its value has shape {array.shape}. Give one "
                    "value, or one for each sample along the first axis."
                )
            given.append((columns, array.reshape(-1, columns.stop - columns.start)))
        counts = {len(array) for _, array in given} - {1}
        if len(counts) > 1:
            raise InputError(f"The values hold {sorted(counts)} samples. Give each as many.")
        batch = np.empty((counts.pop() if counts else 1, self.width))
        times_given = np.zeros(self.width, int)
        for columns, array in given:
            batch[:, columns] = array
            times_given[columns] += 1
        for column in np.flatnonzero(times_given != 1):
            fault = "is given twice" if times_given[column] else "is missing"
            raise InputError(f"{self.names[column]!r} {fault}. Give each of: {self.listed()}.")
        return batch

    def warn_if_far(self, batch: np.ndarray) -> None:
        """Warn once for a batch that has samples far outside the distribution."""
        low, high = self._usual_range
        far = (batch < low) | (batch > high)
        if far.any():
            name = self.names[far.any(axis=0).argmax()]
            warn(
                f"A sample has {name} far outside the distribution that the surrogate was trained "
                "on, where tol does not hold. Check such samples with error_estimate."
            )

    @cached_property
    def _usual_range(self) -> tuple[np.ndarray, np.ndarray]:
        """The far tails, widened by the span of the outer tenth where the support ends."""
        low, lower, upper, high = self.quantiles(_FAR_TAIL, 0.1, 0.9, 1 - _FAR_TAIL)
        support = np.empty((2, self.width))
        for distribution, columns in self._by_distribution:
            support[:, columns] = np.array(distribution.support())[:, None]
        bounded = np.isfinite(support).all(axis=0)
        return low - bounded * (lower - low), high + bounded * (high - upper)

    def listed(self) -> str:
        """The variables' names, for a message."""
        names = [v.name + (f" of shape {v.shape}" if v.shape else "") for v in self.variables]
        return _shortened(names) or "none"

    def describe(self, sample: np.ndarray, columns: Sequence[int] | None = None) -> str:
        """A sample, or some of its columns, for a message."""
        shown = range(self.width) if columns is None else columns
        return _shortened([f"{self.names[i]} = {sample[i]:.6g}" for i in shown]) or "no inputs"


def _shortened(items: list[str], most: int = 12) -> str:
    return ", ".join(items[:most]) + (f" and {len(items) - most} more" if items[most:] else "")


def _numbers(value: Any, subject: str) -> np.ndarray:
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "biuf":
            raise TypeError(f"its type is {array.dtype}")
    except (TypeError, ValueError) as error:
        raise InputError(f"{subject} must be an array of real numbers: {error}.") from error
    return array.astype(np.float64, copy=False)
