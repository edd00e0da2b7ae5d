"""Three level layers of soil in (0, 100)², as squares cut into triangles."""

import argparse
from pathlib import Path

import gmsh

SIZE = 1.0
PATH = Path(__file__).with_suffix(".msh")
WIDTH = 100
LEVELS = (0, 30, 70, 100)


def write(size: float = SIZE, path: Path = PATH) -> None:
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Verbosity", 2)
    geo = gmsh.model.geo

    def line(start: int, end: int, length: float) -> int:
        curve = geo.addLine(start, end)
        geo.mesh.setTransfiniteCurve(curve, max(1, round(length / size)) + 1)
        return curve

    left, right = ([geo.addPoint(x, y, 0) for y in LEVELS] for x in (0, WIDTH))
    levels = [line(start, end, WIDTH) for start, end in zip(left, right, strict=True)]
    layers, sides = [], []
    for i in range(3):
        west, east = (line(p[i], p[i + 1], LEVELS[i + 1] - LEVELS[i]) for p in (left, right))
        layer = geo.addPlaneSurface([geo.addCurveLoop([levels[i], east, -levels[i + 1], -west])])
        geo.mesh.setTransfiniteSurface(layer, "Right")
        layers.append(layer)
        sides += [west, east]
    geo.synchronize()

    for name, layer in zip(("gravel", "clay", "sand"), layers, strict=True):
        gmsh.model.addPhysicalGroup(2, [layer], name=name)
    for name, curves in {"surface": levels[-1:], "drain": levels[:1], "sides": sides}.items():
        gmsh.model.addPhysicalGroup(1, curves, name=name)
    gmsh.model.mesh.generate(2)
    # Gmsh places the nodes to about 1e-10. Rounding puts them on the grid, and shortens the file.
    numbers, points, _ = gmsh.model.mesh.getNodes()
    for number, point in zip(numbers, points.reshape(-1, 3).round(7), strict=True):
        gmsh.model.mesh.setNode(number, point, [])
    gmsh.write(str(path))
    gmsh.finalize()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("size", nargs="?", type=float, default=SIZE, help="the side of a square")
    parser.add_argument("path", nargs="?", type=Path, default=PATH, help="the file to write")
    write(**vars(parser.parse_args()))
