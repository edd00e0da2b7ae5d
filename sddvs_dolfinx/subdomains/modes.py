"""A reduced solution: modes on each port and subdomain, and the nodes of their coefficients.

A field is Σ_i c_i(ξ) v_i, with fixed vectors v_i, the modes. Each coefficient c_i is stored as the
number of its node in a ``Graph``.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ..graph.program import Graph
from ..kernels.dynamics import NO_STATES, Nonlinearity, StateUpdate
from ..kernels.sparsity import Superelement


@dataclass(frozen=True)
class Modes:
    """Vectors, one in each column, and the nodes of their coefficients."""

    vectors: np.ndarray
    nodes: np.ndarray


#: On all dofs of one subdomain: the modes of the solution, and then those of each state.
type Fields = Sequence[Modes]


@dataclass(frozen=True)
class StateNodes:
    """The nodes of the states' coefficients. Each array has an entry or a row for each state.

    Attributes:
        like: ``like[node]`` multiply the mode whose coefficient in the solution is ``node``.
        of_starts: ``of_starts[:, i]`` multiply column i of the scheme's initial modes.
        carry: Their values before the first step, and their update after each step.
    """

    like: dict[int, np.ndarray]
    of_starts: np.ndarray
    carry: StateUpdate


@dataclass(frozen=True)
class Projection:
    """A training method's result, from which a reduced-order model is made.

    Attributes:
        ports: The modes of each port.
        subdomains: The modes of each of this rank's subdomains, on all its free dofs.
        superelements: The blocks of the reduced system. There are none if it needs no solve.
        unknowns: The nodes that the reduced system is solved for.
        starts: In time, the scheme's initial modes on all dofs of this rank's subdomains.
        is_global: Whether each unknown has a mode on every port and subdomain, in one block.
    """

    graph: Graph
    ports: list[Modes]
    subdomains: dict[int, Modes]
    superelements: list[Superelement] = field(default_factory=list)
    unknowns: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    states: StateNodes = field(default_factory=lambda: StateNodes({}, np.empty((0, 0)), NO_STATES))
    starts: dict[int, np.ndarray] = field(default_factory=dict)
    nonlinearity: Nonlinearity | None = None
    is_global: bool = False

    def superelement_of(self, s: int) -> int:
        """The index of the superelement that holds the equations of subdomain ``s``."""
        return 0 if self.is_global else s
