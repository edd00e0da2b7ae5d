"""Damages a saved surrogate in many ways. As a script it tries them, under caps on memory and time.

A damaged file is written in one of three ``STATES``: with the old CRC-32s in the ZIP's directory,
as a valid ZIP, or with a list of checksums that agrees too, which leaves only the checks of form.
"""

import copy
import io
import json
import re
import resource
import signal
import sys
import warnings
import zipfile
import zlib
from pathlib import Path

from mpi4py import MPI  # noqa: F401  (loads libmpi for DOLFINx)

import numpy as np
from support import Square

import sddvs_dolfinx as sddvs
from sddvs_dolfinx.rom.derived import DISPLACEMENT

DATA = Path(__file__).parent / "data"
HEADER, CHECKSUMS = "header.json", "checksums.txt"
STATES = "stale", "zipped", "listed"

#: The square of each file in data/. The third has every kind of law, an ``At`` and a displacement.
SQUARES = {
    "version_2": {"n": 2, "element": ("Lagrange", 2)},
    "version_2_in_time": {"n": 4},
    "version_2_inputs": {"n": 4},
    "version_3": {"n": 4},
}

#: Bytes beyond what the whole file took, and CPU seconds, for one damaged file.
MEMORY, SECONDS = 2**28, 10

#: Damage after which a file can still be well formed, so that only its checksums tell.
WELL_FORMED = re.compile(
    r": (flipped|swapped|reversed|zeros|repeated|highest|scaled|other value)$"
    r"|^(guards|defects|variables/\d+/rows).npy: (shorter|longer|no rows)$"
    r"|/data.npy: (nan|inf)$"
    r"|^variables/\d+/(args|kwds)\S*: (missing|empty|shorter|longer|huge|negative|inf)$"
    r"|^(nonlinearity/size|report/.+): huge$"
    r"|^report/.+: (missing|empty|shorter|longer|negative|nan|inf)$"
    r"|^outputs/\d+/shape\S*: (missing|empty|shorter|longer)$|/name: empty$"
)


def members_of(path):
    with zipfile.ZipFile(path) as file:
        return {name: file.read(name) for name in file.namelist()}


def write(path, members, name=None, contents=(), state="listed", packing=zipfile.ZIP_STORED):
    """Write ``members`` with each of ``contents`` in place of ``name``."""
    pairs = [(key, content) for key, content in members.items() if key != name]
    pairs += [(name, content) for content in contents]
    if state == "listed" and CHECKSUMS in members and name != CHECKSUMS:
        pairs = [pair for pair in pairs if pair[0] != CHECKSUMS]
        lines = (f"{zlib.crc32(content):08x} {key}\n" for key, content in sorted(pairs))
        pairs.append((CHECKSUMS, "".join(lines).encode()))
    with warnings.catch_warnings(action="ignore"), zipfile.ZipFile(path, "w") as file:
        for key, content in pairs:
            file.writestr(key, content, packing if key == name else zipfile.ZIP_STORED)
            if state == "stale" and key in members:
                file.getinfo(key).CRC = zlib.crc32(members[key])
    return path


