"""The library's errors and its warning."""

import numbers
import warnings
from pathlib import Path
from typing import Any


class SddvsError(Exception):
    """Base of every error that the library raises on purpose."""


class InputError(SddvsError, ValueError):
    """Something passed in cannot be used. The message names it and the remedy."""


class TooLargeError(InputError):
    """The accuracy that was asked for needs more terms or modes than a limit allows."""


class SetUpError(InputError):
    """A full solve cannot work as it was set up, so no other guess or sample is tried."""


class ConvergenceError(SddvsError):
    """Training did not reach ``tol``. ``model`` is the best surrogate that it found."""

    def __init__(self, message: str, model: Any = None) -> None:
        super().__init__(message)
        self.model = model


class SddvsWarning(UserWarning):
    """The call went ahead, but its result may not be what was meant."""


def warn(message: str) -> None:
    """Warn at the user's own line, however deep in the library the cause was found."""
    warnings.warn(message, SddvsWarning, skip_file_prefixes=(str(Path(__file__).parent),))


def whole_number(value: Any, name: str, least: int = 1) -> int:
    """Return the argument called ``name`` as an int, or refuse it. ``1e6`` counts as whole."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    is_whole = is_number and (isinstance(value, numbers.Integral) or float(value).is_integer())
    if not is_whole or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)
