"""Named arrays in NumPy's .npz and MATLAB's .mat. Sizes are checked before memory is taken; nothing is unpickled."""

import io
import math
import re
import struct
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from risctl.errors import InputError
from risctl.parsing.text import MAX_FILE_BYTES, PathLike, write_file
from sim.basics import Array

Shapes = Mapping[str, tuple[int, ...] | None]
"""The shape of each array that a file may hold; None for a short text."""

_SLACK_BYTES = 1 << 20
_COMPRESSED = 15


def matlab_name(name: str) -> str:
    """The name as a valid MATLAB identifier, as MATLAB's makeValidName would write it."""
    valid = re.sub(r"[^A-Za-z0-9_]", "_", name)
    return (valid if valid[:1].isalpha() else "x" + valid)[:63]


def check_shape(key: str, found: tuple[int, ...], wanted: tuple[int, ...]) -> None:
    """Refuses a channel's array of the wrong shape. Axes of length 1 are ignored, as MATLAB drops and adds them."""
    if [n for n in found if n != 1] != [n for n in wanted if n != 1]:
        hint = "the order is (frequency, element, antenna) for incoming, (frequency, user, element) for outgoing"
        raise InputError(f"{key} has the shape {list(found)}, but the bench needs {list(wanted)}", hint)


def _read_npz(path: Path, shapes: Shapes) -> dict[str, Array]:
    headers = {1: np.lib.format.read_array_header_1_0, 2: np.lib.format.read_array_header_2_0}
    with zipfile.ZipFile(path) as archive:
        members = {name.removesuffix(".npy"): name for name in archive.namelist()}
        for key in members.keys() & shapes.keys():
            with archive.open(members[key]) as member:
                shape, _, dtype = headers[min(np.lib.format.read_magic(member)[0], 2)](member)
            wanted = shapes[key]
            if dtype.hasobject:
                raise InputError(f"{key} holds Python objects, which are never loaded", "save plain arrays of numbers")
            if wanted is not None:
                check_shape(key, shape, wanted)
            if math.prod(shape) * dtype.itemsize > 32 * math.prod(wanted or (32,)):
                raise InputError(f"{key} is far larger than it should be", "check that this is the right file")
    with np.load(path, allow_pickle=False) as arrays:
        return {key: arrays[key] if key in shapes else np.zeros(0) for key in members}


def _variable_sizes(path: Path) -> Iterator[int]:
    """The bytes that each variable of a MAT-file would take once it is unpacked, from its tag."""
    with path.open("rb") as file:
        order = "<" if file.read(128)[126:] == b"IM" else ">"
        while len(tag := file.read(8)) == 8:
            kind, length = struct.unpack(f"{order}II", tag)
            start, unpacked = file.tell(), length
            if kind == _COMPRESSED:
                unpacked = struct.unpack(f"{order}II", zlib.decompressobj().decompress(file.read(4096), 8))[1]
            yield unpacked
            file.seek(start + length)


def _refuse_hdf5(path: Path) -> None:
    with path.open("rb") as file:
        if file.read(10) in (b"MATLAB 7.3", b"\x89HDF\r\n\x1a\n\x00\x00"):
            raise InputError("it is a version 7.3 MAT-file", "in MATLAB, save it again with save(name, ..., '-v7')")


def _read_mat(path: Path, shapes: Shapes) -> dict[str, Array]:
    from scipy.io import loadmat, whosmat

    _refuse_hdf5(path)
    names = [name for name, _, _ in whosmat(path)]
    wanted = [name for name in names if any(key == name or key.startswith(f"{name}.") for key in shapes)]
    size = sum(count for name, count in zip(names, _variable_sizes(path), strict=False) if name in wanted)
    if size > 16 * sum(math.prod(shape or ()) for shape in shapes.values()) + _SLACK_BYTES:
        raise InputError(f"its arrays take {size >> 20} MB, more than this bench needs", "check their shapes")
    aliases = {".".join(map(matlab_name, key.split(".", 1))): key for key in shapes}
    found = dict.fromkeys(set(names) - set(wanted), np.zeros(0))
    for name, value in loadmat(path, variable_names=wanted).items():
        if name in wanted and value.dtype.names and value.size == 1:
            found |= {aliases.get(f"{name}.{f}", f"{name}.{f}"): value[f].item() for f in value.dtype.names}
        elif name in wanted:
            found[name] = value
    return found


def read_arrays(path: Path, shapes: Shapes) -> dict[str, Array]:
    """The file's arrays, with a struct's fields as `struct.field`. One that is not in `shapes` comes back empty."""
    readers = {".npz": _read_npz, ".mat": _read_mat}
    if path.suffix.lower() not in readers:
        raise InputError(f"{path} has the wrong ending", "give a .npz or .mat file")
    with _named_errors(path):
        return readers[path.suffix.lower()](path, shapes)


def _read_all(path: Path, **mat_choices: bool) -> dict[str, Any]:
    """Every variable in a .npy, .npz or .mat file. A file that would unpack to over `MAX_FILE_BYTES` is refused."""
    from scipy.io import loadmat

    def check_size(unpacked: int) -> None:
        if unpacked > MAX_FILE_BYTES:
            raise InputError(f"it unpacks to over {MAX_FILE_BYTES >> 20} MB", "save it as .npy, with 8-bit integers")

    with _named_errors(path):
        if path.suffix.lower() == ".npy":
            return {"": np.load(path, mmap_mode="r", allow_pickle=False)}
        if path.suffix.lower() == ".npz":
            with zipfile.ZipFile(path) as archive, np.load(path, allow_pickle=False) as stored:
                check_size(sum(member.file_size for member in archive.infolist()))
                return dict(stored)
        _refuse_hdf5(path)
        check_size(sum(_variable_sizes(path)))
        return dict(loadmat(path, **mat_choices))


def read_numbers(path: Path) -> dict[str, Array]:
    """Every array of real numbers in a .npy, .npz or .mat file, whatever its shape. A .npy file stays on the disk."""
    return {name: a for name, a in _read_all(path).items() if isinstance(a, np.ndarray) and a.dtype.kind in "biuf"}


def read_variables(path: Path) -> dict[str, Any]:
    """The variables of a .npz or .mat file. A struct is a dictionary, and dimensions of length 1 may be missing."""
    return {name: value for name, value in _read_all(path, simplify_cells=True).items() if not name.startswith("__")}


@contextmanager
def _named_errors(path: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError as error:
        raise error.at(path) from None
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"cannot read {path}: {error.strerror}", "check the path") from None
    except Exception as error:  # neither parser has an error class of its own
        hint = "save it again, with numpy.savez or with MATLAB's save(name, ..., '-v7')"
        raise InputError(f"{path} is damaged, or no {path.suffix} file: {error}", hint) from None


def flattened(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        yield from flattened(value, f"{prefix}{key}.") if isinstance(value, Mapping) else [(prefix + key, value)]


def write_arrays(path: PathLike, document: Mapping[str, Any]) -> None:
    """Write `.mat`, with a struct for each nested table, or else `.npz`, with dotted names."""
    buffer = io.BytesIO()
    if Path(path).suffix.lower() == ".mat":
        from scipy.io import savemat

        savemat(buffer, document, do_compression=True, long_field_names=True)
    else:
        np.savez_compressed(buffer, **dict(flattened(document)))
    write_file(path, buffer.getvalue())
