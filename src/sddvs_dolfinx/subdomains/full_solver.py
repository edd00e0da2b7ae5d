"""Solves the user's own, unsplit forms on the distributed mesh."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem, la
from dolfinx.fem import petsc as fem_petsc
from petsc4py import PETSc

from ..errors import InputError
from ..forms.boundary import Boundary
from ..inputs.binding import Binding
from ..parallel import together
from .block_solver import solve_together
from .local_solver import SMALL_MATRIX, give_more_room, order_by_minimum_fill, solve_block

_PREFIX = "sddvs_full_"

#: A matrix scaled to entries of size one is singular if it shrinks a vector by this factor.
_SINGULAR = 3e-15

#: Iterating on old factors pays if MUMPS spent this many operations on each of their entries.
#: Each further 50 pay for one more step on one sample.
_COSTLY_FACTORS = 400
_BLOCK = 8


class FullSolver:
    """Keeps one matrix and one KSP, so that the symbolic analysis is done once. Collective.

    Vectors are arrays over the dofs that this rank owns.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        a: fem.Form,
        L: fem.Form | None,
        boundary: Boundary,
        binding: Binding,
        options: Mapping[str, Any],
    ) -> None:
        self._a, self._L, self._boundary, self._binding = a, L, boundary, binding
        self._options, self._comm = options, V.mesh.comm
        self._scratch = fem.Function(V).x
        PETSc.garbage_cleanup(self._comm)  # in parallel, PETSc frees dropped objects only here
        self._matrix = fem_petsc.create_matrix(a)
        self._matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        self._x, self._b = self._matrix.createVecs()
        self._rows = (boundary.dofs + self._x.getOwnershipRange()[0]).astype(PETSc.IntType)
        self._generator = np.random.default_rng(self._comm.rank)
        self._ksp: Any = None
        self._is_symmetric, self._is_checked, self._may_iterate = True, False, not options
        self._sample = self._sizes = np.empty(0)

    def close(self) -> None:
        self._drop_ksp()
        for handle in (self._x, self._b, self._matrix):
            handle.destroy()

    def solve(self, sample: np.ndarray, accuracy: float) -> np.ndarray:
        """The solution at a sample. An iterative solver is driven to ``accuracy``."""
        load = self._assemble(sample)
        with self._configured():
            self._factorise()
            if not self._is_checked:
                self._refuse_singular()
            solution = self._inverse(load)
            if self._is_direct():
                self._check_residual(load, solution)
            else:
                solution = self._refined(load, solution, accuracy)
        solution[self._boundary.dofs] = load[self._boundary.dofs]
        return solution

    def solve_many(self, samples: np.ndarray, accuracy: float) -> Iterator[np.ndarray]:
        """The solution at each sample, to ``accuracy``, from the factors in hand if that is faster."""
        for start in range(0, len(samples), _BLOCK):
            block = samples[start : start + _BLOCK]
            solutions = self._iterate(block, accuracy)
            if solutions is None:
                yield from (self.solve(sample, accuracy) for sample in block)
            else:
                yield from solutions

    def _iterate(self, samples: np.ndarray, accuracy: float) -> np.ndarray | None:
        if not (self._may_iterate and self._ksp and self._is_symmetric and accuracy > 1e-12):
            return None
        with ExitStack() as handles:
            factor = self._ksp.getPC().getFactorMatrix()
            handles.callback(factor.destroy)
            entries = factor.getMumpsInfog(29)  # in millions if negative
            cost = factor.getMumpsRinfog(3) / max(entries, -1e6 * entries, 1)
            self._may_iterate = False  # until this block has converged
            if cost < _COSTLY_FACTORS or factor.getMumpsInfog(12):  # negative pivots
                return None
            loads, operators = [], []
            for sample in samples:
                loads.append(self._assemble(sample))
                matrix = self._matrix.copy()
                handles.callback(matrix.destroy)
                operators.append(partial(self._times, matrix=matrix))
            if not self._is_symmetric:
                return None
            solutions = solve_together(
                self._comm,
                operators,
                np.array(loads),
                lambda rows: solve_block(factor, rows.T).T,
                accuracy / 10,
                int(len(samples) * cost / 50),
            )
        if solutions is not None:
            self._may_iterate = True
            solutions[:, self._boundary.dofs] = np.array(loads)[:, self._boundary.dofs]
        return solutions

    def adjoint_solutions(self, loads: np.ndarray) -> np.ndarray:
        """A⁻ᵀ times each column, to a few digits, with the matrix of the last ``solve``."""
        loads = loads.copy()
        loads[self._boundary.dofs] = 0
        transposes = not self._is_symmetric and not self._is_direct()
        with self._configured():
            if transposes:  # not every preconditioner can be applied transposed
                self._matrix.transpose()
            try:
                transposed = not self._is_symmetric and not transposes
                return np.column_stack([self._inverse(load, transposed, 1e-5) for load in loads.T])
            finally:
                if transposes:
                    self._matrix.transpose()

    def _assemble(self, sample: np.ndarray) -> np.ndarray:
        """Assemble the matrix, and return the load, with the Dirichlet dofs eliminated."""
        self._sample = sample
        matrix, load = self._matrix, self._scratch
        matrix.zeroEntries()
        load.array[:] = 0
        with together(self._comm), self._binding.varying() as assign:
            assign(sample)
            fem_petsc.assemble_matrix(matrix, self._a)
            if self._L is not None:
                fem.assemble_vector(load.array, self._L)
            self._x.array[:] = 0
            self._x.array[self._boundary.dofs] = self._boundary.values()
        matrix.assemble()
        load.scatter_reverse(la.InsertMode.add)
        self._b.array[:] = load.array[: self._b.getLocalSize()]
        if not np.isfinite(matrix.norm() + self._norm(self._b.array) + self._norm(self._x.array)):
            raise InputError(
                f"The forms or the boundary data are not finite at {self._described()}. Look for "
                "NaN in a Function, a division by zero, or a root or logarithm of a negative value."
            )
        try:
            matrix.zeroRowsColumns(self._rows, 1.0, self._x, self._b)
        except PETSc.Error as error:
            raise self._singular() from error
        lifted = self._b.array.copy()
        self._sizes = self._row_sizes()
        if self._is_symmetric:
            x = self._generator.uniform(0.5, 1, len(lifted))
            skew = np.abs(self._times(x) - self._times(x, transposed=True))
            if self._comm.allreduce(bool((skew > 1e-13 * self._sizes).any()), MPI.LOR):
                self._is_symmetric = False
                self._drop_ksp()
        return lifted

    def _drop_ksp(self) -> None:
        if self._ksp is not None:
            self._ksp.destroy()
        self._ksp = None

    @contextmanager
    def _configured(self) -> Iterator[None]:
        """Put the user's options in PETSc's database, which some solvers read late."""
        database = PETSc.Options(_PREFIX)
        try:
            for key, value in self._options.items():
                database[key] = value
            yield
        except PETSc.Error as error:
            raise InputError(
                f"PETSc failed at {self._described()}. Check that the problem is not singular, "
                f"and petsc_options = {dict(self._options)}.\n{error}"
            ) from error
        finally:
            for key in self._options:
                del database[key]

    def _create_ksp(self) -> Any:
        ksp = PETSc.KSP().create(self._comm)
        ksp.setOptionsPrefix(_PREFIX)
        ksp.setOperators(self._matrix)
        pc = ksp.getPC()
        if self._options.get("pc_type", "lu") in ("lu", "cholesky"):
            ksp.setType("preonly")
        if self._options.get("ksp_type", "preonly") == "preonly":
            pc.setType("cholesky" if self._is_symmetric else "lu")
        ksp.setFromOptions()
        if pc.getType() in ("lu", "cholesky") and "pc_factor_mat_solver_type" not in self._options:
            pc.setFactorSolverType("mumps")
        if pc.getType() == "cholesky" and not self._is_symmetric:
            raise InputError('The matrix is not symmetric. Set "pc_type" to "lu", not "cholesky".')
        if ksp.getType() == "preonly" and pc.getType() not in ("lu", "cholesky"):
            raise InputError(
                f'"preonly" with "{pc.getType()}" does not solve the system. In petsc_options, '
                'choose a "ksp_type" such as "cg" or "gmres", or set "pc_type" to "lu".'
            )
        if self._uses_mumps(pc) and self._a.mesh.topology.dim < 3 and self._x.size < SMALL_MATRIX:
            pc.setFactorSetUpSolverType()
            order_by_minimum_fill(pc.getFactorMatrix())
        return ksp

    @staticmethod
    def _uses_mumps(pc: Any) -> bool:
        return pc.getType() in ("lu", "cholesky") and pc.getFactorSolverType() == "mumps"

    def _is_direct(self) -> bool:
        return bool(self._ksp.getType() == "preonly")

    def _factorise(self) -> None:
        self._ksp = self._ksp or self._create_ksp()
        pc = self._ksp.getPC()
        while True:
            pc.setFailedReason(0)
            pc.setUp()
            if not self._comm.allreduce(bool(pc.getFailedReason()), MPI.LOR):
                return
            if self._uses_mumps(pc) and give_more_room(pc.getFactorMatrix()):
                self._matrix.stateIncrease()
                continue
            out_of_memory = self._uses_mumps(pc) and pc.getFactorMatrix().getMumpsInfog(1) == -13
            self._drop_ksp()
            if out_of_memory:
                raise InputError(
                    "MUMPS ran out of memory. Use more ranks, or an iterative solver in petsc_options."
                )
            raise self._singular()

    def _inverse(self, load: np.ndarray, transposed: bool = False, rtol: float = 0) -> np.ndarray:
        ksp, usual = self._ksp, self._ksp.getTolerances()[0]
        self._b.array[:], self._x.array[:] = load, 0
        ksp.setTolerances(rtol=rtol or usual)
        (ksp.solveTranspose if transposed else ksp.solve)(self._b, self._x)
        ksp.setTolerances(rtol=usual)
        if (reason := ksp.getConvergedReason()) < 0:
            if self._is_direct():
                raise self._singular()
            names = {
                code: name
                for name, code in vars(PETSc.KSP.ConvergedReason).items()
                if name.isupper()
            }
            raise InputError(
                f"The iterative solver stopped with {names.get(reason)} at {self._described()}. "
                "Check that the problem is not singular, or change or leave out petsc_options."
            )
        return self._x.array.copy()

    def _refined(self, load: np.ndarray, solution: np.ndarray, accuracy: float) -> np.ndarray:
        """Correct an iterative solution until the correction, its error, is small enough."""
        previous = np.inf
        while True:
            correction = self._inverse(load - self._times(solution), rtol=1e-4)
            solution = solution + correction
            size, change = self._norm(solution), self._norm(correction)
            if change <= accuracy * size and (change or not size or previous < np.inf):
                return solution
            if not 0 < change < previous / 2:
                self._check_residual(load, solution)  # passes if only round-off is left
                return solution
            previous = change

    def _check_residual(self, load: np.ndarray, solution: np.ndarray) -> None:
        rows = self._sizes
        residual = (load - self._times(solution)) / rows
        if not self._norm(residual) <= 1e-9 * (self._norm(solution) + self._norm(load / rows)):
            raise InputError(
                f"The linear solver left a large residual at {self._described()}. Check that the "
                "problem is not singular there, and tighten or leave out petsc_options."
            )

    def _refuse_singular(self) -> None:
        """Two steps of inverse iteration. Round-off hides a null space from the factorisation."""
        scale = np.sqrt(self._sizes)
        if self._comm.allreduce(not scale.all(), MPI.LOR):
            raise self._singular()
        x = self._generator.normal(size=len(scale))
        for _ in range(2):
            x = scale * self._inverse(scale * x / self._norm(x), rtol=1e-4)
        if not self._norm(x) * _SINGULAR < 1:
            raise self._singular()
        self._is_checked = True

    def _singular(self) -> InputError:
        return InputError(
            f"The problem is singular at {self._described()}. It needs a Dirichlet or Robin "
            "condition on every connected part, a fixed pressure in an enclosed flow, and "
            "coefficients that are not zero on any cell."
        )

    def _described(self) -> str:
        return self._binding.inputs.describe(self._sample)

    def _row_sizes(self) -> np.ndarray:
        """About the length of each row: its diagonal entry, and its sum with random signs."""
        self._matrix.getDiagonal(self._x)
        sizes = np.abs(self._x.array)
        for _ in range(3):
            signs = self._generator.uniform(-1, 1, len(sizes))
            sizes = np.maximum(sizes, np.abs(self._times(signs)))
        return sizes

    def _times(self, x: np.ndarray, transposed: bool = False, matrix: Any = None) -> np.ndarray:
        self._x.array[:], matrix = x, matrix or self._matrix
        (matrix.multTranspose if transposed else matrix.mult)(self._x, self._b)
        return self._b.array.copy()

    def _norm(self, x: np.ndarray) -> float:
        return float(np.sqrt(self._comm.allreduce(x @ x)))
