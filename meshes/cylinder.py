"""The channel and cylinder of the DFG 2D-1 benchmark, in metres, in curved second-order triangles.

The cells have the given size at the cylinder, and grow away from it.
"""

import argparse
from pathlib import Path

import gmsh

SIZE = 0.025
PATH = Path(__file__).with_suffix(".msh")
LENGTH, HEIGHT, CENTRE, RADIUS = 2.2, 0.41, 0.2, 0.05


def write(size: float = SIZE, path: Path = PATH) -> None:
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Verbosity", 2)
    geo = gmsh.model.geo
    corners = [(0, 0, 4), (LENGTH, 0, 10), (LENGTH, HEIGHT, 10), (0, HEIGHT, 4)]
    box = [geo.addPoint(x, y, 0, growth * size) for x, y, growth in corners]
    bottom, outlet, top, inlet = (geo.addLine(box[i], box[(i + 1) % 4]) for i in range(4))

    # Four arcs, so that the two points where the pressure is read are vertices.
    centre = geo.addPoint(CENTRE, CENTRE, 0)
    offsets = [(RADIUS, 0), (0, RADIUS), (-RADIUS, 0), (0, -RADIUS)]
    rim = [geo.addPoint(CENTRE + x, CENTRE + y, 0, size) for x, y in offsets]
    arcs = [geo.addCircleArc(rim[i], centre, rim[(i + 1) % 4]) for i in range(4)]
    loops = [geo.addCurveLoop([bottom, outlet, top, inlet]), geo.addCurveLoop(arcs)]
    fluid = geo.addPlaneSurface(loops)
    geo.synchronize()

    gmsh.model.addPhysicalGroup(2, [fluid], name="fluid")
    sides = {"inlet": [inlet], "outlet": [outlet], "walls": [bottom, top], "cylinder": arcs}
    for name, curves in sides.items():
        gmsh.model.addPhysicalGroup(1, curves, name=name)
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.setOrder(2)
    gmsh.write(str(path))
    gmsh.finalize()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("size", nargs="?", type=float, default=SIZE, help="the cell size in metres")
    parser.add_argument("path", nargs="?", type=Path, default=PATH, help="the file to write")
    write(**vars(parser.parse_args()))
