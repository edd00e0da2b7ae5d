"""The arguments of ``train``, after checking."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

from ..errors import InputError, as_tolerance, whole_number
from ..report import Terms
from ..runtime.limits import MOST_TRAINING_SAMPLES, sample_count


@dataclass(frozen=True)
class TrainingRequest:
    """``Problem.train`` describes each attribute. ``output_tols`` has one for every output."""

    tol: float
    method: str
    seed: int
    samples: int | None
    terms: Terms | None
    output_tols: dict[str, float]
    time_limit: float | None


def checked_request(
    tol: Any,
    method: Any,
    seed: Any,
    samples: Any,
    terms: Any,
    output_tol: Any,
    time_limit: Any,
    output_names: Sequence[str],
    methods: Sequence[str],
) -> TrainingRequest:
    if method not in methods:
        listed = " or ".join(f'"{name}"' for name in methods)
        raise InputError(f"method must be {listed}, not {method!r}.")
    if terms is not None and (not isinstance(terms, Terms) or method != "explicit"):
        raise InputError(
            'terms takes sddvs.Terms(schur=, load=, interface=), with method="explicit".'
        )
    tol, seed = as_tolerance(tol, "tol"), whole_number(seed, "seed", 0)
    samples = None if samples is None else training_samples(samples)
    output_tols = _output_tols(output_tol, tol, output_names)
    return TrainingRequest(tol, method, seed, samples, terms, output_tols, _seconds(time_limit))


def _seconds(time_limit: Any) -> float | None:
    if time_limit is None:
        return None
    if (
        isinstance(time_limit, bool)
        or not isinstance(time_limit, Real)
        or not float(time_limit) > 0
    ):
        raise InputError(
            f"time_limit must be a positive number of seconds, or None, not {time_limit!r}."
        )
    return float(time_limit)


def training_samples(value: Any) -> int:
    """The user's argument ``samples``, as the size of a training set."""
    return sample_count(value, "samples", 1, MOST_TRAINING_SAMPLES)


def _output_tols(output_tol: Any, tol: float, names: Sequence[str]) -> dict[str, float]:
    if not isinstance(output_tol, Mapping):
        common = tol if output_tol is None else as_tolerance(output_tol, "output_tol")
        return dict.fromkeys(names, common)
    for name in (name for name in output_tol if name not in names):
        raise InputError(
            f"output_tol names {name!r}, but the outputs and derived fields are: "
            f"{', '.join(names) or 'none'}."
        )
    return {n: as_tolerance(output_tol.get(n, tol), f"output_tol[{n!r}]") for n in names}
