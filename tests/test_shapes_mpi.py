"""Runs mpi/shapes_case.py on several ranks."""

from test_mpi import TESTS, run


def test_displacements_on_three_ranks():
    run(3, TESTS / "mpi" / "shapes_case.py")
