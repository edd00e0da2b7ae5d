"""The container of a saved surrogate: an uncompressed ZIP of a header, arrays and checksums.

An array's name is a path such as ``"elements/0/loads"``. A folder is the start of such a path, with
the slash at its end.
"""

import io
import json
import math
import os
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ..errors import InputError
from ..runtime.parallel import Comm, together
from ..runtime.paths import replacing
from .header import check_types

type Arrays = dict[str, np.ndarray]

FORMAT = "sddvs-dolfinx surrogate"

#: The version of the format that is written. All earlier ones can be read.
VERSION = 3

#: A parsed header takes many times the memory of its text, so the text is limited to 16 MiB.
_MOST_HEADER_BYTES = 2**24

#: An array can be no larger than the file. But an empty one could declare an axis of any length,
#: from which a reader would size other arrays.
_LONGEST_AXIS = 2**31

_HEADER = "header.json"
_CHECKSUMS = "checksums.txt"


def in_folder(folder: str, arrays: Mapping[str, np.ndarray]) -> Arrays:
    return {folder + name: array for name, array in arrays.items()}


def in_numbered_folders(folder: str, items: Iterable[Arrays]) -> Arrays:
    """Put the arrays of item i into ``folder/i/``. ``Archive.folders`` lists them again."""
    arrays: Arrays = {}
    for index, item in enumerate(items):
        arrays |= in_folder(f"{folder}{index}/", item)
    return arrays


def write(path: Path, header: dict[str, Any], arrays: Iterable[tuple[str, np.ndarray]]) -> None:
    """Write the file. A failure leaves any old one whole, and success keeps its permissions."""
    target = Path(os.path.realpath(path))
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with replacing(target) as stream:
            with zipfile.ZipFile(stream, "w") as archive:
                text = json.dumps({"format": FORMAT, "version": VERSION} | header, indent=1)
                archive.writestr(zipfile.ZipInfo(_HEADER), text)
                for name, array in arrays:
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, array, (1, 0), allow_pickle=False)
                text = "".join(f"{line}\n" for line in _checksums(archive))
                archive.writestr(zipfile.ZipInfo(_CHECKSUMS), text)
            stream.flush()
            os.fsync(stream.fileno())
    except OSError as error:
        raise InputError(
            f"Cannot save to {path}: {error.strerror}. Any file there is as it was. Choose a file "
            "name in a writable folder with room."
        ) from error


def _checksums(archive: zipfile.ZipFile) -> list[str]:
    """The lines of the list of checksums, taken from the ZIP's directory without reading a member.

    The ZIP ties each member to its CRC-32, and the saved list ties the members to each other.
    """
    members = sorted(archive.infolist(), key=lambda info: info.filename)
    return [f"{m.CRC:08x} {m.filename}" for m in members if m.filename != _CHECKSUMS]


def require(condition: Any, fault: str) -> None:
    """Refuse a file. Call this inside ``Archive.reading``, which words the error for the user."""
    if not condition:
        raise ValueError(fault)


