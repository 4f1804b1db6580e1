"""Reads text however it was saved, and writes files atomically."""

import contextlib
import io
import itertools
import json
import os
import re
import tomllib
import unicodedata
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeAlias

from drivers.errors import redacted
from drivers.storage import replace_file
from risctl.errors import InputError
from risctl.parsing.kinds import FORCED, kind_of

PathLike: TypeAlias = str | os.PathLike[str]
MAX_FILE_BYTES = 1 << 29
BACKSLASH_HINT = 'a backslash in "..." is an escape: write paths with forward slashes, as in "maps/board.toml"'
_ENCODINGS = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "cp1252")
"""Only one legacy code page is among these, because a lone ° or µ in a table of numbers cannot tell them apart."""


def read_text(path: Path) -> str:
    """The file's text, with LF line ends and composed accents."""
    import chardet

    try:
        with path.open("rb") as file:
            too_large = os.fstat(file.fileno()).st_size > MAX_FILE_BYTES
            data = b"" if too_large else file.read(MAX_FILE_BYTES if path.is_char_device() else -1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}", "check the path") from None
    if too_large:
        raise InputError(f"{path} is larger than {MAX_FILE_BYTES >> 20} MB", "check that this is the right file")
    encoding = chardet.detect(data, include_encodings=_ENCODINGS, max_bytes=MAX_FILE_BYTES)["encoding"]
    if encoding is None:
        raise InputError(f"{path} is not a text file", "save it as UTF-8 text")
    text = data.decode(encoding, "replace").lstrip("\ufeff").rstrip("\x00\x1a")  # instruments pad their files so
    text = unicodedata.normalize("NFC", re.sub(r"\r+\n|\r", "\n", text))
    # A block that was copied from the manual may still have its fence.
    return re.sub(r"^```\w*$", "", text, flags=re.MULTILINE) if text.startswith("```") else text


def _toml_hint(line: str) -> str:
    if "\\" in line:
        return BACKSLASH_HINT
    if re.search("[“”‘’„]", line):
        return 'use straight quotes (")'
    if odd := re.search(r"[^\x00-\x7f]", re.sub(r'"[^"]*"|#.*', "", line)):
        return f"replace the {unicodedata.name(odd[0], 'odd').lower()} character with a plain one"
    if re.search(r"=\s*-?\d+,\d", line):
        return "write decimals with a point"
    return 'each key stands once, as key = value; text, and a number with a unit, go in quotes: "100 GHz"'


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    with contextlib.suppress(ValueError, RecursionError):
        return tomllib.loads(text)
    try:
        return tomllib.loads(text.replace("\xa0", " "))  # as pasted from a web page
    except (ValueError, RecursionError) as error:
        if text.lstrip().startswith("{"):
            raise InputError(f"{path} is JSON, where TOML is due", "check the order of the arguments") from None
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else ""
        shown = f": {redacted(line).strip()[:80]}" if line else ""
        raise InputError(f"{path}: {error}{shown}", _toml_hint(line)) from None


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        name = unicodedata.normalize("NFC", key)
        if name in table:
            raise ValueError(f"the key {name!r} stands twice")
        table[name] = value
    return table


def read_any_json(path: Path, hint: str) -> Any:
    text = read_text(path)
    try:
        return json.loads(text, object_pairs_hook=_unique)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {error}", hint) from None


def is_json(path: Path) -> bool:
    """Whether a file is JSON. Unless its ending settles that, its content does, since a name may end in anything."""
    if path.suffix.lower() in (".json", ".npy", ".npz", ".mat", ".xlsx", ".xlsm", ".xls", ".ods"):
        return path.suffix.lower() == ".json"
    return bool(re.match(r'\s*(\{|\[\s*["{\[])', read_text(path)))


def format_of(path: Path) -> str:
    """The `format` that a JSON file names; "" if it names none, or is not JSON."""
    document = read_any_json(path, "check that this is the right file") if is_json(path) else None
    return str(document.get("format", "")) if isinstance(document, dict) else ""


