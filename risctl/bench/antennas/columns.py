"""Reads antenna pattern files with column headings: a chamber's CSV, CST's text, HFSS's reports and FEKO's .ffe."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from risctl.bench.antennas.formats import DIPOLE_DB
from risctl.bench.antennas.samples import MANUAL, Samples, power_db
from risctl.errors import InputError, located
from risctl.parsing.blocks import NUMBER, Block, find_blocks
from risctl.parsing.headings import read_heading, variation_in, without_variation
from risctl.parsing.units import quantity
from sim.basics import Array

_AXES = {"theta": "theta|θ|th", "phi": "phi|φ", "azimuth": "az|azi|azim|azimuth", "elevation": "el|elev|elevation"}
_AXES |= {"angle": "angle|ang|deg|degrees?|position"}
_QUANTITIES = {
    "realized gain": "reali[sz]ed|g?rlzd?",
    "directivity": "dir|directivity",
    "gain": "gain|db[id]",
    "level": r"level|mag|magnitude|amp|amplitude|pattern|power|s21|s12|db\w*|e|v",
}
_BEST_FIRST = ("realized gain", "gain", "directivity", "level")
_POLARISATIONS = {"co": "co|copol|copolar", "cross": "cross|xpol|crosspol|cx", "theta": "theta|θ", "phi": "phi|φ"}
_POLARISATIONS |= {"left": "left|lhcp", "right": "right|rhcp", "hpol": "hpol|horiz", "vpol": "vpol|verti"}
_POLARISATIONS |= {axis: axis for axis in "xyz"}
_WHOLES = (("",), ("co",), ("theta", "phi"), ("left", "right"), ("hpol", "vpol"), ("x", "y", "z"), ("x", "y"))
"""The sets of polarisations whose powers add up to an antenna's gain, with the preferred set first."""
_NO_LEVEL = "phase|ang|arg|ratio|ax|axial|re|im|real|imag|vswr|efficiency|peak|ref|reference"
_PLANES = {180.0: r"\b(h plane|hplane|horizontal|az|azimuth)\b", 0.0: r"\bxo?z\b"}
_PLANES |= {90.0: r"\b(e plane|eplane|vertical|el|elevation|yo?z)\b"}
"""How headings name each cut plane. The key is the φ of the cut's positive angles, about a boresight of +z."""
_IN_HZ = re.compile(r"(?:\d+[.,p]|(?<!\d)\d\d?_(?=\d\d?\s*ghz))?\d+\s*[kmgt]?hz", re.IGNORECASE)


@dataclass(frozen=True)
class _Heading:
    """What one column's heading says.

    `kind` is an angle's name from `_AXES`, "frequency", a name from `_QUANTITIES`, or "" for any other column. `fixed`
    has the values that the heading states for its whole column, such as Phi=90.
    """

    text: str
    kind: str
    words: tuple[str, ...] = ()
    polarisation: str = ""
    fixed: tuple[tuple[str, str], ...] = ()

    def has(self, pattern: str) -> bool:
        return any(re.fullmatch(pattern, word) for word in self.words)


def _named(names: dict[str, str], words: Sequence[str]) -> str:
    return next((name for name, pattern in names.items() if any(re.fullmatch(pattern, word) for word in words)), "")


def _heading(text: str) -> _Heading:
    if read_heading(text).part == "frequency" and not _IN_HZ.search(text):
        return _Heading(text, "frequency")
    rest = without_variation(text)
    fixed = (*variation_in(text), *(("frequency", re.sub("[,p_]", ".", found)) for found in _IN_HZ.findall(rest)))
    parted = re.sub(
        r"(?<=[a-z])(?<!\bd)(?<![_a-z]d)(?=[A-Z])|(?<=[a-z]d)(?=[AC-Z])", " ", _IN_HZ.sub(" ", rest)
    ).lower()
    parted = re.sub(r"(gain|dir)(?=total|theta|phi|[lr]hcp)", r" \1 ", parted)
    words = tuple(
        re.findall(r"s[12]{2}|db\d*[a-z]*|[^\W\d_]+", re.sub(r"([hvx])\W?pol", r"\1pol", parted).replace("°", " deg"))
    )
    if not (kind := _named(_QUANTITIES, words)):
        return _Heading(
            text, _named(_AXES, words) if not re.search(r"phase|\(\s*(theta|phi)|ang_", rest, re.I) else "", words
        )
    if _named({"no": _NO_LEVEL}, words):
        return _Heading(text, "")
    planes = [("plane", str(phi)) for phi, pattern in _PLANES.items() if re.search(pattern, " ".join(words))]
    return _Heading(text, kind, words, _named(_POLARISATIONS, words), (*fixed, *planes[:1]))


