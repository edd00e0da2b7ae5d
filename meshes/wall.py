"""A plan section of a wall, in metres: brick, wool between timber studs, and plaster.

The outside is x = 0. It reaches from the middle of a stud, y = 0, halfway to the next one.
"""

import argparse
from pathlib import Path

import gmsh

SIZE = 0.012
PATH = Path(__file__).with_suffix(".msh")
THICKNESS, WIDTH, STUD = 0.22, 0.3, 0.025


def write(size: float = SIZE, path: Path = PATH) -> None:
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Verbosity", 2)
    occ = gmsh.model.occ
    layers = {
        "brick": occ.addRectangle(0, 0, 0, 0.1, WIDTH),
        "timber": occ.addRectangle(0.1, 0, 0, 0.1, STUD),
        "wool": occ.addRectangle(0.1, STUD, 0, 0.1, WIDTH - STUD),
        "plaster": occ.addRectangle(0.2, 0, 0, THICKNESS - 0.2, WIDTH),
    }
    _, parts = occ.fragment([(2, layer) for layer in layers.values()], [])
    occ.synchronize()

    for name, part in zip(layers, parts, strict=True):
        gmsh.model.addPhysicalGroup(2, [surface for _, surface in part], name=name)
    for name, x in {"outside": 0, "inside": THICKNESS}.items():
        curves = gmsh.model.getEntitiesInBoundingBox(x - 1e-4, -1, -1, x + 1e-4, 1, 1, dim=1)
        gmsh.model.addPhysicalGroup(1, [curve for _, curve in curves], name=name)
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    gmsh.model.mesh.generate(2)
    gmsh.write(str(path))
    gmsh.finalize()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("size", nargs="?", type=float, default=SIZE, help="the cell size in metres")
    parser.add_argument("path", nargs="?", type=Path, default=PATH, help="the file to write")
    write(**vars(parser.parse_args()))
