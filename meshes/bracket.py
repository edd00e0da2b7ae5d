"""A bracket, in metres: a steel wall plate, a rubber pad and an aluminium arm with a hole.

The wall is the plane x = 0, the arm runs along x to its tip at x = 0.2, and z is up.
"""

import argparse
from pathlib import Path

import gmsh

SIZE = 0.008
PATH = Path(__file__).with_suffix(".msh")
LENGTH = 0.2


def write(size: float = SIZE, path: Path = PATH) -> None:
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Verbosity", 2)
    occ = gmsh.model.occ
    plate = occ.addBox(0, -0.04, -0.05, 0.01, 0.08, 0.1)
    pad = occ.addBox(0.01, -0.025, -0.035, 0.01, 0.05, 0.07)
    bar = occ.addBox(0.02, -0.015, -0.025, LENGTH - 0.02, 0.03, 0.05)
    hole = occ.addCylinder(0.15, -0.02, 0, 0, 0.04, 0, 0.013)
    arm, _ = occ.cut([(3, bar)], [(3, hole)])
    _, parts = occ.fragment([(3, plate), (3, pad)], arm)
    occ.synchronize()

    for name, part in zip(("steel", "rubber", "aluminium"), parts, strict=True):
        gmsh.model.addPhysicalGroup(3, [volume for _, volume in part], name=name)
    for name, x in {"wall": 0, "tip": LENGTH}.items():
        faces = gmsh.model.getEntitiesInBoundingBox(x - 1e-4, -1, -1, x + 1e-4, 1, 1, dim=2)
        gmsh.model.addPhysicalGroup(2, [face for _, face in faces], name=name)
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    gmsh.model.mesh.generate(3)
    gmsh.write(str(path))
    gmsh.finalize()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("size", nargs="?", type=float, default=SIZE, help="the cell size in metres")
    parser.add_argument("path", nargs="?", type=Path, default=PATH, help="the file to write")
    write(**vars(parser.parse_args()))