def _planes(cells: Sequence[str]) -> list[float]:
    """The φ of each row's cut, from plane names such as H or E-plane. The list is empty if any name is unknown."""
    spelt = {cell: re.sub(r"^([he])$", r"\1 plane", re.sub(r"\W+", " ", cell.lower())) for cell in set(cells)}
    known = {cell: phi for cell, name in spelt.items() for phi, text in _PLANES.items() if re.search(text, name)}
    return [known[cell] for cell in cells] if len(known) == len(spelt) else []


def _is_heading(cells: Sequence[str]) -> bool:
    kinds = {_heading(cell).kind for cell in cells}
    return bool(kinds & set(_AXES)) and bool(kinds & set(_QUANTITIES))


class _Table:
    def __init__(self, block: Block, is_feko: bool) -> None:
        block.check_width()
        self._path, self._block, self._is_feko = block.path, block, is_feko
        self.headings = list(map(_heading, block.headings))

    def level_db(self, at: int) -> Array:
        heading, values = self.headings[at], self._block.numbers(at, "level")
        if re.search(r"[*^]|sqrt", without_variation(heading.text).removeprefix("10*log10")):
            hint = "export the gain itself, or name what it is, as in Gain (dBi) or Gain (linear)"
            raise InputError(f"{self._path}: the column {heading.text!r} is an expression", hint)
        if heading.has(r"db\w*|log") or self._is_feko or (values < 0).any():
            return np.asarray(
                np.maximum(values, -300) * (0.5 if heading.has("db20") and heading.kind != "level" else 1)
                + DIPOLE_DB * heading.has("dbd")
            )
        if heading.kind == "level" and heading.has("e|v|s21|s12|power"):
            return power_db(values if heading.has("power") else values**2)
        if heading.kind != "level" and (heading.has("lin|linear|abs|mag") or re.search(r"\[\s*\]", heading.text)):
            return power_db(values)
        hint = "name its unit, as in Gain (dBi) or Gain (linear)"
        raise InputError(f"{self._path}: the column {heading.text!r} may be linear or in dB", hint)

    def coordinates(self, at: int) -> dict[str, Array]:
        """The angles and the frequency of a column's rows, from the columns beside it and from its heading."""
        found: dict[str, Array] = {}
        for other, heading in [*list(enumerate(self.headings))[:at:-1], *list(enumerate(self.headings))[:at]]:
            if heading.kind == "frequency":
                found["frequency"] = self._block.numbers(other, "frequency", read_heading(heading.text).unit or None)
            elif heading.kind in _AXES:
                angles = np.degrees(self._block.numbers(other, "angle", "rad" if heading.has("rad.*") else "deg"))
                steps = np.round(angles * 2) / 2  # which rounded radians miss by a little
                found[heading.kind] = steps if np.abs(angles - steps).max() < 0.005 else angles
            elif heading.has("cut|plane") and not heading.kind and (planes := _planes(self._block.texts(other))):
                found["plane"] = np.array(planes)
        for name, text in (*self._block.variation, *self.headings[at].fixed):
            if key := _named(_AXES | {"frequency": "f|freq|frequency", "plane": "plane"}, [name.lower()]):
                with located(f"{self._path}, line {self._block.line}: {name}"):
                    value = quantity(text, key) if key == "frequency" else np.degrees(quantity(text, "angle", "deg"))
                value *= 1e9 if name == "f" and value < 1e3 else 1  # CST names a far field so, in GHz
                found.setdefault(key, np.full(len(self._block.rows), value))
        return found

    def variables(self) -> list[tuple[str, str]]:
        """The table's variables other than angles and frequency, as a (name, value) pair for each value."""
        stated = [*self._block.variation, *(pair for heading in self.headings for pair in heading.fixed)]
        others = (at for at, heading in enumerate(self.headings) if not heading.kind and not heading.has(_NO_LEVEL))
        swept = [
            (self.headings[at].text, cell) for at in others for cell in set(self._block.texts(at)) if NUMBER.match(cell)
        ]
        return [(n, v) for n, v in stated if not re.fullmatch("theta|phi|plane|f|freq.*", n.lower())] + swept


def _directions(found: dict[str, Array], count: int) -> tuple[Array, Array, bool]:
    """The rows' two angles in degrees, and whether those are θ and φ (True) or azimuth and elevation (False).

    A table with only one angle is taken as a cut through +z.
    """
    if {"azimuth", "elevation"} <= set(found) and np.ptp(found["azimuth"]) and np.ptp(found["elevation"]):
        azimuth, elevation = found["azimuth"], found["elevation"]
        if (azimuth * elevation).any():
            return azimuth, elevation, False
        return azimuth + elevation, np.where(elevation, 90.0, 180.0), True
    if "theta" in found and "phi" in found:
        return found["theta"], found["phi"], True
    angles = {key: found[key] for key in _AXES if key in found}
    key = max(angles, key=lambda key: np.ptp(angles[key]))
    plane = found.get("plane", found.get("phi") if key != "phi" else None)
    return angles[key], np.full(count, 90.0 if key == "elevation" else 180.0) if plane is None else plane, True


