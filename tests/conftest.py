from mpi4py import MPI  # noqa: F401  (loads the MPI library before any test imports DOLFINx)

import matplotlib

matplotlib.use("agg")