def read_json(path: Path, *formats: str) -> dict[str, Any]:
    """A JSON object whose `format` is one of `formats`."""
    document = read_any_json(path, f"give a {formats[0]} file, or make it again")
    found = document.get("format") if isinstance(document, dict) else None
    if found not in formats:
        newer = any(str(found).startswith(known.split("/")[0] + "/") for known in formats)
        hint = "upgrade risctl" if newer else "check that this is the right file, and the order of the arguments"
        raise InputError(f"{path}: format is {found!r}, not {' or '.join(map(repr, formats))}", hint)
    return dict(document)


def beside(file: Path, name: str) -> Path:
    """The path that `name` means where it is written in `file`: relative to that file's folder, or to ~/."""
    if not name.isprintable() or ("\\" in name and os.sep != "\\"):
        raise InputError(f"{name!r} looks like a Windows path with backslashes", BACKSLASH_HINT)
    return Path(name).expanduser() if name.startswith("~/") else file.parent / name


def _check_kind(path: Path, is_alike: Callable[[str], bool]) -> None:
    """Refuses to replace a file of another kind, unless that is forced. An empty file holds nothing to lose."""
    if FORCED.get() or not (path.is_file() and path.stat().st_size):
        return
    with path.open("rb") as file:
        if not is_alike(kind_of(file, path.suffix.lower())):
            message = f"{path} is no earlier output of this kind, and would be lost"
            raise InputError(message, "choose another name for the output, or pass --force to replace it")


def check_output(
    path: PathLike | None, *inputs: PathLike | None, suffixes: tuple[str, ...] = (), replaces: str = ""
) -> None:
    """Refuse, before any work is done, an output that cannot be written or would replace an input.

    With `replaces`, which is the output's kind or its first words, also refuse now what `write_file` would refuse.
    """
    if path is None:
        return
    path = Path(path)
    if suffixes and path.suffix.lower() not in suffixes:
        raise InputError(f"{path} has the wrong ending", f"end the name in {' or '.join(suffixes)}")
    if path.is_dir():
        raise InputError(f"{path} is a folder", "name a file")
    if not path.exists() and not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
        raise InputError(
            f"cannot write {path}: its folder is missing or read-only", "make the folder, or choose another"
        )
    if any(source is not None and Path(source).resolve() == path.resolve() for source in inputs):
        raise InputError(f"{path} is an input too, and would be lost", "choose another name for the output")
    if replaces:
        _check_kind(path, lambda kind: kind.startswith(replaces))


def make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {path}: {error.strerror}", "choose another") from None


def write_file(path: PathLike, content: str | bytes | Iterable[bytes]) -> None:
    """Writes a file atomically. It replaces only an earlier output of the same kind, unless that is forced."""
    path, content = Path(path), content.encode() if isinstance(content, str) else content
    blocks = iter([content] if isinstance(content, bytes) else content)
    try:
        start = b"".join(itertools.islice(blocks, 2))  # the first block may be only a byte order mark
        _check_kind(path, lambda kind: kind == kind_of(io.BytesIO(start), path.suffix.lower()))
        replace_file(path, itertools.chain([start], blocks))
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}", "check the folder and the free space") from None


def json_text(document: dict[str, Any]) -> str:
    """A document as indented JSON, but with each innermost list of numbers on one line."""

    def text(value: Any, indent: str) -> str:
        value = value.tolist() if hasattr(value, "tolist") else value
        if isinstance(value, dict) and value:
            items, ends = (
                [f"{json.dumps(key)}: {text(item, indent + ' ')}" for key, item in value.items()],
                "{}",
            )
        elif isinstance(value, list) and value and isinstance(value[0], list | dict | str):
            items, ends = [text(item, indent + " ") for item in value], "[]"
        else:
            return json.dumps(value, allow_nan=False)
        return f"{ends[0]}\n{indent} " + f",\n{indent} ".join(items) + f"\n{indent}{ends[1]}"

    return text(document, "") + "\n"


def write_json(path: PathLike, document: dict[str, Any]) -> None:
    write_file(path, json_text(document))
