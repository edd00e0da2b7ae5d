"""The full-order model: finite element solves of the user's own forms on the whole mesh.

Start at ``model.py``, which picks a step solver for each stage, and at ``loop.py``, which runs
them. The layers below are these:

- The step solvers are in ``linear_steps.py``, ``newton.py`` and ``branches.py``.
- Each of them solves its linear systems with ``solver.py``, which assembles by ``system.py``,
  factorises by ``inverse.py`` and checks the result by ``checks.py``.
- In the training of a steady linear problem, ``iterated.py`` lets many samples share one
  factorisation. In that of a long linear loop, ``krylov_steps.py`` spares most substitutions.
"""
