"""Tells from a file's content what kind of output it is. An output replaces only an earlier one of its own kind."""

import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import IO

FORCED = ContextVar("forced", default=False)
"""Whether an output may replace a file of another kind."""
PICTURES = (".png", ".svg", ".pdf")
_HEAD_BYTES = 1 << 16
"""More than any header has: that of a sweep with 64 users takes 4 kB."""
_COLUMNS = r"(?:[^,\n]*,)*"
_TEXT_KINDS = {
    "readings": rf"{_COLUMNS}frequency_hz,{_COLUMNS}user,time\b|(?:#.*\n|!.*\n)*!\s*S[\d_]+ at ",
    "measured rates": r"user,frequency_hz,sinr_db,",
    "prediction": r"(?:label|line),s_db,power_dbm\b",
    "state table": r"code,label,(?:frequency_hz,)?(?:reflect_)?magnitude_db,",
    "sweep": rf"{_COLUMNS}draw,",
    "codes": r"board,element,row,col,field,code,",
    "memory file": r"// \S+-[0-9a-f]{8}\n@",
    "report": r"(?s:.{0,400}<title>Quantization loss)",
    "map page": r"# .*\n(?s:.{0,2000})Map id `\S+-[0-9a-f]{8}`",
    "register description": r"addrmap map_\w+_[0-9a-f]{8} ",
    "cheapest map": r"# `risctl budget` replaces this file",
}
"""How each kind of text begins, if its first line may vary. Any other text is of the kind that its first line names."""
_ARRAY_KINDS = {
    "settings": r"bs,format,frequencies_hz,(objective,)?precoder,surfaces,users",
    "channel": r"(direct,)?format,frequencies_hz,incoming,outgoing",
    "prediction": r"(frequencies_hz,|line,measured_db,)power_dbm,s_db(,uncertainty_db)?(,values)?",
}
"""The variables of each kind of .npz or .mat file, in alphabetical order. A file with one more is the user's own."""


@contextmanager
def force() -> Iterator[None]:
    """Within this block an output replaces whatever file has its name, as with `--force`, unless that is an input."""
    token = FORCED.set(True)
    try:
        yield
    finally:
        FORCED.reset(token)


def picture_metadata(shows: str) -> dict[str, str]:
    """The mark by which a picture's kind is known again. PNG, SVG and PDF all have a title."""
    return {"Title": f"risctl picture of {shows}."}


def _variables(file: IO[bytes], suffix: str) -> str:
    try:
        if suffix == ".npz":
            names = {name.split(".")[0] for name in zipfile.ZipFile(file).namelist()}
        else:
            from scipy.io import whosmat

            names = {name for name, _, _ in whosmat(file)}
    except Exception:  # neither parser has an error class of its own
        return "no variables"
    return ",".join(sorted(names))


def kind_of(file: IO[bytes], suffix: str) -> str:
    """The kind of a file whose name has this ending, such as "image" or "picture of levels"."""
    if suffix in (".npz", ".mat"):
        names = _variables(file, suffix)
        if kind := next((kind for kind, pattern in _ARRAY_KINDS.items() if re.fullmatch(pattern, names)), None):
            return kind
        if names != "no variables":
            return f"variables {names}"
        file.seek(0)
    head = file.read(_HEAD_BYTES)
    text = head.decode("utf-8-sig", "replace").replace("\r\n", "\n")
    if named := re.match(r'\s*\{\s*"format"\s*:\s*"risctl-([\w-]+)/', text):
        return named[1]
    if suffix in (".bin", ".hex"):  # raw registers have no room for a mark
        return f"{file.seek(0, 2)} bytes"
    if suffix in PICTURES:  # a PDF has its title at its end
        file.seek(max(file.seek(0, 2) - _HEAD_BYTES, 0))
        mark = re.search(rb"risctl (picture of [\w ]+)\.", head + file.read())
        return mark[1].decode() if mark else "no picture of risctl's"
    known = (kind for kind, start in _TEXT_KINDS.items() if re.match(start, text))
    return next(known, "text " + text.partition("\n")[0])
