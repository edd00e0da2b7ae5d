"""A round hotplate, in metres: an iron plate on a ceramic disc and a heater, in insulation.

It is a section through the axis: x is the radius, and y is up.
"""

import argparse
from pathlib import Path

import gmsh

SIZE = 0.003
PATH = Path(__file__).with_suffix(".msh")
RADIUS, HEIGHT = 0.09, 0.05


def write(size: float = SIZE, path: Path = PATH) -> None:
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Verbosity", 2)
    occ = gmsh.model.occ
    whole = occ.addRectangle(0, 0, 0, RADIUS, HEIGHT)
    shapes = {
        "heater": occ.addRectangle(0.02, 0.03, 0, 0.05, 0.005),
        "ceramic": occ.addRectangle(0, 0.035, 0, 0.075, 0.008),
        "iron": occ.addRectangle(0, 0.043, 0, RADIUS, HEIGHT - 0.043),
    }
    surfaces, (_, *parts) = occ.fragment([(2, whole)], [(2, shape) for shape in shapes.values()])
    occ.synchronize()

    rest = sorted(set(surfaces).difference(*parts))
    for name, part in zip([*shapes, "insulation"], [*parts, rest], strict=True):
        gmsh.model.addPhysicalGroup(2, [surface for _, surface in part], name=name)
    for name, y in {"base": 0, "top": HEIGHT}.items():
        curves = gmsh.model.getEntitiesInBoundingBox(-1, y - 1e-4, -1, 1, y + 1e-4, 1, dim=1)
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
