"""The container of a saved surrogate: an uncompressed ZIP of one JSON header and .npy arrays."""

import json
import math
import os
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..paths import replacing

FORMAT = "sddvs-dolfinx surrogate"
VERSION = 2

#: Limits on what a file may declare. An array can be no larger than the file besides.
MAX_HEADER_BYTES = 2**24
MAX_AXIS = 2**31

_HEADER = "header.json"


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
            stream.flush()
            os.fsync(stream.fileno())
    except OSError as error:
        raise InputError(
            f"Cannot save to {path}: {error.strerror}. Any file there is as it was. Choose a file "
            "name in a writable folder with room."
        ) from error


def require(condition: Any, fault: str) -> None:
    """For use while ``reading``, which words the error."""
    if not condition:
        raise ValueError(fault)


class Archive:
    """Reads arrays on request. Each is checked against its CRC-32 and its declared size."""

    def __init__(self, archive: zipfile.ZipFile, size: int) -> None:
        self._archive, self._size = archive, size
        require(self._info(_HEADER).file_size <= MAX_HEADER_BYTES, "its header exceeds the limit")
        self.header = json.loads(archive.read(_HEADER))
        require(self.header["format"] == FORMAT, "it is of another format")

    def has(self, name: str) -> bool:
        return f"{name}.npy" in self._archive.namelist()

    def _info(self, name: str) -> zipfile.ZipInfo:
        info = self._archive.getinfo(name)
        require(info.compress_type == zipfile.ZIP_STORED, f"{name} is compressed")
        require(info.compress_size == info.file_size <= self._size, f"{name} exceeds the file")
        return info

    def array(self, name: str) -> np.ndarray:
        info = self._info(f"{name}.npy")
        with self._archive.open(info) as member:
            require(np.lib.format.read_magic(member) == (1, 0), f"{name} is no array")
            shape, by_columns, dtype = np.lib.format.read_array_header_1_0(member)
            require(dtype.kind in "iuf", f"{name} does not hold numbers")
            require(all(0 <= axis <= MAX_AXIS for axis in shape), f"{name} exceeds the size limit")
            size = math.prod(shape) * dtype.itemsize
            require(member.tell() + size == info.file_size, f"{name} declares another size")
            flat = np.frombuffer(member.read(), dtype).astype(dtype.newbyteorder("="))
        return flat.reshape(shape, order="F" if by_columns else "C")

    def numbers(self, name: str, *shape: int | None) -> np.ndarray:
        """Finite floats of the given shape, where None is any length."""
        array = self._shaped(name, shape)
        require(array.dtype == np.float64 and np.isfinite(array).all(), f"{name} is not finite")
        return array

    def indices(self, name: str, stop: int, *shape: int | None) -> np.ndarray:
        """Integers in ``range(stop)``. The compiled kernels trust them."""
        array = self._shaped(name, shape or (None,))
        valid = array.dtype.kind in "iu" and ((array >= 0) & (array < stop)).all()
        require(valid, f"{name} is out of range")
        return array.astype(np.int64)

    def _shaped(self, name: str, shape: tuple[int | None, ...]) -> np.ndarray:
        array = self.array(name)
        fits = array.ndim == len(shape) and all(
            wanted in (None, axis) for wanted, axis in zip(shape, array.shape, strict=True)
        )
        require(fits, f"{name} has the wrong shape")
        return array


@contextmanager
def reading(path: Path) -> Iterator[Archive]:
    """Open a file, and turn whatever its content causes into an ``InputError``."""
    try:
        stream = path.open("rb")
    except OSError as error:
        raise InputError(f"Cannot open {path}: {error.strerror}. Check the path.") from error
    try:
        with stream, zipfile.ZipFile(stream) as opened:
            archive = Archive(opened, os.fstat(stream.fileno()).st_size)
            if (version := archive.header["version"]) > VERSION:
                raise InputError(
                    f"{path} has format version {version}, which is newer than this release's "
                    f"{VERSION}. Upgrade sddvs-dolfinx."
                )
            require(version in range(1, VERSION + 1), "its version is unknown")
            yield archive
    except (InputError, MemoryError):
        raise
    except Exception as error:  # zipfile, json and NumPy raise many kinds on damaged bytes
        raise InputError(
            f"{path} is damaged, or is not a saved surrogate ({str(error)[:200]}). "
            "Copy it again in binary mode, or save it anew."
        ) from error
