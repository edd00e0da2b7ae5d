"""Keeps the reduced system of a saddle point regular, whatever the shapes of the subdomains.

The text speaks of velocity and pressure, but any constraint is treated alike. Two things can go
wrong. With its ports held, a subdomain may leave a pressure undetermined: those *floating* dofs
then become unknowns of the reduced system. And the port modes may not feel some pressure: they are
then enriched with supremizers.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import scipy.linalg
import scipy.sparse

from ..linalg.equilibration import Scaling, Subspaces, own_sizes, scaling_of, term_sizes_of
from ..linalg.pod import pod
from ..runtime.parallel import Serial, together, total, united
from ..runtime.precision import ROUND_OFF
from ..subdomains.affine_problem import AffineProblem
from ..subdomains.dof_layout import Port
from ..subdomains.floating_dofs import floating_dofs, with_dofs_held

#: A sub-space is a constraint if its own block is this small beside its pivots, on most dofs.
_NO_DIAGONAL = 1e-4

#: Trial modes are poor test modes if some equations weigh this much more than their unknowns.
_LOPSIDED = 4

#: The port modes miss a force if they see less than this share of it. The error of the pressure
#: that makes the force is magnified by the inverse of that share.
_UNSEEN = 1e-2

#: A port takes no new mode for less than this share of a force.
_NEGLIGIBLE = 1e-3


class Skeleton:
    """The ports on which the condensed method has modes, and the subdomains between them.

    They are those of the layout. In a mixed space, a subdomain's floating dofs make one more port
    for each sub-space, which is its own. Collective.

    Attributes:
        ports: Those of the layout come first. The spans index the rows of ``traces``.
        subdomains: This rank's, with the floating dofs behind the trace.
        ports_of: The ports of each of these, in the order of its dofs.
        is_lopsided: Whether some equations are in other units than the form's symmetry asks for.
    """

    def __init__(self, problem: AffineProblem, typical: np.ndarray) -> None:
        layout, self._comm = problem.layout, problem.layout.comm
        self._layout, self._count = layout, len(layout.subspace_sizes)
        self.ports, self.subdomains = list(layout.ports), dict(problem.subdomains)
        self.ports_of = {s: list(d.patch.ports) for s, d in self.subdomains.items()}
        self._held = {s: np.empty(0, np.int64) for s in self.subdomains}
        self._orders: dict[int, np.ndarray] = {}
        self._factors: dict[int, np.ndarray] = {}
        self._is_constraint, self._weights = np.zeros(self._count, bool), np.ones(self._count)
        self.is_lopsided = False
        if self._count > 1 and layout.ports:
            self._survey(problem, typical)

    def _survey(self, problem: AffineProblem, typical: np.ndarray) -> None:
        """Find the constraints, the units of the equations and the floating dofs."""
        sums, counts, is_lopsided = np.zeros((3, self._count)), {}, False
        with together(self._comm):
            for s, subdomain in problem.subdomains.items():
                factors = self._factors[s] = problem.values(typical[None], subdomain.factors)[0]
                matrix, labels = subdomain.matrix.at(factors), self._layout.subspaces_of(s)
                subspaces = Subspaces(labels, self._count, Serial())
                scaling = scaling_of(matrix, subspaces)
                own = own_sizes(term_sizes_of(matrix), subspaces) * scaling.rows * scaling.columns
                is_lopsided |= _is_lopsided(scaling)
                is_used = abs(matrix).sum(axis=1) > 0
                for row, values in enumerate([1, own < _NO_DIAGONAL, np.log(scaling.rows)]):
                    sums[row] += subspaces.sums(is_used * values)
                held = floating_dofs(subdomain, factors, scaling)
                self._held[s] = held = held[np.argsort(labels[held], kind="stable")]
                counts[s] = np.bincount(labels[held], minlength=self._count)
                if len(held):
                    self.subdomains[s], self._orders[s] = with_dofs_held(subdomain, held)
        sizes, without_diagonal, logarithms = self._comm.bcast(total(self._comm, sums))
        self.is_lopsided = any(self._comm.allgather(is_lopsided))
        self._is_constraint = 2 * without_diagonal > sizes
        self._weights = np.exp(logarithms / np.maximum(sizes, 1))
        for s, by_subspace in united(self._comm, counts).items():
            for subspace in np.flatnonzero(by_subspace).tolist():
                start = self.ports[-1].span.stop
                self.ports_of.get(s, []).append(len(self.ports))
                self.ports.append(Port((s,), subspace, slice(start, start + by_subspace[subspace])))

    def split(self, owned: np.ndarray) -> tuple[dict[int, np.ndarray], np.ndarray]:
        """Rows on the interiors of this rank's subdomains, and ``traces`` on all ports."""
        interiors, traces = self._layout.split(owned)
        if len(self.ports) == len(self._layout.ports):
            return interiors, traces
        held = united(self._comm, {s: rows[self._held[s]] for s, rows in interiors.items()})
        interiors = {s: np.delete(rows, self._held[s], axis=0) for s, rows in interiors.items()}
        return interiors, np.vstack([traces, *held.values()])

    def rows_of(self, s: int) -> np.ndarray:
        """A subdomain's rows of ``traces``. Not collective."""
        return np.r_[(np.empty(0, int), *(self.ports[f].span for f in self.ports_of[s]))]

    def subspaces_of(self, s: int) -> np.ndarray:
        """The sub-space of each free dof of a subdomain, in its order here. Not collective."""
        return self._layout.subspaces_of(s)[self._orders.get(s, slice(None))]

    def restored(self, s: int, modes: np.ndarray) -> np.ndarray:
        """A subdomain's modes, with their rows in the order of the layout. Not collective."""
        return modes[np.argsort(self._orders[s])] if s in self._orders else modes

    def with_supremizers(
        self, port_modes: Sequence[np.ndarray], extended: Mapping[int, np.ndarray]
    ) -> list[np.ndarray] | None:
        """The port modes with supremizers added, or None if they determine every pressure.

        No solution has a net flux into an inclusion, so neither has any mode on its edge, and none
        feels the pressure in it. With G the forces on the ports of the ``extended`` pressure modes,
        such a pressure z has |ΦᵀGz| ≪ |Gz|. Then Gz joins the velocity's modes.
        """
        if not any(self._is_constraint[port.subspace] for port in self.ports):
            return None
        forces = self._forces(port_modes, extended)
        with together(self._comm):
            modes = self._enriched(port_modes, forces) if self._comm.rank == 0 else None
        return self._comm.bcast(modes)

    def _forces(
        self, port_modes: Sequence[np.ndarray], extended: Mapping[int, np.ndarray]
    ) -> scipy.sparse.csr_array:
        """G, with a row for each dof of a port and a column of length one for each pressure."""
        kinds = np.array([port.subspace for port in self.ports])
        widths = [modes.shape[1] for modes in port_modes]
        starts, is_pressure = np.cumsum([0, *widths]), np.repeat(self._is_constraint[kinds], widths)
        entries = {}
        with together(self._comm):
            for s, subdomain in self.subdomains.items():
                spans = (slice(starts[f], starts[f + 1]) for f in self.ports_of[s])
                columns = np.r_[(np.empty(0, int), *spans)]
                own = np.flatnonzero(is_pressure[columns])
                values = (
                    subdomain.matrix.at(self._factors[s])[subdomain.outer] @ extended[s][:, own]
                )
                places = np.meshgrid(self.rows_of(s), columns[own], indexing="ij")
                entries[s] = [array.ravel() for array in (values, *places)]
        shares = united(self._comm, entries).values()
        values, rows, columns = map(np.concatenate, zip(*shares, strict=True))
        weights = np.repeat(self._weights[kinds], [len(modes) for modes in port_modes])
        shape = len(weights), starts[-1]
        forces = scipy.sparse.csr_array((values * weights[rows], (rows, columns)), shape)
        lengths = np.sqrt(forces.power(2).sum(axis=0))
        used = np.flatnonzero(lengths)
        return forces[:, used].multiply(1 / lengths[used]).tocsr()

    def _enriched(
        self, port_modes: Sequence[np.ndarray], forces: scipy.sparse.csr_array
    ) -> list[np.ndarray] | None:
        if not forces.shape[1]:
            return None
        seen = scipy.sparse.block_diag([*map(scipy.sparse.coo_array, port_modes)]).T @ forces
        ridge = ROUND_OFF * np.eye(forces.shape[1])  # the Gram matrix has ones on its diagonal
        _, pressures = scipy.linalg.eigh(
            (seen.T @ seen).toarray(),
            (forces.T @ forces).toarray() + ridge,
            subset_by_value=(-np.inf, _UNSEEN**2),
        )
        if not pressures.size:
            return None
        enriched = list(port_modes)
        for index, (port, modes) in enumerate(zip(self.ports, port_modes, strict=True)):
            if not self._is_constraint[port.subspace]:
                missed = forces[port.span] @ pressures
                missed -= modes @ (modes.T @ missed)
                new = pod(missed, _NEGLIGIBLE / np.sqrt(missed.shape[1]))
                enriched[index] = np.hstack([modes, new])
        return enriched


def _is_lopsided(scaling: Scaling) -> bool:
    """A coupling that goes one way has no symmetry to set the units of its equations."""
    is_coupled, tilts = scaling.blocks > 0, scaling.tilts
    return bool((is_coupled != is_coupled.T).any() or tilts.max() > _LOPSIDED * tilts.min())