def npy(array, shape=None):
    stream = io.BytesIO()
    if shape is None:
        np.save(stream, array)
    else:
        header = {"descr": array.dtype.str, "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(stream, header)
        stream.write(array.tobytes())
    return stream.getvalue()


def of_bytes(content, other, rng):
    """By name, what to store in a member's place. ``other`` is that of another model."""
    flipped = bytearray(content)
    flipped[rng.integers(len(content))] ^= 1 << rng.integers(8)
    return {
        "missing": [],
        "twice": [content, content],
        "empty": [b""],
        "cut": [content[: rng.integers(len(content) - 1)]],
        "padded": [content + bytes(8)],
        "flipped": [bytes(flipped)],
        "swapped": [other or content],
        "compressed": [content + bytes(2**20)],
    }


def of_array(a, rng):
    def with_one(value, kind):
        changed = a.astype(kind)
        changed.flat[rng.integers(a.size)] = value
        return changed

    arrays = {"deeper": a[None], "scalar": a.dtype.type(1), "no rows": a[:0], "shorter": a[:-1]}
    arrays |= {"longer": np.concatenate([a, a[-1:]]), "reversed": a[::-1], "zeros": 0 * a}
    other = "i8" if a.dtype.kind == "f" else "f8"
    arrays |= {f"as {kind}": a.astype(kind) for kind in (other, "f4", "c16", "?", "S4", "O")}
    if a.ndim > 1:
        arrays |= {"flat": a.ravel(), "narrower": a[..., :-1], "no columns": a[:, :0]}
    if a.size and a.dtype.kind == "f":
        arrays |= {"nan": with_one(np.nan, "f8"), "inf": with_one(-np.inf, "f8")}
        arrays["scaled"] = with_one(1e300, "f8")
    elif a.size:
        arrays |= {"negative": with_one(-7, "i8"), "beyond": with_one(2**31 - 1, "i8")}
        arrays |= {"wrapped": with_one(2**64 - 7, "u8"), "highest": with_one(a.max() + 1, "i8")}
        arrays["repeated"] = with_one(a.flat[0], a.dtype)
    found = {how: [npy(array)] for how, array in arrays.items()}
    found["claims much"] = [npy(a, (2**30, *a.shape[1:]))]
    found["claims much of nothing"] = [npy(a[:0], (2**30, *[0] * max(a.ndim - 1, 1)))]
    return found


def places_in(value, place=()):
    """The keys and indices that lead to each entry of a header."""
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield (*place, key)
            yield from places_in(value[key], (*place, key))


def of_entry(header, place):
    def holder(root):
        for key in place[:-1]:
            root = root[key]
        return root

    old = holder(header)[place[-1]]
    kinds = {"null": None, "text": "1", "list": [[]], "table": {"a": []}, "number": 1.5}
    kinds["flag"] = True
    values = {f"as {how}": value for how, value in kinds.items() if type(value) is not type(old)}
    if isinstance(old, bool):
        values["other value"] = not old
    elif isinstance(old, int | float):
        values |= {"huge": 10**12, "negative": -1, "other value": old + 1}
        values |= {"nan": np.nan, "inf": np.inf, "beyond floats": 10**400}
    elif old is not None:
        values["empty"] = type(old)()
    if isinstance(old, list):
        values |= {"shorter": old[:-1], "longer": old + old[-1:], "reversed": old[::-1]}
    if isinstance(old, str):
        values["other value"] = old + "x"
    found = {}
    for how in ["missing", *values]:
        changed = copy.deepcopy(header)
        if how == "missing":
            del holder(changed)[place[-1]]
        else:
            holder(changed)[place[-1]] = values[how]
        found[how] = [json.dumps(changed, indent=1).encode()]
    return found


def damages(members, others, rng, seen, most=None):
    """A label, a member and its new contents: each member and header entry in ``most`` ways.

    Of those that differ only by their numbers it takes one, unless that is in ``seen``.
    """
    header = json.loads(members[HEADER])
    targets = {name: name for name in members}
    targets |= {"/".join(map(str, place)): place for place in places_in(header)}
    for label in rng.permutation(list(targets)):
        if (kind := re.sub(r"\d+", "", label)) in seen:
            continue
        seen.add(kind)
        if (name := targets[label]) not in members:
            name, ways = HEADER, of_entry(header, name)
        else:
            ways = of_bytes(members[name], others.get(name), rng)
        if name.endswith(".npy"):
            with warnings.catch_warnings(action="ignore"):
                ways |= of_array(np.load(io.BytesIO(members[name])), rng)
        changes = [how for how, contents in ways.items() if contents != [members[name]]]
        for how in rng.permutation(changes)[:most]:
            yield f"{label}: {how}", name, ways[how]


def answers(model, V):
    """Runs every kernel: on a batch and on one sample, for values, gradients and fields."""
    xi = model.sample(3)
    found = [xi, model.coefficients(xi), model.coefficients(xi[0]), model.error_estimate(xi)]
    if model._model.outputs:
        for call in (model.outputs, model.gradient):
            found += [*call(xi).values(), *call(xi[0]).values()]
    if V is not None:
        functions = [*model.derived(xi[0]).values()] if model._functions.derived else []
        if DISPLACEMENT in model._functions.fields:
            functions.append(model.displacement(xi[0]))
        found += [f.x.array for f in (model.solution(xi[0]), *functions)]
    return [array.tobytes() for array in found], [array.shape for array in found], repr(model)


def outcome(path, V, right):
    """What a user meets: "refused", "same", "different", or the fault in words."""
    try:
        try:
            model = sddvs.load(path, V)
        except sddvs.InputError as error:
            is_clear = str(path) in str(error) and re.search(r"\. [A-Z].*\.$", str(error), re.S)
            return "refused" if is_clear else f"unclear: {error}"
        try:
            with warnings.catch_warnings(action="ignore"):
                return "same" if answers(model, V) == right else "different"
        except sddvs.InputError:
            return "different"
    except Exception as error:
        return f"raised {error!r}"


def allowed(label, state, V):
    if state == "listed" and not label.startswith(CHECKSUMS):
        return ["refused", "same", *["different"] * bool(WELL_FORMED.search(label))]
    return ["refused", *["same"] * (state == "stale" and V is None)]  # the mesh is not read


def cap_memory():
    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + MEMORY, resource.RLIM_INFINITY))


def main(folder):
    """Print each trial before it starts, so that a crash or the timer's signal names it."""
    rng, path, models, seen = np.random.default_rng(0), Path(folder, "damaged"), [], set()
    for name, square in SQUARES.items():
        whole, V = DATA / f"{name}.sddvs", Square(**square).V
        right = [(space, answers(sddvs.load(whole, space), space)) for space in (None, V)]
        models.append((name, members_of(whole), right))
    cap_memory()
    for index, (name, members, right) in enumerate(models):
        for label, member, contents in damages(members, models[index - 1][1], rng, seen, 1):
            packing = zipfile.ZIP_DEFLATED if label.endswith("compressed") else zipfile.ZIP_STORED
            for state in (rng.choice(STATES[:2]), "listed"):
                V, expected = right[1 if state == "listed" else rng.integers(2)]
                write(path, members, member, contents, state, packing)
                print(f"{name}, {state}, {label}", end="\t", flush=True)
                signal.setitimer(signal.ITIMER_PROF, SECONDS)
                found = outcome(path, V, expected)
                print("ok" if found in allowed(label, state, V) else repr(found))
    signal.setitimer(signal.ITIMER_PROF, 0)


if __name__ == "__main__":
    main(sys.argv[1])
