"""Random variables: Constants that know their distribution."""

import itertools
import weakref
from typing import Any, NoReturn

import numpy as np
import ufl
from dolfinx import fem

from ..errors import InputError, warn, whole_number
from ..internals import mark_constant
from ..online.samples import Variable, check_distribution

_serials = itertools.count()

#: Variables that no problem has taken up yet, by serial number.
unclaimed: "weakref.WeakValueDictionary[int, RandomVariable]" = weakref.WeakValueDictionary()


class RandomVariable(fem.Constant):
    """An uncertain input. It goes wherever a ``fem.Constant`` goes.

    ``value`` starts at the median, so the same form also runs in a plain ``LinearProblem``.

    Args:
        mesh: The mesh of the problem.
        distribution: A frozen ``scipy.stats`` distribution, such as ``uniform(1, 3)``.
        shape: ``(n,)`` gives n independent copies, ``y[0]`` to ``y[n - 1]``.
        name: Its name in samples, reports and plots.
    """

    #: The random field that this variable drives, if any.
    field: Any = None

    def __init__(
        self, mesh: Any, distribution: Any, *, shape: Any = (), name: str | None = None
    ) -> None:
        if not hasattr(mesh, "ufl_domain"):
            raise InputError(
                f"The first argument of RandomVariable is the DOLFINx mesh, not {mesh!r}. "
                "After read_mesh, pass its .mesh."
            )
        if name is not None and not (isinstance(name, str) and name):
            raise InputError(f"name must be a non-empty string, not {name!r}.")
        check_distribution(distribution, name)
        axes = shape if isinstance(shape, tuple | list) else (shape,)
        shape = tuple(whole_number(axis, "Each entry of shape") for axis in axes)
        super().__init__(mesh, np.full(shape, distribution.median(), dtype=np.float64))
        self.name = name
        self.distribution = distribution
        #: Position in the order of creation, which is the order of a sample's columns.
        self.serial = next(_serials)
        self.description = Variable(name or "", distribution, shape)
        mark_constant(self, (self.serial, self.description))
        unclaimed[self.serial] = self

    def __float__(self) -> NoReturn:
        raise InputError(self._freezing_message())

    __complex__ = __float__

    def evaluate(self, *_: Any, **__: Any) -> NoReturn:
        # Reached by float(2 * k). UFL replaces the error with a bare TypeError, so warn as well.
        warn(self._freezing_message())
        raise InputError(self._freezing_message())

    # NumPy's functions look for methods of their own name, so np.exp(k) stays random.
    exp, log, sqrt = ufl.exp, ufl.ln, ufl.sqrt
    cos, sin, tan, tanh = ufl.cos, ufl.sin, ufl.tan, ufl.tanh

    def _freezing_message(self) -> str:
        return (
            f"The random variable {self.name or str(self)!r} cannot become a plain number: that "
            "would freeze it. In a form use UFL's functions (ufl.exp, ufl.sqrt), not math's or "
            "float(). To read its present value, use .value."
        )
