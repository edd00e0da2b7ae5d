"""Checks that the solution, the states and the clock stand only where they are followed."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_type

from ..errors import InputError, warn
from ..inputs.binding import Binding
from ..inputs.stepping import Stepping
from ..internals import is_value_of
from .boundary import RandomDirichletBC
from .equations import Equations
from .shapes import Shape
from .stand_in import StandIn
from .states import HISTORY
from .user_values import as_expression


def check_roles(
    equations: Equations,
    bcs: Sequence[Any],
    shape: Shape | None,
    u: StandIn,
    binding: Binding,
    stepping: Stepping | None,
) -> None:
    """Refuse what the user's script changes as it runs, and a surrogate would not. Collective."""
    if stepping is None and not equations.is_residual:
        return
    states = list(stepping.update) if stepping else []
    for position, bc in enumerate(bcs):
        is_random = isinstance(bc, RandomDirichletBC)
        if (
            u.aliases(bc.expression)
            if is_random
            else any(is_value_of(bc, f) for f in [u.user, *states])
        ):
            raise InputError(
                f"bcs[{position}] takes its values from the solution or a state. Give it a "
                "Function of its own, or for data that changes, sddvs.dirichletbc of an "
                "expression of time."
            )
    ticking = [constant for constant, _, _ in stepping.constants] if stepping else []
    if shape is not None and extract_type(shape.given, ufl.Constant) & set(ticking):
        raise InputError("The displacement changes with time. A mesh that moves is not supported.")
    is_state = any(state is u.user for state in states)
    if equations.is_residual:
        _refuse_history(equations, binding)
        if is_state:
            raise InputError(
                "u is the unknown of F, so it cannot be a state. Add a Function u_old."
            )
    elif not is_state and any(0 in u.aliases(form).values() for form in equations.forms):
        raise InputError(
            "a or L holds u, which each step would overwrite. If it stands for the last step's "
            "solution, say so with update={u: u}. If for this step's, use RandomNonlinearProblem."
        )


def _refuse_history(equations: Equations, binding: Binding) -> None:
    fields = {
        f for field in binding.fields.values() for f in extract_coefficients(field.expression)
    }
    for function in equations.L.coefficients():
        if function.ufl_element().is_quadrature and function not in fields:
            raise InputError(
                f"F holds {function.name!r}, a Function in a quadrature space. {HISTORY} If it is "
                "fixed data, write it as an expression, or put it in a DG space."
            )


def warn_of_unused(
    stepping: Stepping,
    u: StandIn,
    forms: Sequence[Any],
    uses: Sequence[Any],
    bcs: Sequence[fem.DirichletBC],
) -> None:
    """A state or Constant that nothing holds may have been mixed up with another. Collective."""
    states = list(stepping.update)
    own = StandIn(u.function.function_space, None, states)
    used = {k - 1 for form in forms for k in own.aliases(form).values()}
    sources = [
        {k - 1 for k in own.aliases(as_expression(v)).values()} for v in stepping.update.values()
    ]
    while more := set().union(*(sources[k] for k in used)) - used:
        used |= more
    for state in (state for k, state in enumerate(states) if k not in used):
        warn(
            f"No form uses the state {state.name!r}, so it has no effect. Check that update has "
            "the very Function that stands for the last step in the forms."
        )
    constants = set().union(*(extract_type(use, ufl.Constant) for use in uses))
    for constant, name, _ in stepping.constants:
        if constant not in constants and not any(is_value_of(bc, constant) for bc in bcs):
            warn(
                f"No form or condition uses the {name}, so it has no effect. Put the Constant "
                "itself into the forms, not its value. Data that was interpolated from it does "
                "not follow it: write that as a UFL expression, with sddvs.dirichletbc on a "
                "boundary."
            )


def warn_of_changed_states(stepping: Stepping | None, comm: Any) -> None:
    """Collective."""
    for state, kept in stepping.present.items() if stepping else ():
        if any(comm.allgather(not np.array_equal(state.x.array, kept.x.array, equal_nan=True))):
            warn(
                f"The state {state.name!r} has changed since the Stepping was made, and starts "
                "from the values that it had then. Give it in initial= to say which are meant."
            )
