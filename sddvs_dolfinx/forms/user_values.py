"""Reads what a user gives where a UFL expression is wanted."""

from typing import Any

import numpy as np
import ufl
from ufl import classes as uc


def as_expression(given: Any) -> Any:
    """From a number, an expression, or a list or array of them; None from anything else."""
    try:
        is_list = isinstance(given, tuple | list | np.ndarray) and np.ndim(given) > 0
        given = given.tolist() if isinstance(given, np.ndarray) else given
        expression = ufl.as_tensor(list(given)) if is_list else ufl.as_ufl(given)
    except (ValueError, TypeError, AttributeError):
        return None
    return expression if isinstance(expression, uc.Expr) else None
