"""Sorts the dofs into subdomain interiors, ports and Dirichlet dofs.

A free dof is interior if the integrals of only one subdomain touch it. The other free dofs make up
the interface, which is divided into ports.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from ..forms.integrals import Integral, cells_of
from ..forms.point_values import dofs_of_cells, parts_of
from ..runtime.parallel import Comm, Route, comm_of, owned_size, posted, total
from .partition import Partition


@dataclass(frozen=True)
class Port:
    """The interface dofs of one sub-space that the same subdomains share.

    They are the ``span`` of ``DofLayout.interface``.
    """

    subdomains: tuple[int, ...]
    subspace: int
    span: slice


@dataclass(frozen=True)
class Patch:
    """The dofs of one subdomain. Its own numbering is interior, then trace, then Dirichlet.

    Attributes:
        interior: The global numbers of the interior dofs.
        subspaces: The sub-space of each interior dof.
        ports: The indices of its ports in ``DofLayout.ports``.
        trace: The places of their dofs in ``DofLayout.interface``, port by port.
        fixed: The places of its Dirichlet dofs in ``DofLayout.fixed``.
        is_solid: Whether the mesh is in 3D.
    """

    interior: np.ndarray
    subspaces: np.ndarray
    ports: list[int]
    trace: np.ndarray
    fixed: np.ndarray
    is_solid: bool


#: The global dofs of each port, by its subdomains and its sub-space.
type PortDofs = dict[tuple[tuple[int, ...], int], list[int]]


def global_dofs(V: Any, local: np.ndarray) -> np.ndarray:
    """The global numbers of some of this rank's dofs, in the same shape."""
    block = V.dofmap.index_map_bs
    blocks = V.dofmap.index_map.local_to_global((local.ravel() // block).astype(np.int32))
    return blocks.reshape(local.shape) * block + local % block


def subspace_labels(V: Any) -> np.ndarray:
    """The number of the sub-space of each owned dof."""
    labels = np.zeros(owned_size(V), np.int16)
    for number, space in enumerate(parts_of(V)[1:], 1):
        dofs = space.dofmap.list
        labels[dofs[dofs < len(labels)]] = number
    return labels


class DofLayout:
    """The division of the dofs, and the moves between DOLFINx's distribution and the subdomains'.

    Making one is collective.

    Attributes:
        size: The number of dofs on all ranks.
        subspaces: The sub-space of each owned dof.
        subspace_sizes: The number of dofs in each sub-space.
        fixed: The global numbers of all Dirichlet dofs, whose sub-spaces are ``fixed_subspaces``.
        own_fixed: The local numbers of the Dirichlet dofs that this rank owns.
        interface: The global numbers of all interface dofs, in the order of the ``ports``.
        patches: The dofs of each subdomain that this rank owns.
        touched: For every subdomain, the local dofs to which this rank's entities contribute.
    """

    def __init__(
        self, V: Any, partition: Partition, integrals: Sequence[Integral], fixed: np.ndarray
    ) -> None:
        self.comm: Comm = comm_of(V.mesh)
        self.partition = partition
        self.is_solid = V.mesh.topology.dim == 3
        self.touched = _touched(V, partition, integrals)
        starts = np.cumsum([0, *self.comm.allgather(owned_size(V))])
        self.size = int(starts[-1])
        self.subspaces = subspace_labels(V)
        counts = np.bincount(self.subspaces, minlength=len(parts_of(V)))
        self.subspace_sizes = total(self.comm, counts)
        self.own_fixed = fixed
        self.fixed = np.concatenate(self.comm.allgather(starts[self.comm.rank] + fixed))
        self.fixed_subspaces = np.concatenate(self.comm.allgather(self.subspaces[fixed]))

        shared, unshared = self._sorted_dofs(V, starts)
        if len(partition.tags) > 1:
            shared |= _pin_pressures(V, unshared)
        self.ports, self.interface = _ports(self.comm.allgather(shared))
        self.patches = self._patches(unshared)

        interiors = [patch.interior for patch in self.patches.values()]
        self._cuts = np.cumsum([len(interior) for interior in interiors], dtype=int)
        self.fetched_size = sum(map(len, interiors)) + len(self.interface)
        self._route = Route(self.comm, owned_size(V), np.concatenate([*interiors, self.interface]))

    def _sorted_dofs(
        self, V: Any, starts: np.ndarray
    ) -> tuple[PortDofs, dict[int, list[np.ndarray]]]:
        """Return the owned dofs of each port, and three arrays for each of this rank's subdomains.

        The arrays are its interior dofs, their sub-spaces, and its Dirichlet dofs.
        """
        first = int(starts[self.comm.rank])
        dofs, users = self._users(V, starts)
        is_fixed = np.isin(dofs, self.own_fixed)
        is_shared = ~is_fixed & (np.bincount(dofs, minlength=len(self.subspaces))[dofs] > 1)
        shared_by: dict[int, list[int]] = {}
        for dof, user in zip(dofs[is_shared].tolist(), users[is_shared].tolist(), strict=True):
            shared_by.setdefault(dof, []).append(user)
        shared: PortDofs = {}
        for dof, sharing in shared_by.items():
            shared.setdefault((tuple(sharing), int(self.subspaces[dof])), []).append(first + dof)

        letters = []
        bounds = np.searchsorted(users, np.arange(len(self.partition.tags) + 1))
        for s, owner in enumerate(self.partition.owners):
            span = slice(bounds[s], bounds[s + 1])
            inner = dofs[span][~is_fixed[span] & ~is_shared[span]]
            held = dofs[span][is_fixed[span]]
            letters.append((owner, (s, first + inner, self.subspaces[inner], first + held)))
        received: dict[int, list[list[np.ndarray]]] = {}
        for s, *arrays in posted(self.comm, letters):
            received.setdefault(s, []).append(arrays)
        return shared, {
            s: [np.concatenate(parts) for parts in zip(*received[s], strict=True)]
            for s in sorted(received)
        }

    def _users(self, V: Any, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each pair of an owned dof and a subdomain that touches it, ordered by subdomain."""
        numbered = [global_dofs(V, local) for local in self.touched]
        dofs = np.concatenate(numbered)
        pairs = np.repeat(np.arange(len(numbered)), [len(n) for n in numbered]) * self.size + dofs
        homes = np.searchsorted(starts, dofs, side="right") - 1
        letters = [(rank, pairs[homes == rank]) for rank in range(self.comm.size)]
        users, dofs = np.divmod(_unique(np.concatenate(posted(self.comm, letters))), self.size)
        return dofs - starts[self.comm.rank], users

    def _patches(self, unshared: dict[int, list[np.ndarray]]) -> dict[int, Patch]:
        ports_of: list[list[int]] = [[] for _ in self.partition.tags]
        for index, port in enumerate(self.ports):
            for s in port.subdomains:
                ports_of[s].append(index)
        patches = {}
        for s, (interior, subspaces, held) in unshared.items():
            trace = np.r_[(np.empty(0, int), *(self.ports[index].span for index in ports_of[s]))]
            fixed = np.searchsorted(self.fixed, held)
            patches[s] = Patch(interior, subspaces, ports_of[s], trace, fixed, self.is_solid)
        return patches

    def dofs_of(self, s: int) -> np.ndarray:
        """The global numbers of the dofs of one of this rank's subdomains, in its own order."""
        patch = self.patches[s]
        return np.concatenate(
            [patch.interior, self.interface[patch.trace], self.fixed[patch.fixed]]
        )

    def subspaces_of(self, s: int) -> np.ndarray:
        """The sub-space of each free dof of one of this rank's subdomains."""
        ports = [self.ports[index] for index in self.patches[s].ports]
        on_ports = (np.full(port.span.stop - port.span.start, port.subspace) for port in ports)
        return np.concatenate([self.patches[s].subspaces, *on_ports])

    def split(self, owned: np.ndarray) -> tuple[dict[int, np.ndarray], np.ndarray]:
        """Move the rows of a distributed array to the subdomains. Collective.

        Returns the rows of the interior of each of this rank's subdomains, and of the interface.
        """
        *interiors, interface = np.split(self.fetched(owned), self._cuts)
        return dict(zip(self.patches, interiors, strict=True)), interface

    def fetched(self, owned: np.ndarray) -> np.ndarray:
        """The rows of ``split`` in one array. Collective."""
        return self._route.fetch(owned)

    def places(self) -> list[np.ndarray]:
        """Where ``fetched`` has the free dofs of each of this rank's subdomains."""
        first = self.fetched_size - len(self.interface)
        return [
            np.append(np.arange(stop - len(p.interior), stop), first + p.trace).astype(np.int32)
            for p, stop in zip(self.patches.values(), self._cuts, strict=True)
        ]

    def summed(self, shares: np.ndarray) -> np.ndarray:
        """The owned rows of the sum of all ranks' ``shares``, laid out as by ``fetched``."""
        first = self.fetched_size - len(self.interface)
        shares[first:] = total(self.comm, shares[first:])
        return self._route.deliver(shares)

    def on_free_dofs(self, owned: np.ndarray) -> tuple[dict[int, np.ndarray], np.ndarray]:
        """The rows of the free dofs of this rank's subdomains, and of the interface. Collective."""
        interiors, interface = self.split(owned)
        rows = {
            s: np.concatenate([interiors[s], interface[p.trace]]) for s, p in self.patches.items()
        }
        return rows, interface.copy()  # a view would hold on to the interiors

    def on_subdomains(self, owned: np.ndarray) -> dict[int, np.ndarray]:
        """The rows of each of this rank's subdomains, in the order of ``dofs_of``. Collective."""
        interiors, interface = self.split(owned)
        fixed = np.concatenate(self.comm.allgather(owned[self.own_fixed]))
        return {
            s: np.concatenate([interiors[s], interface[patch.trace], fixed[patch.fixed]])
            for s, patch in self.patches.items()
        }

    def norms(self, owned: np.ndarray) -> np.ndarray:
        """The Frobenius norm of a distributed vector or matrix in each sub-space. Collective."""
        by_dof = owned**2 if owned.ndim == 1 else np.einsum("ij,ij->i", owned, owned)
        count = len(self.subspace_sizes)
        squares = np.bincount(self.subspaces, by_dof, count) if count > 1 else by_dof.sum()[None]
        return np.sqrt(total(self.comm, squares.astype(float)))


def _unique(numbers: np.ndarray) -> np.ndarray:
    """``np.unique`` by sorting, which for dofs is several times faster than its hashing."""
    ordered = np.sort(numbers, axis=None)
    return ordered[np.diff(ordered, prepend=-1) > 0]


def _touched(V: Any, partition: Partition, integrals: Sequence[Integral]) -> list[np.ndarray]:
    topology = V.mesh.topology
    owned = np.arange(topology.index_map(topology.dim).size_local, dtype=np.int32)[:, None]
    cells: list[list[np.ndarray]] = [[] for _ in partition.tags]
    for entities in [owned, *(i.entities for i in integrals if i.kind != "cell")]:
        for s, share in partition.shares(entities, comm_of(V.mesh)).items():
            cells[s].append(cells_of(share).ravel())
    return [_unique(dofs_of_cells(V, np.concatenate(lists))) for lists in cells]


def _pin_pressures(V: Any, unshared: dict[int, list[np.ndarray]]) -> PortDofs:
    """Take one dof of each discontinuous sub-space out of each interior, as a port of its own.

    With its ports held fixed, a subdomain can leave a discontinuous pressure free by a constant.
    One pinned dof is enough for a subdomain in one piece. ``floating_dofs`` finds what an awkward
    shape leaves free besides.
    """
    spaces = parts_of(V)
    if len(spaces) == 1:
        return {}
    pressures = [i for i, w in enumerate(spaces) if w.ufl_element().sobolev_space == ufl.L2]
    pinned: PortDofs = {}
    for s, (interior, subspaces, held) in unshared.items():
        pins = [i for pressure in pressures for i in np.flatnonzero(subspaces == pressure)[:1]]
        pinned |= {((s,), int(subspaces[i])): [int(interior[i])] for i in pins}
        unshared[s] = [np.delete(interior, pins), np.delete(subspaces, pins), held]
    return pinned


def _ports(shares: list[PortDofs]) -> tuple[list[Port], np.ndarray]:
    """Join the dofs that each rank has found, and return the ports and the whole interface."""
    groups: PortDofs = {}
    for share in shares:
        for key, dofs in share.items():
            groups.setdefault(key, []).extend(dofs)
    ports: list[Port] = []
    interface: list[int] = []
    for (subdomains, subspace), dofs in sorted(groups.items()):
        ports.append(Port(subdomains, subspace, slice(len(interface), len(interface) + len(dofs))))
        interface += sorted(dofs)
    return ports, np.array(interface, np.int64)