class Archive:
    """An open file. It checks each array against its CRC-32 and its declared size when it is read.

    Call its other methods only inside ``reading``.
    """

    def __init__(self, path: Path, stream: BinaryIO, comm: Comm) -> None:
        self.path = path
        self._comm = comm
        self._zip = zipfile.ZipFile(stream)
        self._names = set(self._zip.namelist())
        members = self._zip.infolist()
        require(len(self._names) == len(members), "a member occurs twice")
        # Compressed or overlapping members could take far more memory than the file has bytes.
        room = os.fstat(stream.fileno()).st_size
        for info in members:
            require(info.compress_type == zipfile.ZIP_STORED, f"{info.filename} is compressed")
            room -= info.file_size
            require(info.compress_size == info.file_size and room >= 0, "members exceed the file")
        require(_HEADER in self._names, "it has no header")
        length = self._zip.getinfo(_HEADER).file_size
        require(length <= _MOST_HEADER_BYTES, "its header exceeds the limit")
        self.header = json.loads(self._read(_HEADER))
        is_ours = isinstance(self.header, dict) and self.header.get("format") == FORMAT
        require(is_ours, "it is of another format")
        self.version = self.header.get("version")
        require(type(self.version) is int and self.version > 0, "its version is unknown")

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Turn whatever the file's content causes in the body into an error on every rank.

        This is collective, and the body must make no collective call. The checksums are compared
        after the body, since the body's own checks can say better what is wrong.
        """
        with together(self._comm), _as_damage(self.path):
            yield
            self._require_checksums()

    def has(self, name: str) -> bool:
        return f"{name}.npy" in self._names

    def folders(self, folder: str, count: int) -> list[str]:
        """The numbered folders in ``folder``, of which the header declares ``count``."""
        require(self._count(folder) == count, f"its header does not match {folder}")
        return [f"{folder}{index}/" for index in range(count)]

    def arrays(self, folder: str, keys: list[str]) -> Arrays:
        """All arrays in ``folder``, which the header lists as ``keys``."""
        is_all = self._count(folder) == len(set(keys)) == len(keys)
        require(is_all, f"its header does not match {folder}")
        return {key: self.array(folder + key) for key in keys}

    def array(self, name: str) -> np.ndarray:
        """An array of integers or floats, of any shape."""
        content = self._read(f"{name}.npy")
        member = io.BytesIO(content)
        try:
            require(np.lib.format.read_magic(member) == (1, 0), "another version")
            shape, by_columns, dtype = np.lib.format.read_array_header_1_0(member)
        except Exception as error:  # NumPy raises many kinds, and none names the member
            raise ValueError(f"{name} is no array") from error
        require(dtype.kind in "iuf", f"{name} does not hold numbers")
        require(all(0 <= n <= _LONGEST_AXIS for n in shape), f"{name} exceeds the size limit")
        size = math.prod(shape) * dtype.itemsize
        require(member.tell() + size == len(content), f"{name} declares another size")
        flat = np.frombuffer(content, dtype, offset=member.tell()).astype(dtype.newbyteorder("="))
        return flat.reshape(shape, order="F" if by_columns else "C")

    def numbers(self, name: str, *shape: int | None) -> np.ndarray:
        """Finite floats of the given shape, in which None stands for any length."""
        array = self._shaped(name, shape)
        require(array.dtype == np.float64 and np.isfinite(array).all(), f"{name} is not finite")
        return array

    def indices(self, name: str, stop: int, length: int | None = None) -> np.ndarray:
        """A vector of integers that all lie in ``range(stop)``."""
        array = self._shaped(name, (length,))
        is_valid = array.dtype.kind in "iu" and ((array >= 0) & (array < stop)).all()
        require(is_valid, f"{name} is out of range")
        return array.astype(np.int64)

    def _shaped(self, name: str, shape: tuple[int | None, ...]) -> np.ndarray:
        array = self.array(name)
        fits = array.ndim == len(shape) and all(
            wanted in (None, axis) for wanted, axis in zip(shape, array.shape, strict=True)
        )
        require(fits, f"{name} has the wrong shape")
        return array

    def _read(self, name: str) -> bytes:
        require(name in self._names, f"{name} is missing")
        return self._zip.read(name)

    def _count(self, folder: str) -> int:
        """The number of arrays and folders directly in ``folder``."""
        inside = (name.removeprefix(folder) for name in self._names if name.startswith(folder))
        return len({name.partition("/")[0] for name in inside})

    def _require_checksums(self) -> None:
        """Check that the members are those that were saved together."""
        if self.version == 1 and _CHECKSUMS not in self._names:
            return
        lines = _checksums(self._zip)
        # The splits are limited, since a flood of short lines would take many times its size.
        listed = self._read(_CHECKSUMS).decode(errors="replace").split("\n", 2 * len(lines))
        if differing := set(listed) ^ {*lines, ""}:
            name = min(differing)[9:80]  # it follows eight digits and a space
            raise ValueError(f"{name!r} does not match {_CHECKSUMS}")


@contextmanager
def opened(path: Path, comm: Comm) -> Iterator[Archive]:
    """Open a file on every rank, and check its directory and its header. Collective."""
    with ExitStack() as stack:
        with together(comm):
            try:
                stream = stack.enter_context(path.open("rb"))
            except OSError as error:
                message = f"Cannot open {path}: {error.strerror}. Check the path."
                raise InputError(message) from error
            with _as_damage(path):
                file = Archive(path, stream, comm)
            if file.version > VERSION:
                raise InputError(
                    f"{path} has format version {file.version}, which is newer than this "
                    f"release's {VERSION}. Upgrade sddvs-dolfinx."
                )
            with _as_damage(path):
                check_types(file.header)
        yield file


@contextmanager
def _as_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # zipfile, json and NumPy raise many kinds on damaged bytes
        cause = f"{error} is missing or unknown" if isinstance(error, KeyError) else str(error)
        raise InputError(
            f"{path} is damaged, or is not a saved surrogate ({cause[:200] or 'it ends early'}). "
            "Copy it again in binary mode, or save it anew."
        ) from error
