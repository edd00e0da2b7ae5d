"""The user's own, unsplit forms, assembled on the distributed mesh at one sample."""

from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem, la
from dolfinx.fem import petsc as fem_petsc
from petsc4py import PETSc

from ..errors import InputError
from ..forms.boundary import Boundary
from ..forms.shapes import Shape
from ..inputs.binding import Binding
from ..parallel import together


class FullSystem:
    """One PETSc matrix, with the Dirichlet dofs eliminated. Its calls are collective.

    Vectors are arrays over the dofs that this rank owns.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        a: fem.Form,
        L: Any,
        boundary: Boundary,
        binding: Binding,
        shape: Shape | None = None,
    ) -> None:
        self._shape = shape
        self._a, self._L, self._boundary, self.binding = a, L, boundary, binding
        self.comm, self.dim, self.fixed = V.mesh.comm, V.mesh.topology.dim, boundary.dofs
        self._load = fem.Function(V).x
        PETSc.garbage_cleanup(self.comm)  # in parallel, PETSc frees dropped objects only here
        self.matrix = fem_petsc.create_matrix(a)
        self.matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        self._x, self._y = self.matrix.createVecs()
        self._generator = np.random.default_rng(self.comm.rank)
        #: Whether every matrix so far was symmetric.
        self.is_symmetric = True
        #: About the length of each row of the matrix.
        self.row_sizes = np.empty(0)
        self._sample, self._is_first = np.empty(0), True

    def close(self) -> None:
        for handle in (self._x, self._y, self.matrix):
            handle.destroy()

    def assemble(self, sample: np.ndarray) -> np.ndarray:
        """Fill the matrix, and return the load. On ``fixed``, the load is the Dirichlet data."""
        self._sample, matrix, x, y = sample, self.matrix, self._x, self._y
        if self._shape is not None:
            self._shape.check(self.binding, sample[None])
        matrix.zeroEntries()
        self._load.array[:] = x.array[:] = 0
        with together(self.comm), self.binding.varying() as assign:
            assign(sample)
            packed = {
                "constants": fem.pack_constants(self._a),
                "coeffs": fem.pack_coefficients(self._a),
            }
            if self._L is not None:
                fem.assemble_vector(self._load.array, self._L)
            x.array[self.fixed] = self._boundary.values()
        fem_petsc.assemble_matrix(matrix, self._a, **packed)  # collective: it flushes
        matrix.assemble()
        self._load.scatter_reverse(la.InsertMode.add)
        y.array[:] = self._load.array[: y.getLocalSize()]
        if not np.isfinite(matrix.norm() + self.norm(y.array) + self.norm(x.array)):
            raise InputError(
                f"The forms or the boundary data are not finite at {self.described()}. Look for "
                "NaN in a Function, a division by zero, or a root or logarithm of a negative value."
            )
        # PETSc would fail on one rank alone for a Dirichlet dof that no integral touches.
        if self._is_first and self.anywhere(not np.diff(matrix.getValuesCSR()[0]).all()):
            raise self.singular()
        self._is_first = False
        matrix.zeroRowsColumns(
            (self.fixed + x.getOwnershipRange()[0]).astype(PETSc.IntType), 1.0, x, y
        )
        load = y.array.copy()
        matrix.getDiagonal(y)
        sizes = np.abs(y.array)
        for _ in range(3):  # a saddle point has zeros on its diagonal
            signs = self._generator.uniform(-1, 1, len(sizes))
            sizes = np.maximum(sizes, np.abs(product := self.times(signs)))
        if self.anywhere(not sizes.all()):
            raise self.singular()
        self.row_sizes = sizes
        if self.is_symmetric:
            skew = np.abs(product - self.apply(matrix.multTranspose, signs))
            self.is_symmetric = not self.anywhere((skew > 1e-13 * sizes).any())
        return load

    def apply(self, operation: Any, x: np.ndarray) -> np.ndarray:
        """Call ``operation(input, output)`` of PETSc on an array."""
        self._x.array[:], self._y.array[:] = x, 0
        operation(self._x, self._y)
        return self._y.array.copy()

    def times(self, x: np.ndarray) -> np.ndarray:
        return self.apply(self.matrix.mult, x)

    def norm(self, x: np.ndarray) -> float:
        return float(np.sqrt(self.comm.allreduce(x @ x)))

    def anywhere(self, flag: Any) -> bool:
        return bool(self.comm.allreduce(bool(flag), MPI.LOR))

    def described(self) -> str:
        return self.binding.inputs.describe(self._sample)

    def singular(self) -> InputError:
        return InputError(
            f"The problem is singular at {self.described()}. It needs a Dirichlet or Robin "
            "condition on every connected part, a fixed pressure in an enclosed flow, and "
            "coefficients that are not zero on any cell."
        )
