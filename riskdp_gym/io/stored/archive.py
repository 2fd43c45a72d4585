"""A versioned `.npz` container: a JSON header and plain arrays, never pickles."""

import contextlib
import json
import math
import os
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.lib import format as npy

from riskdp_gym.errors import InputError
from riskdp_gym.io.files import FilePath, atomic_write, naming, require_version
from riskdp_gym.support.checks import Array, require_memory

_DAMAGE = (
    zipfile.BadZipFile, zlib.error, tokenize.TokenError, EOFError, NotImplementedError,
    OSError, RuntimeError, SyntaxError, TypeError, ValueError,
)  # fmt: skip


class Archive(NamedTuple):
    header: dict[str, Any]
    arrays: dict[str, Array]

    def field(self, name: str) -> Any:
        if name not in self.header:
            raise InputError(f"the file is damaged: its header lacks {name!r}")
        return self.header[name]

    def array(self, name: str, kind: str, shape: tuple[int, ...] | None = None) -> Array:
        """The array, which must have this NumPy kind of type and, if given, this shape."""
        array = self.arrays.get(name)
        if array is None or array.dtype.kind != kind or shape not in (None, array.shape):
            raise InputError(f"the file is damaged: the array {name!r} is missing or misshapen")
        return array.astype({"f": np.float64, "i": np.int64}.get(kind, array.dtype), copy=False)


def write_archive(path: FilePath, kind: str, version: int, archive: Archive) -> None:
    header = json.dumps({"format": f"riskdp-gym {kind}", "version": version} | archive.header)
    arrays: dict[str, Any] = {"header": np.frombuffer(header.encode(), np.uint8)} | archive.arrays
    with atomic_write(path) as file:
        np.savez_compressed(file, **arrays)


@contextlib.contextmanager
def read_archive(path: FilePath, kind: str, newest: int) -> Iterator[Archive]:
    """The file's contents. Errors raised while they are used also get its name."""
    with naming(path):
        with open(path, "rb") as file:
            try:
                with zipfile.ZipFile(file) as members:
                    archive = _read(members, kind, newest)
            except InputError:
                raise
            except _DAMAGE as error:
                size = os.fstat(file.fileno()).st_size
                raise InputError(
                    f"the file ({size:,} bytes) is damaged, or is not a riskdp-gym {kind}: {error}"
                ) from None
        yield archive


def _read(members: zipfile.ZipFile, kind: str, newest: int) -> Archive:
    if "header.npy" not in members.namelist():
        raise InputError(
            f"the file is damaged, or is not a riskdp-gym {kind}: it has no header "
            "(to use arrays of your own, pass them to RiskMDP.from_arrays)"
        )
    size = sum(member.file_size for member in members.infolist())
    require_memory(3.0 * size, f"opening this {kind}", f"the size of the {kind}")
    header = json.loads(_array(members, "header.npy").tobytes())
    found = header.get("format") if isinstance(header, dict) else None
    if found != f"riskdp-gym {kind}":
        raise InputError(f"the file holds a {found or 'foreign format'}, not a riskdp-gym {kind}")
    require_version(header.get("version"), newest)
    names = members.namelist()
    return Archive(header, {name.removesuffix(".npy"): _array(members, name) for name in names})


def _array(members: zipfile.ZipFile, name: str) -> Array:
    with members.open(name) as stream:
        old = npy.read_magic(stream) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)
        # NumPy allocates whatever the header claims. Reading to the very end checks the CRC.
        if stream.tell() + math.prod(shape) * dtype.itemsize != members.getinfo(name).file_size:
            raise ValueError(f"{name} is not a plain array of the size that it states")
        stream.seek(0)
        return npy.read_array(stream, allow_pickle=False)
