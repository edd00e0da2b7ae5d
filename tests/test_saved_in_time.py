"""A saved surrogate that steps in time and is nonlinear: it opens, and damage is refused."""

from pathlib import Path

import numpy as np
import pytest
from damage import members_of, write
from nonlinear_cases import small_loop
from stepped_cases import trajectory_errors
from test_saved import in_array, in_header

import sddvs_dolfinx as sddvs

FILE = Path(__file__).parent / "data" / "version_2_in_time.sddvs"
WITH_TENSORS = FILE.with_stem("version_3")


@pytest.mark.parametrize("path", [FILE, WITH_TENSORS])
def test_it_opens_whole(path):
    script = small_loop()
    model = sddvs.load(path, script.V)
    assert model.times == pytest.approx([0.1, 0.2, 0.3])
    assert trajectory_errors(model, script, 3).max() < 1e-5
    found = model.outputs([1.5])
    assert found["highest"] == found["middle"].max(axis=1)
    assert model.error_estimate([1.5]) < 1e-5
    assert (model.report.terms["points"] > 0) == (model.report.speedup is None) == (path == FILE)


def edited(path, member, edit, source=FILE):
    members = members_of(source)
    return write(path, members, member, [edit(members[member])])


@pytest.mark.parametrize("source", [FILE, WITH_TENSORS])
def test_each_new_array_is_checked_before_the_kernels_trust_it(source, tmp_path):
    new = ("clock", "carry/", "rules/", "guesses", "typical", "output_nodes")
    members = [name for name in members_of(source) if name.startswith(new)]
    assert len(members) > 15
    for member in members:
        changes = [lambda a: a[1:], lambda a: a[None]]
        if not member.endswith("data.npy"):  # a branch that is not taken may hold NaN
            changes.append(lambda a: a + 10**6 if a.dtype.kind == "i" else a + np.nan)
        for change in changes:
            with pytest.raises(sddvs.InputError, match="damaged"):
                sddvs.load(edited(tmp_path / "m", member, in_array(change), source))


@pytest.mark.parametrize(
    "change",
    [
        lambda h: h.update(steps=10**12),
        lambda h: h.pop("steps"),
        lambda h: h.pop("nonlinearity"),
        lambda h: h["nonlinearity"].update(rules=[]),
        lambda h: h["nonlinearity"].update(rules=[-1]),
        lambda h: h["nonlinearity"].update(rules=[2]),
        lambda h: h["nonlinearity"].update(accuracy=float("nan")),
    ],
)
def test_a_wrong_header_is_refused(change, tmp_path):
    with pytest.raises(sddvs.InputError, match="damaged"):
        sddvs.load(edited(tmp_path / "m", "header.json", in_header(change)))
