"""The Cookies benchmark: eight discs around a square source, in curved second-order triangles."""

import argparse
from pathlib import Path

import gmsh

SIZE = 0.04
PATH = Path(__file__).with_suffix(".msh")
RADIUS = 0.13
CENTRES = [(x, y) for y in (0.2, 0.5, 0.8) for x in (0.2, 0.5, 0.8) if (x, y) != (0.5, 0.5)]


def write(size: float = SIZE, path: Path = PATH) -> None:
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Verbosity", 2)
    occ = gmsh.model.occ
    square = occ.addRectangle(0, 0, 0, 1, 1)
    shapes = {
        f"cookie{n}": occ.addDisk(x, y, 0, RADIUS, RADIUS) for n, (x, y) in enumerate(CENTRES, 1)
    }
    shapes["source"] = occ.addRectangle(0.4, 0.4, 0, 0.2, 0.2)
    surfaces, (_, *parts) = occ.fragment([(2, square)], [(2, shape) for shape in shapes.values()])
    occ.synchronize()

    dough = sorted(set(surfaces).difference(*parts))
    for name, part in zip([*shapes, "dough"], [*parts, dough], strict=True):
        gmsh.model.addPhysicalGroup(2, [surface for _, surface in part], name=name)
    boundary = gmsh.model.getBoundary(surfaces, oriented=False)
    gmsh.model.addPhysicalGroup(1, [curve for _, curve in boundary], name="boundary")
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.setOrder(2)
    gmsh.write(str(path))
    gmsh.finalize()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("size", nargs="?", type=float, default=SIZE, help="the cell size")
    parser.add_argument("path", nargs="?", type=Path, default=PATH, help="the file to write")
    write(**vars(parser.parse_args()))
