"""A solution as modes on each face and subdomain, with the nodes of their coefficients."""

from dataclasses import dataclass, field

import numpy as np

from ..online.program import Graph
from ..online.sparsity import Element


@dataclass(frozen=True)
class Modes:
    """Vectors, one in each column, and the nodes of their coefficients."""

    vectors: np.ndarray
    nodes: np.ndarray


@dataclass(frozen=True)
class Separation:
    """A separated solution: modes on each face, and on all free dofs of this rank's subdomains."""

    graph: Graph
    faces: list[Modes]
    subdomains: dict[int, Modes]
    elements: list[Element] = field(default_factory=list)
    unknowns: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
