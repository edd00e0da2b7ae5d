"""Every demo runs at a small size, from another folder, and prints the right numbers."""

import re
import runpy
import sys
from pathlib import Path
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.signal
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

DEMOS = Path(__file__).parents[1] / "demos"


def cookies(names, printed):
    mean, point = map(float, re.findall(r": +(0\.\d+)", printed))
    np.testing.assert_allclose([mean, point], [0.0642024, 0.0572558], rtol=1e-3)


def inversion(names, printed):
    assert (np.abs(names["fit"].x - names["truth"]) < 3 * names["errors"]).all()
    np.testing.assert_allclose(names["fit"].x, names["truth"], rtol=0.03)


def three_layers(names, printed):
    # The first number of a row is our error. The second is the paper's, which the demo only quotes.
    rows = re.findall(r"^((?:SDD-)?VS, .*?) +(\d\.\d\de[-+]\d+) ", printed, re.MULTILINE)
    ours = {label: float(error) for label, error in rows}
    assert list(ours) == ["SDD-VS, M = 10", "VS, 3 terms", "VS, 6 terms", "VS, 12 terms"]
    measured = [found.interface_mean for (found, *_), *_ in names["rows"].values()]
    np.testing.assert_allclose(list(ours.values()), measured, rtol=0.01)
    np.testing.assert_allclose(
        [ours["VS, 3 terms"], ours["VS, 6 terms"]], [4.13e-6, 1.59e-9], rtol=0.1
    )
    assert 0 < ours["SDD-VS, M = 10"] < 1e-11 and 0 < ours["VS, 12 terms"] < 1e-11  # round-off
    assert 0 < float(re.search(r"mean error +(\S+)", printed)[1]) <= 1e-8
    assert names["split"][10][0].interface_mean < 1e-11


def plate_with_hole(names, printed):
    np.testing.assert_allclose(names["found"], names["inglis"], rtol=0.05)
    assert np.corrcoef(names["found"], names["inglis"])[0, 1] > 0.99
    chance = np.mean(names["inglis"] * names["xi"][:, 2] > 235e6)
    assert names["fields"]["chance of yielding"].x.array.max() == pytest.approx(chance, abs=0.06)


def bracket(names, printed):
    model, chances = names["model"], names["fields"]["chance of yielding"].x.array
    assert max(model.validate(5).output_errors.values()) <= 1e-4
    samples = model.sample(2000, 7)
    peaks = [usage.x.array.max() for usage in model.derived(samples)["usage"]]
    stated = float(re.search(r"somewhere is ([\d.]+)%", printed)[1]) / 100
    assert 0 < chances.max() <= stated + 1e-4
    assert stated == pytest.approx(np.mean(np.array(peaks) > 1), abs=0.03)


def rod(names, printed):
    assert "m_S = 12 " in printed and "m_F = 11 " in printed


def wall(names, printed):
    model, Th, T_old = names["model"], names["Th"], names["T_old"]
    series = ElementTree.parse("results/wall.pvd").iter("DataSet")
    assert [float(step.get("timestep")) for step in series] == list(3600.0 * np.arange(1, 49))

    # The plain loop, at the values that the variables hold.
    variables = [c for c in names["F"].constants() if c not in (names["air"], names["sun"])]
    found = model.outputs({variable.name: float(variable.value) for variable in variables})
    step = LinearProblem(
        *ufl.system(names["F"]),
        u=Th,
        petsc_options_prefix="wall_",
        petsc_options={"ksp_type": "preonly", "pc_type": "lu"},
    )
    T_old.x.array[:], form, gains = names["ROOM"], fem.form(names["gain"]), []
    for air, sun in zip(names["air_series"], names["sun_series"], strict=True):
        names["air"].value, names["sun"].value = air, sun
        T_old.x.array[:] = step.solve().x.array
        gains.append(fem.assemble_scalar(form))
    np.testing.assert_allclose(found["gain in W/m²"][0], gains, atol=1e-4 * max(gains))
    assert found["peak gain in W/m²"][0] == pytest.approx(max(gains), rel=1e-4)


def balcony(names, printed):
    """Against the first three modes of an Euler-Bernoulli beam, which has no shear."""
    model, length, depth = names["model"], names["LENGTH"], names["DEPTH"]
    xi, dx = model.sample(5, 7), length / 100
    x, found = dx * (np.arange(100) + 0.5), model.outputs(xi)
    levers = np.maximum(np.append(x, length)[:, None] - x, 0)
    mass, load = names["DENSITY"] * depth * dx, np.append(0, names["landing"])
    for (joint, concrete, damping), peak in zip(xi, found["peak deflection in mm"], strict=True):
        rigidity = np.where(x < names["JOINT"], joint, concrete) / (1 - 0.2**2) * depth**3 / 12
        flexibility, dips = levers * dx / rigidity @ levers.T, 0
        values, modes = np.linalg.eigh(flexibility[:-1, :-1])
        for value, edge in zip(values[-3:], flexibility[-1, :-1] @ modes[:, -3:], strict=True):
            oscillator = [edge**2 / value], [mass * value, damping, 1]
            dips += scipy.signal.lsim(oscillator, load, names["times"])[1]
        assert peak == pytest.approx(1000 * dips.max(), rel=0.02)
    np.testing.assert_allclose(found["peak deflection in mm"], found["deflection in mm"].max(1))


def hotplate(names, printed):
    model = names["model"]
    xi = model.sample(100, 7)
    found, power = model.outputs(xi), xi[:, model.names.index("power")]
    np.testing.assert_allclose(found["radiated in W"] + found["convected in W"], power, rtol=1e-4)
    assert (found["radiated in W"] > 2 * found["convected in W"]).all()
    validation = model.validate(5)
    assert max(validation.mean, *validation.output_errors.values()) <= 1e-5


def cylinder(names, printed):
    """DFG 2D-1 of Schäfer and Turek, with FeatFlow's values, through the surrogate's outputs."""
    found = names["model"].outputs({"viscosity": 0.001, "peak inflow": 0.3})
    front, back = found["pressure"][0]
    assert found["drag"][0] == pytest.approx(5.57954, rel=0.01)
    assert front - back == pytest.approx(0.117520, rel=0.01)


@pytest.mark.parametrize("demo", sorted(DEMOS.glob("*.py")), ids=lambda path: path.stem)
def test_demo(demo, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(demo), "--quick"])
    names = runpy.run_path(str(demo), run_name="__main__")
    plt.close("all")
    assert any((tmp_path / "results").glob(f"{demo.stem}*"))
    if check := globals().get(demo.stem):
        check(names, capsys.readouterr().out)
    elif "model" in names:
        assert names["model"].validate(5).mean <= names["model"].report.tol
