"""The measurements of a cell's states: a folder with a file for each, or one file with all, perhaps with repeats."""

import re
import tempfile
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from risctl.display import some
from risctl.errors import LOG, InputError
from risctl.files.state_names import codes_from_names, natural_order
from risctl.files.traces import NETWORK, read_sweep
from risctl.parsing.containers import check_archive, library_errors
from risctl.parsing.sparameters.exports import check_frequencies, chosen, parts_in
from risctl.parsing.sparameters.sweeps import Selection
from risctl.parsing.text import PathLike
from risctl.parsing.workbooks import WORKBOOKS, table_text
from sim.basics import Array

_TEXT = (".csv", ".txt", ".tsv", ".tab", ".dat", ".cit", ".cti", ".citi", *WORKBOOKS)
_PART = re.compile(
    r"(?<![a-z])(mag(nitude)?|amp(litude)?|abs|db|phase|ang(le)?|arg|deg|re(al)?|im(ag)?)(?![a-z])", re.I
)
_REPEAT = re.compile(r"(.+?)(?:_\d+| \(\d+\))")
_NO_STATE = re.compile(r"(metal|plate|pec|ref(erence)?|thru|through|empty|no.?dut|background)(?![a-z])", re.IGNORECASE)
_UNMEASURED = 1e-9
"""An analyser fills the columns of a parameter that it did not measure with 0, or with -200 dB."""
_REPEATS_HINT = "pass --repeats to average them, or keep one file for each state"


@dataclass(frozen=True, eq=False)
class Measured:
    """The measured traces of each state of a cell, of the metal plate and of the background.

    Each has the shape (repeats, 1 or 2 S-parameters, frequencies). `frequencies_hz` is None if the table gives none.
    `codes` is None if nothing but their order numbers the states. `parameters` are "" where the files name none.
    """

    frequencies_hz: Array | None
    states: dict[str, Array]
    codes: list[int] | None
    parameters: list[str]
    plate: Array | None
    background: Array | None


def _base(stem: str) -> str:
    return found[1] if (found := _REPEAT.fullmatch(stem)) else stem


@contextmanager
def _unzipped(source: Path) -> Iterator[Path]:
    """A scratch folder with the files of a zip archive. Any other `source` is given as it is."""
    if source.suffix.lower() != ".zip" or source.is_dir():
        yield source
        return
    with tempfile.TemporaryDirectory() as scratch:
        with library_errors(source, "unpack it yourself, and give the folder"), zipfile.ZipFile(source) as archive:
            check_archive(archive)
            archive.extractall(scratch)
        folders = [path for path in Path(scratch).iterdir() if path.name != "__MACOSX"]
        folder = folders[0] if len(folders) == 1 and folders[0].is_dir() else Path(scratch)
        try:
            yield folder
        except InputError as error:
            raise InputError(str(error).replace(str(folder), str(source)), error.hint) from None


def find(file: PathLike | None, source: Path) -> Path | None:
    """The path of a reference or background file, which may be relative to the working folder or to `source`."""
    if file is None:
        return None
    return source / file if not Path(file).exists() and (source / file).exists() else Path(file)


def _with_repeats(path: Path | None) -> list[Path]:
    if path is None:
        return []
    others = path.parent.iterdir() if path.parent.is_dir() else ()
    return sorted(p for p in others if p.suffix == path.suffix and _base(p.stem) == _base(path.stem)) or [path]


def _state_files(folder: Path, skip: list[Path]) -> list[Path]:
    files, left_out = [], {path.resolve() for path in skip}
    for path in sorted(folder.iterdir(), key=lambda path: (natural_order(path.stem), path.name)):
        is_text = path.suffix.lower() in _TEXT
        if (
            path.name.startswith((".", "~$"))
            or path.resolve() in left_out
            or not (is_text or NETWORK.fullmatch(path.suffix))
        ):
            continue
        if is_text and table_text(path).startswith("code,label,"):
            continue  # a state table from an earlier run
        if is_text and not re.search(r"\d", path.stem) and not parts_in(path):
            LOG.warning("%s has no headings that could be understood, so it is left out", path)
        else:
            files.append(path)
    if not files or len({path.stem for path in files}) < len(files):
        problem = "has two files for one state" if files else "has no Touchstone or CSV file"
        raise InputError(f"{folder} {problem}", "keep one file a state, named after it, such as 3.5.s1p")
    return files


def _paired(files: list[Path]) -> dict[str, list[Path]]:
    """The files of each state, by the state's name.

    Two files that each hold one part of the values, such as magnitude and phase, belong to one state if their names are
    otherwise alike, or if they are the only two files.
    """
    tables = [path for path in files if path.suffix.lower() in _TEXT]
    is_whole = tables and len(parts_in(tables[0])) > 1  # and then the others need not be read twice
    halves = {} if is_whole else {path: parts for path in tables if len(parts := parts_in(path)) == 1}
    if len(set(map(frozenset, halves.values()))) < 2:
        return {path.stem: [path] for path in files}
    groups = defaultdict(list)
    for path in files:
        name = "" if len(files) == 2 else _PART.sub("", path.stem).strip("_- .")
        groups[name if path in halves else path.stem].append(path)
    for first, *others in groups.values():
        if first in halves and not others:
            hint = "name the two files of a state alike, as in 3V_mag.csv and 3V_phase.csv"
            raise InputError(f"{first} has one part of its values, and no file has the other", hint)
    return groups