def _chosen(headings: Sequence[_Heading], path: Path) -> tuple[str, tuple[str, ...]]:
    """The best quantity that the columns offer, and the polarisations whose powers must be added to get it.

    Polarised columns that say only dBi come last, because CST names the quantity only in the column of the total.
    """
    have = {(heading.kind, heading.polarisation) for heading in headings if heading.kind in _QUANTITIES}
    lone = [(polarisation,) for _, polarisation in sorted(have) if polarisation != "cross"]
    named = {(h.kind, h.polarisation) for h in headings if h.kind == "realized gain" or h.has("gain")} & have
    for among, wholes in ((named, _WHOLES), (have, _WHOLES[:1]), (have, _WHOLES[1:]), (have, lone)):
        for kind in _BEST_FIRST:
            for whole in (whole for whole in wholes if all((kind, part) in among for part in whole)):
                return kind, whole
    raise InputError(f"{path} has only the cross-polar level", "export the total or the co-polar gain")


def _doubt(heading: _Heading, gain_db: Array) -> str:
    """The reason why a column's levels cannot be taken as gains in dBi, or "" if they can."""
    if heading.kind == "level" or heading.has("dbm|dbv|dbuv"):
        return f"has a raw level in {heading.text!r}, not a gain in dBi"
    if re.search(r"norm|\brel", heading.text.lower()) or (not heading.has("db[id]") and abs(gain_db.max()) < 0.05):
        return f"peaks at {gain_db.max():.1f} dB in {heading.text!r}, so it looks normalised"
    if not heading.has("db[id]") and not -15 < gain_db.max() < 60:
        return f"peaks at {gain_db.max():.0f} dB, so it looks like a raw level, not a gain in dBi"
    return ""


def read_columns(text: str, path: Path) -> Samples:
    blocks = find_blocks(path, text, _is_heading, lambda cell: bool(_heading(cell).kind))
    if not blocks:
        raise InputError(
            f"{path} has no row of headings with an angle and a gain", f"name them angle_deg and gain_dbi; {MANUAL}"
        )
    is_feko = path.suffix.lower() == ".ffe" or "##file type" in text[:200].lower()
    tables = [_Table(block, is_feko) for block in blocks]
    every = [heading for table in tables for heading in table.headings]
    kind, whole = _chosen(every, path)
    parts, values = [], defaultdict[str, set[str]](set)
    for table in tables:
        columns = [[at for at, h in enumerate(table.headings) if (h.kind, h.polarisation) == (kind, p)] for p in whole]
        for together in zip(*columns, strict=False):
            gain_db = power_db(sum(10 ** (np.minimum(table.level_db(at), 300) / 10) for at in together) + np.zeros(1))
            found = table.coordinates(together[0])
            *angles, is_spherical = _directions(found, len(gain_db))
            parts.append([*angles, gain_db, found.get("frequency", np.full(len(gain_db), np.nan))])
        for name, value in table.variables():
            values[name].add(value)
    first, second, gain_db, frequency_hz = np.concatenate(parts, axis=1)
    if 0 < np.nan_to_num(frequency_hz).max() < 1e6:
        raise InputError(
            f"{path}: the frequencies reach only {np.nanmax(frequency_hz):g} Hz", "name their unit, as in Freq [GHz]"
        )
    heading, notes = next(h for h in every if (h.kind, h.polarisation) == (kind, whole[0])), []
    if len({h.kind for h in every if h.kind in _QUANTITIES and h.polarisation == whole[0]}) > 1:
        notes.append(f"{path} has several quantities; the {kind} is taken")
    elif kind == "directivity":
        notes.append(f"{path} has the directivity, which leaves out the antenna's losses; `gain` would set its peak")
    if len(whole) == 1 and whole[0] not in ("", "co"):
        notes.append(f"{path} has one polarisation only, {heading.text!r}; that is taken for the whole gain")
    if any(re.search(r"\be\W?plane", h.text, re.IGNORECASE) for h in every):
        notes.append(f'{path}: the E-plane is taken to be vertical; roll = "90 deg" would turn it')
    swept = tuple(name for name, seen in values.items() if len(seen) > 1)
    return Samples(
        first.round(6),
        second.round(6),
        gain_db,
        frequency_hz,
        is_spherical,
        _doubt(heading, gain_db),
        tuple(notes),
        swept,
    )
