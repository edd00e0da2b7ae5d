"""All features at once on two ranks, against the plain script on the same."""

import tempfile

from mpi4py import MPI

from pair_cases import ON_TWO_RANKS, Body, Plain, check

comm = MPI.COMM_WORLD

if comm.size == 2:
    plain = Plain(Body())
    with tempfile.TemporaryDirectory() as folder:
        for switches in ON_TWO_RANKS:
            check(plain, switches, comm.bcast(folder) + "/model.sddvs")
        comm.barrier()