class _Reader:
    """Reads the files of one measurement, and checks that all have the same sweep and the same S-parameters."""

    def __init__(self, parameter: str | None, preferred: str, selection: Selection) -> None:
        self._parameter, self._preferred, self._selection = parameter, preferred, selection
        self._named: dict[str, Path] = {}
        self.frequencies_hz: Array | None = None
        self.parameters: list[str] = []
        self.codes: dict[str, int | None] = {}

    def states(self, path: Path, *others: Path) -> dict[str, Array]:
        """Each state in a file or a pair of files, as (1, S-parameters, frequencies)."""
        found = {}
        for label, state in self._selection.states(read_sweep(path, *others), path).items():
            parameter = self._parameter or (self._preferred if self._preferred in state.traces else None)
            names, frequencies_hz, values = chosen(state.traces, parameter, path)
            if all(names) and not NETWORK.fullmatch(path.suffix):  # an .s1p calls any trace S11
                self._named.setdefault(" and ".join(names), path)
            if len(self._named) > 1:
                kinds = (f"{file} holds {name}" for name, file in self._named.items())
                raise InputError(", but ".join(kinds), "export the same S-parameter each time")
            if self.frequencies_hz is None:
                self.frequencies_hz, self.parameters = frequencies_hz, names
            check_frequencies(frequencies_hz, self.frequencies_hz, f"{path} {label}".strip())
            found[label], self.codes[label] = values[None], state.code
        return found

    def single(self, path: Path, *others: Path) -> Array:
        if len(found := self.states(path, *others)) > 1:
            raise InputError(f"{path} holds {len(found)} states", "give that file on its own, or keep one state in it")
        return next(iter(found.values()))


def _averaged(states: dict[str, Array]) -> dict[str, Array]:
    """The states with their repeats gathered, under the name that those share."""
    bases = dict.fromkeys(map(_base, states))
    return {base: np.concatenate([v for name, v in states.items() if _base(name) == base]) for base in bases}


def _files_by_state(folder: Path, extras: list[Path], repeated: list[Path]) -> dict[str, list[Path]]:
    """The files of each state in a folder, without the `extras`, which are the reference and the background."""
    files = _state_files(folder, extras)
    for path in (path for path in files if path.resolve() in map(Path.resolve, repeated)):
        raise InputError(f"{path} is one of the repeats of the reference or the background", _REPEATS_HINT)
    if others := [path.name for path in files if _NO_STATE.match(path.stem)]:
        hint = "pass a plate or a through as --reference and the empty room as --background, or move the file away"
        raise InputError(f"{folder} has files that are named like no state: {some(others)}", hint)
    return _paired(files)


def read_states(
    source: Path,
    reference: PathLike | None,
    background: PathLike | None,
    parameter: str | None,
    repeats: bool,
    selection: Selection,
    preferred: str = "",
) -> Measured:
    """The states in a folder, a zip archive or one file, in the order of their codes.

    Without a `parameter`, the `preferred` one is taken from files that have it.
    """
    if not source.exists():
        raise InputError(f"{source} does not exist", "give a folder of Touchstone files, or a CSV table")
    reader = _Reader(parameter, preferred, selection)
    with _unzipped(source) as place:
        given = [find(file, place) for file in (reference, background)]
        extras = [_with_repeats(path) if repeats else list(filter(None, [path])) for path in given]
        groups = {source.stem: [place]}
        if place.is_dir():
            groups = _files_by_state(place, [*extras[0], *extras[1]], [p for one in given for p in _with_repeats(one)])
        (name, paths), *others = groups.items()
        if others:
            states = {name: reader.single(*paths) for name, paths in groups.items()}
        else:
            states = {label or name or source.name: values for label, values in reader.states(*paths).items()}
        stated = [] if others else list(reader.codes.values())
        plate, empty = (np.concatenate(list(map(reader.single, paths))) if paths else None for paths in extras)
    selection.check_used(source)
    states = _averaged(states) if repeats else states
    codes = [code for code in stated if code is not None] if len(stated) == len(states) else None
    if others and not selection.combine and (codes := codes_from_names(list(states), source)):
        code_of = dict(zip(states, codes, strict=True))
        states, codes = {name: states[name] for name in sorted(states, key=code_of.__getitem__)}, sorted(codes)
    peaks = np.max([np.abs(values).max((0, 2)) for values in states.values()], axis=0)
    if peaks.max() < _UNMEASURED or (parameter and peaks.min() < _UNMEASURED):
        name = reader.parameters[peaks.argmin()] or "the trace"
        raise InputError(f"{source}: {name} is 0 in every state, so it was not measured", "choose another --parameter")
    grid_hz = None if np.isnan(np.asarray(reader.frequencies_hz)).any() else reader.frequencies_hz
    return Measured(grid_hz, states, codes or None, reader.parameters, plate, empty)
