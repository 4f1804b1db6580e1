"""The measurements of a cell's states: a folder with a file for each, or one file with all, perhaps with repeats."""

import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from risctl.errors import LOG, InputError
from risctl.files.exports import parts_in
from risctl.files.sweeps import Selection
from risctl.files.traces import TOUCHSTONE, chosen, read_traces
from risctl.parsing.text import PathLike
from risctl.parsing.workbooks import WORKBOOKS, table_text
from sim.basics import Array

_TEXT = (".csv", ".txt", ".tsv", ".tab", ".dat", ".cit", ".cti", ".citi", *WORKBOOKS)
_PART = re.compile(
    r"(?<![a-z])(mag(nitude)?|amp(litude)?|abs|db|phase|ang(le)?|arg|deg|re(al)?|im(ag)?)(?![a-z])", re.I
)
_REPEAT = re.compile(r"(.+?)(?:_\d+| \(\d+\))")
_NO_STATE = re.compile(r"(metal|plate|pec|ref(erence)?|empty|nodut|background)\b", re.IGNORECASE)
_NAME_PART = re.compile(r"((?:(?<![^_= ])-)?[0-9]+(?:[.,p][0-9]+)?)(?:([fpnuµm])(?=[FHVA]))?|([^0-9])")
_PREFIXES = {"f": 1e-15, "p": 1e-12, "n": 1e-9, "u": 1e-6, "µ": 1e-6, "m": 1e-3}
_REPEATS_HINT = "pass --repeats to average them, or keep one file for each state"


@dataclass(frozen=True, eq=False)
class Measured:
    """The measured traces of each state of a cell, of the metal plate and of the background.

    Each has the shape (repeats, 1 or 2 S-parameters, frequencies). `frequencies_hz` is None if the table gives none.
    """

    frequencies_hz: Array | None
    states: dict[str, Array]
    codes: list[int]
    plate: Array | None
    background: Array | None


def _natural_order(name: str) -> list[tuple[float, str]]:
    """A key that sorts names by their values: -1 V before 2 V before 10 V, 0p25V before 0p5V, 500fF before 1pF."""
    return [
        (float(re.sub("[,p]", ".", number)) * _PREFIXES.get(prefix, 1), "") if number else (np.inf, letter)
        for number, prefix, letter in _NAME_PART.findall(name)
    ]


def _base(stem: str) -> str:
    return found[1] if (found := _REPEAT.fullmatch(stem)) else stem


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
    for path in sorted(folder.iterdir(), key=lambda path: (_natural_order(path.stem), path.name)):
        is_text = path.suffix.lower() in _TEXT
        if (
            path.name.startswith((".", "~$"))
            or path.resolve() in left_out
            or not (is_text or TOUCHSTONE.fullmatch(path.suffix))
        ):
            continue
        if is_text and table_text(path).startswith("code,label,"):
            continue  # a state table from an earlier run
        if is_text and not parts_in(path):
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
    halves = {p: parts for p in files if p.suffix.lower() in _TEXT and len(parts := parts_in(p)) == 1}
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


def _refuse_repeats(source: Path, states: dict[str, Array]) -> None:
    """Refuses states that look like repeated measurements of one state.

    Names such as 0_1 and 0_2 may be different states too, so they count as repeats only if they measure alike.
    """
    groups = defaultdict(list)
    for name in states:
        groups[_base(name)].append(name)
    values = {base: np.concatenate([states[name] for name in names]) for base, names in groups.items()}
    between = np.std([group.mean(0) for group in values.values()], axis=0).mean()
    for base, names in groups.items():
        if len(names) > 1 and values[base].std(0).mean() < 0.2 * between and all(len(n) > 1 for n in groups.values()):
            raise InputError(f"{source}: {names[0]} and {names[1]} are repeats of one state", _REPEATS_HINT)


def read_states(
    source: Path,
    plate: Path | None,
    background: Path | None,
    parameter: str | None,
    repeats: bool,
    selection: Selection,
) -> Measured:
    if not source.exists():
        raise InputError(f"{source} does not exist", "give a folder of Touchstone files, or a CSV table")
    grids: list[Array] = []
    codes: dict[str, int] = {}
    named: dict[str, Path] = {}

    def read(path: Path, *others: Path) -> dict[str, Array]:
        export, found = read_traces(path, *others, selection=selection), {}
        codes.update(export.codes)
        for label, traces in export.traces.items():
            frequencies, values = chosen(traces, parameter, path)
            if parameter is None and not TOUCHSTONE.fullmatch(path.suffix):  # an .s1p calls any trace S11
                named.setdefault(" and ".join(traces), path)
            if len(kinds := [f"{file} holds {name}" for name, file in named.items() if name]) > 1:
                raise InputError(", but ".join(kinds), "export the same S-parameter each time")
            grids.append(frequencies)
            if len(frequencies) != len(grids[0]) or not np.allclose(frequencies, grids[0], rtol=1e-8, equal_nan=True):
                message = f"{' '.join(filter(None, (str(path), label)))} has other frequencies than the first state"
                raise InputError(message, "measure everything with one sweep setting")
            found[label] = values[None]
        return found

    def single(path: Path, *others: Path) -> Array:
        if len(found := read(path, *others)) > 1:
            raise InputError(f"{path} holds {len(found)} states", "give that file on its own, or keep one state in it")
        return next(iter(found.values()))

    extras = [_with_repeats(path) if repeats else list(filter(None, [path])) for path in (plate, background)]
    if source.is_dir():
        files = _state_files(source, [*extras[0], *extras[1]])
        for path in (
            path
            for path in files
            if path.resolve() in map(Path.resolve, _with_repeats(plate) + _with_repeats(background))
        ):
            raise InputError(f"{path} is one of the repeats of the reference or the background", _REPEATS_HINT)
        groups = _paired(files)
        if len(groups) == 1 < len(files):
            states = {label or source.name: values for label, values in read(*files).items()}
        else:
            states = {name: single(*paths) for name, paths in groups.items()}
        for name in (name for name in states if _NO_STATE.match(_base(name))):
            LOG.warning("%s is taken for a state; if it is the plate or the empty room, pass it as such", name)
    else:
        states = {label or source.stem: values for label, values in read(source).items()}
        states = dict(sorted(states.items(), key=lambda state: codes[state[0]])) if codes else states
    selection.check_used(source)
    if repeats:
        bases = dict.fromkeys(map(_base, states))
        states = {base: np.concatenate([v for name, v in states.items() if _base(name) == base]) for base in bases}
    elif len(states) > 2:
        _refuse_repeats(source, states)
    plate_values, empty_values = (np.concatenate(list(map(single, paths))) if paths else None for paths in extras)
    numbers = [codes[name] for name in states] if set(states) <= set(codes) else list(range(len(states)))
    return Measured(None if np.isnan(grids[0]).any() else grids[0], states, numbers, plate_values, empty_values)
