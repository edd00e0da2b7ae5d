"""Every demo runs at a small size, from another folder, and prints the right numbers."""

import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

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
