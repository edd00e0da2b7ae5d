"""Saved files, damaged member by member, are refused within caps on memory and time."""

import os
import subprocess
import sys
import tracemalloc
import zipfile

import damage
import numpy as np
import pytest
from damage import CHECKSUMS, DATA, HEADER, SQUARES, members_of, write
from support import Square
from test_saved import in_array, in_header

import sddvs_dolfinx as sddvs

FIELDS, IN_TIME, INPUTS, _ = SQUARES


def refusal(path, name):
    with pytest.raises(sddvs.InputError) as caught:
        sddvs.load(path, Square(**SQUARES[name]).V)
    assert str(path) in str(caught.value)
    return str(caught.value).replace(str(path), "")


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory needs Linux")
def test_each_member_and_header_entry_in_turn(tmp_path):
    done = subprocess.run(
        [sys.executable, damage.__file__, tmp_path],
        capture_output=True,
        text=True,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
    )
    trials = done.stdout.splitlines()
    assert done.returncode == 0, (trials[-1:], done.stderr)
    assert [trial for trial in trials if not trial.endswith("\tok")] == []
    assert len(trials) > 350


def test_the_file_of_all_laws_opens_whole():
    model = sddvs.load(DATA / f"{INPUTS}.sddvs", Square(**SQUARES[INPUTS]).V)
    xi = model.sample(2000)
    means = [1.44, 2.1, 1.5, 1.4, 1, 2, 1.5, 2.04, 0.675]
    np.testing.assert_allclose(xi.mean(axis=0), means, rtol=0.03)
    assert model.displacement(xi[0]).x.array.max() == pytest.approx(xi[0, -1] - 0.5)


@pytest.mark.parametrize(
    ("member", "edit", "cause"),
    [
        ("elements/0/loads.npy", in_array(lambda a: 2 * a), "'elements/0/loads.npy' does not"),
        ("blocks/0/modes.npy", in_array(lambda a: 2 * a), "'blocks/0/modes.npy' does not"),
        ("space/nodes.npy", in_array(lambda a: 2 * a), "'space/nodes.npy' does not"),
        (HEADER, in_header(lambda h: h["variables"][0].update(args=[1, 2])), "'header.json' does"),
        (HEADER, in_header(lambda h: h.update(version=1)), "'header.json' does not"),
        (CHECKSUMS, None, "checksums.txt is missing"),
    ],
)
def test_a_changed_value_in_a_valid_zip_is_named(member, edit, cause, tmp_path):
    members = members_of(DATA / f"{FIELDS}.sddvs")
    contents = [edit(members[member])] if edit else []
    path = write(tmp_path / "m", members, member, contents, "zipped")
    assert cause in refusal(path, FIELDS)
    with pytest.raises(sddvs.InputError, match=cause):
        sddvs.load(path)


def test_a_wrong_directory_is_refused_before_anything_is_read(tmp_path):
    members, path, name = members_of(DATA / f"{FIELDS}.sddvs"), tmp_path / "m", "gains.npy"
    write(path, members, name, [members[name]] * 2)
    assert "occurs twice" in refusal(path, FIELDS)
    write(path, members, name, [members[name]], packing=zipfile.ZIP_DEFLATED)
    assert "gains.npy is compressed" in refusal(path, FIELDS)
    with zipfile.ZipFile(write(path, members), "a") as file:
        file.writestr("more", b"")
        for info in file.infolist():  # each fits in the file, as overlapping members would
            info.file_size = info.compress_size = 50_000
    assert "exceed the file" in refusal(path, FIELDS)


def test_a_flood_of_checksums_takes_little_memory(tmp_path):
    flood = b"no\n" * 2**20
    path = write(tmp_path / "m", members_of(DATA / f"{FIELDS}.sddvs"), CHECKSUMS, [flood])
    tracemalloc.start()
    try:
        assert CHECKSUMS in refusal(path, FIELDS)
        assert tracemalloc.get_traced_memory()[1] < 8 * len(flood)
    finally:
        tracemalloc.stop()


def entry(place, value):
    """Sets an entry of the header, or removes it for None."""

    def change(header):
        *keys, last = (int(key) if key.isdigit() else key for key in place.split("/"))
        for key in keys:
            header = header[key]
        header.pop(last) if value is None else header.__setitem__(last, value)

    return HEADER, in_header(change)


@pytest.mark.parametrize(
    ("name", "member", "edit", "cause"),
    [
        (FIELDS, *entry("version", True), "version is unknown"),
        (FIELDS, *entry("outputs/0/name", 1.5), "outputs/0/name cannot be 1.5"),
        (FIELDS, *entry("report/dofs", -1), "report/dofs cannot be -1"),
        (FIELDS, *entry("variables/0/shape", None), "variables/0/shape is missing"),
        (FIELDS, *entry("couplings", None), "does not match couplings/"),
        (FIELDS, *entry("derived/3", None), "does not match derived/"),
        (FIELDS, *entry("cell_space/2", None), "does not match cell_space/"),
        (FIELDS, *entry("outputs/1", None), "lost an output"),
        (FIELDS, *entry("outputs/1/name", "peak"), "outputs do not match"),
        (FIELDS, *entry("derived/1/name", "cube"), "field occurs twice"),
        (FIELDS, *entry("derived/0/element/degree", 12), "too few dofs for its degree"),
        (FIELDS, *entry("derived/0/element/shape", [10**9]), "limit"),
        (FIELDS, *entry("derived/0/dofs", 25), "dofs"),
        (IN_TIME, *entry("outputs/0/peak", True), "peak is not at the end"),
        (IN_TIME, *entry("outputs/1/peak", None), "does not follow the steps"),
        (FIELDS, "coefficient_nodes.npy", in_array(lambda a: np.append(a, 0)), "has no mode"),
        (FIELDS, "cell_tags.npy", in_array(lambda a: 1.0 * a), "tags differ"),
        (FIELDS, "space/cell_nodes.npy", in_array(lambda a: a - 1), "'cell_nodes' holds"),
        (FIELDS, "program/operands.npy", in_array(lambda a: np.append(a, 0)), "malformed"),
        (FIELDS, "gains.npy", lambda content: content[:20], "gains is no array"),
    ],
)
def test_wrong_content_is_named_though_the_checksums_agree(name, member, edit, cause, tmp_path):
    members = members_of(DATA / f"{name}.sddvs")
    assert cause in refusal(write(tmp_path / "m", members, member, [edit(members[member])]), name)
