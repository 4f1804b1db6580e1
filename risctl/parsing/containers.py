"""Files that libraries read, above all NumPy's .npz and MATLAB's .mat.

Sizes are checked before memory is taken; nothing is unpickled.
"""

import io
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

from risctl.display import some
from risctl.errors import InputError
from risctl.parsing.text import MAX_FILE_BYTES, PathLike, write_file

_COMPRESSED = 15


def matlab_name(name: str) -> str:
    """The name as a valid MATLAB identifier, as MATLAB's makeValidName would write it."""
    valid = re.sub(r"[^A-Za-z0-9_]", "_", name)
    return (valid if valid[:1].isalpha() else "x" + valid)[:63]


def check_unpacked_size(unpacked: int, most_bytes: int = MAX_FILE_BYTES) -> None:
    if unpacked > most_bytes:
        raise InputError(f"it unpacks to over {most_bytes >> 20} MB", "save only what is needed, and codes as 8 bits")


def check_archive(archive: zipfile.ZipFile, most_bytes: int = MAX_FILE_BYTES) -> None:
    check_unpacked_size(sum(member.file_size for member in archive.infolist()), most_bytes)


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


def _variables(path: Path, most_bytes: int) -> dict[str, Any]:
    if path.suffix.lower() == ".npy":
        return {"": np.load(path, mmap_mode="r", allow_pickle=False)}
    if path.suffix.lower() == ".npz":
        with zipfile.ZipFile(path) as archive, np.load(path, allow_pickle=False) as stored:
            check_archive(archive, most_bytes)
            return dict(stored)
    from scipy.io import loadmat

    with path.open("rb") as file:
        if file.read(10) in (b"MATLAB 7.3", b"\x89HDF\r\n\x1a\n\x00\x00"):
            raise InputError("it is a version 7.3 MAT-file", "in MATLAB, save it again with save(name, ..., '-v7')")
    check_unpacked_size(sum(_variable_sizes(path)), most_bytes)
    return {name: value for name, value in loadmat(path, simplify_cells=True).items() if not name.startswith("__")}


def read_variables(path: Path, key: str, most_bytes: int = MAX_FILE_BYTES) -> dict[str, Any]:
    """The variables of a .npy, .npz or .mat file. A struct is a dict, and MATLAB's axes of length 1 are dropped.

    MATLAB's `save(name, 's')` keeps everything inside the struct `s`. So if `key` is no variable, but a field of one
    struct, that struct's fields are the variables. A .npy file stays on the disk, and its one array has the name "".
    """
    with library_errors(path, "save it again with numpy.savez and no Python objects, or in MATLAB with '-v7'"):
        variables = _variables(path, most_bytes)
    structs = [name for name, value in variables.items() if isinstance(value, dict) and key in value]
    if key in variables or not structs:
        return variables
    if len(structs) > 1:
        raise InputError(f"{path} has several structs with `{key}`: {some(structs)}", "save only one of them")
    return dict(variables[structs[0]])


@contextmanager
def library_errors(path: Path, hint: str) -> Iterator[None]:
    """Turns whatever a library raises while it reads a file into an `InputError`, and silences its warnings."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError as error:
        raise error.at(path) from None
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"cannot read {path}: {error.strerror}", "check the path") from None
    except Exception as error:  # these parsers have no error class of their own
        raise InputError(f"{path} is not a valid {path.suffix} file: {error}", hint) from None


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
