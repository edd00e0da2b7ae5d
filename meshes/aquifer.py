"""A vertical section of an aquifer, 200 m by 60 m, in three layers with wavy borders."""

import argparse
from pathlib import Path

import gmsh
import numpy as np

SIZE = 3.2
PATH = Path(__file__).with_suffix(".msh")
WIDTH, HEIGHT = 200, 60


def write(size: float = SIZE, path: Path = PATH) -> None:
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Verbosity", 2)
    geo = gmsh.model.geo
    x = np.linspace(0, WIDTH, 41)
    borders = [
        [(0, 0), (WIDTH, 0)],
        zip(x, 20 + 3 * np.sin(2 * np.pi * x / 130 + 1), strict=True),
        zip(x, 39 + 2.5 * np.sin(2 * np.pi * x / 90), strict=True),
        [(0, HEIGHT), (WIDTH, HEIGHT)],
    ]
    points = [[geo.addPoint(*point, 0) for point in border] for border in borders]
    curves = [geo.addSpline(row) if len(row) > 2 else geo.addLine(*row) for row in points]
    left, right = (
        [geo.addLine(points[i][end], points[i + 1][end]) for i in range(3)] for end in (0, -1)
    )
    loops = [geo.addCurveLoop([curves[i], right[i], -curves[i + 1], -left[i]]) for i in range(3)]
    gravel, silt, sand = (geo.addPlaneSurface([loop]) for loop in loops)
    geo.synchronize()

    for name, layer in {"sand": sand, "silt": silt, "gravel": gravel}.items():
        gmsh.model.addPhysicalGroup(2, [layer], name=name)
    edges = {"river": left, "lake": right, "surface": curves[-1:], "bedrock": curves[:1]}
    for name, edge in edges.items():
        gmsh.model.addPhysicalGroup(1, edge, name=name)
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    gmsh.model.mesh.generate(2)
    gmsh.write(str(path))
    gmsh.finalize()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("size", nargs="?", type=float, default=SIZE, help="the cell size in metres")
    parser.add_argument("path", nargs="?", type=Path, default=PATH, help="the file to write")
    write(**vars(parser.parse_args()))
