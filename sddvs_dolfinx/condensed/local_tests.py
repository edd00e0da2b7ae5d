"""The test modes of one subdomain in a mixed space, where the trial modes are no stable choice.

They follow ``stability.py``, with supremizers that are solved for on the subdomain's interior.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from ..subdomains.local_solver import LocalSolver
from .energy import Energy

#: The share δ of the supremizers in a time loop, where a larger one can feed energy into a step.
_SHARE_IN_TIME = 1 / 8


@dataclass(frozen=True)
class LocalTests:
    """Makes a subdomain's test modes from its trial modes.

    Attributes:
        energy: That of the whole problem.
        sizes: The typical length of the solution in each sub-space.
        is_lopsided: Whether some equations are in other units than the form's symmetry asks for.
        has_states: Whether a time loop carries its errors from step to step.
    """

    energy: Energy
    sizes: np.ndarray
    is_lopsided: bool
    has_states: bool

    def on_ports(self, port_modes: np.ndarray, subspaces: np.ndarray) -> np.ndarray:
        """The test modes on the ports alone, which all subdomains must share."""
        weights = self.energy.weights[subspaces, None] if self.energy.is_complete else 1
        return weights * port_modes

    def for_modes(
        self,
        trial: np.ndarray,
        count: int,
        subspaces: np.ndarray,
        solver: LocalSolver,
        coupling: scipy.sparse.csr_array,
    ) -> np.ndarray:
        """The test modes on the free dofs, whose sub-spaces are ``subspaces``.

        The first ``count`` trial modes are the extended port modes. ``solver`` has factorised the
        typical matrix Ā_II, and ``coupling`` is Ā_ΓI.
        """
        inner, energy = slice(coupling.shape[1]), self.energy
        sizes = self.sizes[subspaces[inner], None]
        loads = trial[inner, count:] / sizes**2
        if energy.is_complete:
            test = energy.weights[subspaces, None] * trial
            if energy.is_weak.any():
                loads *= energy.is_weak[subspaces[inner], None]
                share = _SHARE_IN_TIME if self.has_states else 1
                test[inner, count:] += share * solver.solve(loads, transposed=True)
            return test
        # With no energy to keep, Ā⁻ᵀv at least makes the reduced typical operator diagonal.
        adjoints, test = solver.solve(loads, transposed=True), trial.copy()
        lengths = np.linalg.norm(trial[inner, count:] / sizes, axis=0)
        test[inner, count:] = adjoints * lengths / np.linalg.norm(adjoints / sizes, axis=0)
        if self.is_lopsided:  # the adjoint's extension weighs each equation in its own units
            pushed = coupling.T @ trial[inner.stop :, :count]
            test[inner, :count] = solver.solve(-pushed, transposed=True)
        return test
