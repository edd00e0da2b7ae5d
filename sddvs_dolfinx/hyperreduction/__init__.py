"""Hyper-reduction: evaluates expressions of the solution at a few points of the mesh.

An expression starts as ``Sites``, the points at which DOLFINx would evaluate it. ``tables`` turns
those into a program for one point and a matrix from the dofs to that program's arguments.
``cubature`` chooses a few of the points, and ``answers`` samples the reduced-order model to fit or
test that choice. The outputs and the nonlinear terms of a residual share these steps. ``fitter``
runs them for the nonlinear terms, apart from the polynomials that ``tensors`` keeps exact.

Throughout, a *node* is one number in a program of ``graph``. A *leaf* is an entry of the solution,
of a state or of one of their derivatives at a point. An *instant* is one sample at one time step.
"""
