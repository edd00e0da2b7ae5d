"""The user's own, unsplit forms, assembled on the distributed mesh at one sample."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem, la
from dolfinx.fem import petsc as fem_petsc
from petsc4py import PETSc

from ..errors import InputError
from ..forms.point_values import parts_of
from ..linalg.equilibration import Scaling, Subspaces, pivot_sizes, powers_of_two, scaling_from
from ..runtime.parallel import comm_of, together
from ..runtime.precision import ROUND_OFF
from ..stages.stage import Stage
from ..subdomains.dof_layout import subspace_labels

#: The size of a row's terms is estimated from the products with this many random vectors.
_PROBES = 3

#: ``assemble(load, row)`` adds this rank's share of the linear form to the array ``load``, which
#: includes the ghosts. The variables already hold the values of ``row``. It is not collective.
type LoadAssembler = Callable[[np.ndarray, np.ndarray], Any]


@dataclass(frozen=True, eq=False)
class SystemDescription:
    """The linear system that a step solver needs, and how it will be used.

    Attributes:
        stage: Gives the space, the bilinear form and the Dirichlet dofs.
        petsc_options: The user's options for the linear solver.
        assemble_load: Assembles the right-hand side.
        dirichlet_data: Gives the values that the solution takes on the Dirichlet dofs.
        loads_per_matrix: The mean number of steps that share one matrix.
    """

    stage: Stage
    petsc_options: Mapping[str, Any]
    assemble_load: LoadAssembler
    dirichlet_data: Callable[[], np.ndarray]
    loads_per_matrix: float = 1

    @property
    def allows_direct_solver(self) -> bool:
        """Whether the options are empty or ask for a direct solver."""
        factorises = self.petsc_options.get("pc_type", "lu") in ("lu", "cholesky")
        return self.petsc_options.get("ksp_type", "preonly" if factorises else "") == "preonly"


class FullSystem:
    """One PETSc matrix A, with the Dirichlet dofs eliminated. Its calls are collective.

    Vectors are arrays over the dofs that this rank owns, in the user's units. But ``matrix`` holds
    diag(``rows``) A diag(``columns``), because PETSc's solvers have absolute thresholds, and add
    up all sub-spaces in their norms.

    Attributes:
        fixed: The Dirichlet dofs.
        subspaces: The sub-space of each dof.
        free: The same, with the Dirichlet dofs left out.
        is_symmetric: Whether every matrix so far was symmetric.
        scaling: The factors that take the units out of the last matrix.
    """

    def __init__(self, description: SystemDescription) -> None:
        self.description = description
        stage = description.stage
        self.V = V = stage.V
        self.form = stage.compiled_forms[0]
        self.binding = stage.binding
        self.comm = comm_of(V.mesh)
        self.fixed = stage.boundary.dofs

        for comm in (self.comm, V.mesh.comm):  # in parallel, PETSc frees dropped objects only here
            PETSc.garbage_cleanup(comm)
        self.matrix = fem_petsc.create_matrix(self.form)
        self.matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        self._x, self._y = self.matrix.createVecs()
        self._load = fem.Function(V).x
        #: For ``reload``: A before the elimination, the last Dirichlet data, and their product.
        self._whole: Any = None
        self._lifted_data = np.zeros(len(self.fixed))
        self._lifting: Any = 0.0

        labels, count = subspace_labels(V), len(parts_of(V))
        self.subspaces = Subspaces(labels.copy(), count, self.comm)
        labels[self.fixed] = -1
        self.free = Subspaces(labels, count, self.comm)
        self._probes = np.random.default_rng(self.comm.rank).uniform(-1, 1, (_PROBES, len(labels)))
        self.rows = self.columns = self._diagonal = np.ones(len(labels))
        self.scaling = Scaling(self.rows, self.columns, np.ones((count, count)), np.ones(count))
        self.is_symmetric = True
        self._sample = np.empty(0)
        self._has_checked_pattern = False

    def close(self) -> None:
        for handle in filter(None, (self._x, self._y, self.matrix, self._whole)):
            handle.destroy()

    def assemble(self, sample: np.ndarray, stretch: np.ndarray | None) -> np.ndarray:
        """Fill the matrix, and return the load. On ``fixed``, the load is the Dirichlet data.

        ``stretch`` has further factors for the scaling, from ``equilibration.stretch``.
        """
        load, data, packed = self.packed(sample)
        self.matrix.zeroEntries()
        fem_petsc.assemble_matrix(self.matrix, self.form, **packed)  # collective: it flushes
        self.matrix.assemble()
        self._require_finite(self.matrix.norm() + self.norm(load) + self.norm(data))
        if self.description.loads_per_matrix > 1:
            self._whole = self.matrix.copy(self._whole, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            self._lifted_data, self._lifting = np.zeros(len(data)), 0.0
        load = self._eliminate(load, data)
        self._equilibrate(stretch)
        return load

    def reload(self, sample: np.ndarray) -> np.ndarray:
        """The load that ``assemble`` would return, for a step with the same matrix as the last."""
        return self.lifted(*self.vectors(sample))

    def lifted(self, load: np.ndarray, data: np.ndarray) -> np.ndarray:
        """Eliminate Dirichlet data from a load, in place, if several loads share the matrix."""
        if self.anywhere(not np.array_equal(data, self._lifted_data)):
            on_all_dofs = np.zeros(len(load))
            on_all_dofs[self.fixed] = data
            self._lifted_data, self._lifting = data, self.apply(self._whole.mult, on_all_dofs)
        load -= self._lifting
        load[self.fixed] = data
        self._require_finite(self.norm(load))
        return load

    def packed(self, sample: np.ndarray) -> tuple[np.ndarray, np.ndarray, dict[str, Any]]:
        """Return ``vectors``, and the arguments with which ``form`` is assembled at the sample."""
        if (shape := self.description.stage.shape) is not None:
            shape.check(self.binding, sample[None])
        with self.binding.varying():
            load, data = self.vectors(sample)
            with together(self.comm):
                constants, coeffs = fem.pack_constants(self.form), fem.pack_coefficients(self.form)
        return load, data, {"constants": constants, "coeffs": coeffs}

    def vectors(self, sample: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The vector of the linear form alone, and the Dirichlet data. They need not be finite."""
        self._sample = sample
        self._load.array[:] = 0
        with together(self.comm), self.binding.varying() as assign:
            assign(sample)
            self.description.assemble_load(self._load.array, sample)
            data = self.description.dirichlet_data()
        self._load.scatter_reverse(la.InsertMode.add)
        return self._load.array[: len(self.rows)].copy(), data

    def dirichlet_data(self, sample: np.ndarray) -> np.ndarray:
        with together(self.comm), self.binding.varying() as assign:
            assign(sample)
            return self.description.dirichlet_data()

    def _eliminate(self, load: np.ndarray, data: np.ndarray) -> np.ndarray:
        """Give the Dirichlet dofs rows and columns of the identity, and return the lifted load."""
        matrix, x, y = self.matrix, self._x, self._y
        # PETSc would fail on one rank alone for a Dirichlet dof that no integral touches.
        if not self._has_checked_pattern:
            if self.anywhere(not np.diff(matrix.getValuesCSR()[0]).all()):
                raise self.singular()
            self._has_checked_pattern = True
        y.array[:] = load
        x.array[:] = 0
        x.array[self.fixed] = data
        global_rows = self.fixed + x.getOwnershipRange()[0]
        matrix.zeroRowsColumns(global_rows.astype(PETSc.IntType), 1.0, x, y)
        return y.array.copy()

    def _equilibrate(self, stretch: np.ndarray | None) -> None:
        """Find the ``scaling`` of a new matrix, and apply it."""
        self.matrix.getDiagonal(self._y)
        self._diagonal = self._y.array.copy()
        self.rows = self.columns = np.ones(len(self._diagonal))
        pivots = pivot_sizes(self.term_sizes, self.free)
        if self.anywhere(not pivots.all()):
            raise self.singular()
        self.is_symmetric = self.is_symmetric and self._equals_transpose(1 / np.sqrt(pivots))
        self.scaling = scaling_from(pivots, self.term_sizes, self.free, self.is_symmetric)
        if stretch is not None:
            self.scaling = self.scaling.stretched(self.free, stretch)
        self.rows, self.columns = map(self._applied, (self.scaling.rows, self.scaling.columns))
        self._y.array[:], self._x.array[:] = self.rows, self.columns
        self.matrix.diagonalScale(self._y, self._x)

    def _applied(self, factors: np.ndarray) -> np.ndarray:
        """What the matrix is really scaled by, given the ideal factor of each dof.

        For MUMPS on a mixed space, each dof gets its own factor. Other solvers get the mean factor
        of each sub-space, since multigrid needs a constant field to stay constant.
        """
        solver = self.description.petsc_options.get("pc_factor_mat_solver_type", "mumps")
        if self.free.count > 1 and self.description.allows_direct_solver and solver == "mumps":
            return powers_of_two(factors)
        return self.free.spread(powers_of_two(np.exp(self.free.means(np.log(factors)))))

    def _equals_transpose(self, weights: np.ndarray) -> bool:
        """Test block by block, since a coupling may be tiny in the units of another sub-space."""
        for k, mask in enumerate(self.free.masks):
            x = mask * weights * self._probes[0]
            product = weights * self.times(x)
            skew = product - weights * self.times(x, transposed=True)
            allowed = ROUND_OFF * np.maximum(np.abs(product), 1)
            if self.anywhere((mask * np.abs(skew) > allowed).any()):
                return False
            if np.delete(self.free.norms(skew) > ROUND_OFF * self.free.norms(product), k).any():
                return False
        return True

    def may_be_definite(self) -> bool:
        return self.is_symmetric and not self.anywhere((self._diagonal <= 0).any())

    def apply(self, operation: Any, x: np.ndarray) -> np.ndarray:
        """Call PETSc's ``operation(input, output)`` on an array."""
        self._x.array[:] = x
        self._y.array[:] = 0
        operation(self._x, self._y)
        return self._y.array.copy()

    def times(self, x: np.ndarray, transposed: bool = False) -> np.ndarray:
        """A x or Aᵀ x, in the user's units."""
        if transposed:
            return self.apply(self.matrix.multTranspose, x / self.rows) / self.columns
        return self.apply(self.matrix.mult, x / self.columns) / self.rows

    def term_sizes(self, x: np.ndarray, transposed: bool = False) -> np.ndarray:
        """For each row i, an estimate of (Σ_j (A_ij x_j)²)^½."""
        sizes = np.abs(self._diagonal * x)
        for probe in self._probes:  # a saddle point has zeros on its diagonal
            sizes = np.maximum(sizes, np.abs(self.times(probe * x, transposed)))
        return sizes

    def norm(self, x: np.ndarray) -> float:
        return float(np.sqrt(self.comm.allreduce(x @ x) if self.comm.size > 1 else x @ x))

    def anywhere(self, flag: Any) -> bool:
        """Whether ``flag`` is true on any rank."""
        return bool(self.comm.allreduce(bool(flag), MPI.LOR) if self.comm.size > 1 else flag)

    def described(self) -> str:
        """The last sample, in words for an error message."""
        return self.binding.inputs.describe(self._sample)

    def _require_finite(self, size: float) -> None:
        if not np.isfinite(size):
            raise InputError(
                f"The forms or the boundary data are not finite at {self.described()}. Look for "
                "NaN in a Function, a division by zero, or a root or logarithm of a negative value."
            )

    def singular(self) -> InputError:
        return InputError(
            f"The problem is singular at {self.described()}. It needs a Dirichlet or Robin "
            "condition on every connected part, and coefficients that are not zero on any cell. "
            "If the solution is free by a constant, as in a pure Neumann problem or for the "
            "pressure of an enclosed flow, fix one dof of it with a dirichletbc, and make sure "
            "that the loads balance."
        )
