"""What a saved model has beyond a steady linear one: its time grid, states and nonlinear terms."""

from typing import Any

import numpy as np

from ..kernels.dynamics import NO_STATES, Cubature, Nonlinearity, StateUpdate
from ..rom.error_estimate import PROBES
from ..rom.model import ReducedModel
from ..runtime.limits import MOST_SCHEDULED, MOST_STEPS
from ..sampling.time_grid import STEADY, TimeGrid
from .archive import Archive, Arrays, in_numbered_folders, require
from .programs import points_arrays, read_points


def describe_dynamics(model: ReducedModel) -> tuple[dict[str, Any], Arrays]:
    """The keys of the header, and the arrays. A steady linear model has none of either."""
    header: dict[str, Any] = {}
    arrays: Arrays = {}
    if model.time_grid.width:
        header["steps"] = len(model.time_grid)
        arrays |= {
            "clock": model.time_grid.table,
            "carry/nodes": model.carry.nodes,
            "carry/starts": model.carry.starts,
            "carry/nexts": model.carry.nexts,
        }
    if (nonlinearity := model.nonlinearity) is not None:
        header["nonlinearity"] = {
            "rules": [cubature.superelement for cubature in nonlinearity.cubatures],
            "accuracy": nonlinearity.accuracy,
            "size": nonlinearity.size,
        }
        if exact := [i for i, own in enumerate(nonlinearity.cubatures) if own.slopes is not None]:
            header["nonlinearity"]["polynomials"] = exact
        arrays |= {"guesses": nonlinearity.guesses, "typical": nonlinearity.typical}
        arrays |= in_numbered_folders("rules/", map(_cubature_arrays, nonlinearity.cubatures))
    return header, arrays


def read_time_grid(file: Archive, node_count: int) -> tuple[TimeGrid, StateUpdate]:
    """The steps and the states of a model whose program has ``node_count`` nodes."""
    if "steps" not in file.header:
        return STEADY, NO_STATES
    table = file.numbers("clock", file.header["steps"], None)
    is_within_limits = 0 < len(table) <= MOST_STEPS and table.size <= MOST_SCHEDULED
    require(is_within_limits, "its steps exceed the limit")
    require(table.shape[1] >= 2 and (np.diff(table[:, 0]) > 0).all(), "its times do not rise")
    nodes = file.indices("carry/nodes", node_count)
    starts = file.indices("carry/starts", node_count, len(nodes))
    nexts = file.indices("carry/nexts", node_count, len(nodes))
    return TimeGrid(np.ascontiguousarray(table)), StateUpdate(nodes, starts, nexts)


def read_nonlinearity(file: Archive, model: ReducedModel) -> Nonlinearity | None:
    """The nonlinear terms that belong to the linear ``model``, if the file has any."""
    if (entry := file.header.get("nonlinearity")) is None:
        require(not file.has("guesses"), "its header has lost the nonlinear terms")
        return None
    folders = file.folders("rules/", len(entry["rules"]))
    cubatures = [
        _read_cubature(file, folder, model, index)
        for folder, index in zip(folders, entry["rules"], strict=True)
    ]
    exact = [i for i, own in enumerate(cubatures) if own.slopes is not None]
    require(exact == entry.get("polynomials", []), "a polynomial has lost its slopes")
    accuracy = float(entry["accuracy"])
    size = float(entry["size"])
    is_valid = cubatures and 0 < accuracy < 1 and 0 <= size < np.inf
    require(is_valid, "its nonlinear terms are malformed")
    guesses = file.indices("guesses", len(model.program.ops), len(model.unknowns))
    typical = file.numbers("typical", model.inputs.width)
    return Nonlinearity(cubatures, guesses, typical, accuracy, size)


def _cubature_arrays(cubature: Cubature) -> Arrays:
    arrays = points_arrays(cubature.points) | {
        "tests": cubature.tests,
        "probes": cubature.probes,
        "stiffness": cubature.stiffness,
        "tangent": cubature.tangent,
    }
    return arrays if cubature.slopes is None else arrays | {"slopes": cubature.slopes.ravel()}


def _read_cubature(file: Archive, folder: str, model: ReducedModel, index: int) -> Cubature:
    has_subdomain = index < min(len(model.superelements), len(model.sketches))
    require(has_subdomain, "an empirical cubature has no subdomain")
    points = read_points(file, folder, model)
    unknowns = model.unknowns[model.superelements[index].unknowns]
    count, results, size = len(points), len(points.integrand.results), len(unknowns)
    is_whole = count and results and size and np.array_equal(points.nodes[:size], unknowns)
    require(is_whole, "an empirical cubature does not match its subdomain")
    tests = file.numbers(folder + "tests", count, results, size)
    stiffness = model.sketches[index].stiffness
    if file.version > 2:
        stiffness = file.indices(folder + "stiffness", len(model.program.ops))
    sketch_size = len(stiffness) * len(model.groups[0].gram) * PROBES
    probes = file.numbers(folder + "probes", count * results, sketch_size)
    tangent = file.numbers(folder + "tangent", size, size)
    slopes = None
    if file.has(folder + "slopes"):
        slopes = file.indices(folder + "slopes", max(results, size))
        require(count == 1 and len(slopes) % 3 == 0, "a polynomial is malformed")
        slopes = slopes.reshape(-1, 3)
        require((slopes < [results, size, results]).all(), "a polynomial is malformed")
    return Cubature(index, points, tests, probes, stiffness, tangent, slopes)
