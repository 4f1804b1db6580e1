"""Tables of readings, as labs type them and as risctl writes them (docs/calibration.md)."""

import cmath
import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from risctl.bench.model import Bench
from risctl.errors import LOG, InputError, check_choice
from risctl.files.patterns import Patterns, default_array, hex_digits, parse_registers, pattern_columns
from risctl.files.readings import Reading
from risctl.parsing.tables import Sheet, check_width, has_decimal_commas, heading_key, read_rows, take_units
from sim.basics import Array, Point, unit

_COLUMNS = {
    "id": r"(pattern_?)(id|n[or]|num\w*|index|name)|id",
    "power": r"((rx|received|measured|mean)_)?(power|pwr|level|rssi|rsrp|p|prx)(_(db[mw]?|dbfs|[munp]?w))?|dbm|dbfs",
    "magnitude": r"(magnitude|mag|s21|s)(_mag(nitude)?)?(_db|_lin(ear)?)?|db",
    "phase": r"(s21_)?phase(_\w+)?",
    "frequency": r"(freq\w*?|f)(_[kmg]?hz)?|[kmg]?hz",
    "turntable": r"(turntable|angle|rotation)(_(deg|rad)[a-z]*)?",
    "azimuth": r"(rx|receiver)_?(angle|az\w*?)(_deg\w*)?",
    "feed": r"(tx|transmitter)_?(angle|az\w*?)(_deg\w*)?",
    **{name: f"{name}(_[cm]?m)?" for name in "xyz"},
    "user": "user",
    "mock": "mock",
}
_GLITCH = 100
_NAMING = "name the columns in their order, as in --columns angle,id,hz,dbm, with - for one to skip"


@dataclass(frozen=True, eq=False)
class Series:
    """The readings of one run or table. Those of power were taken with `power_w` sent."""

    readings: Sequence[Reading]
    frequencies_hz: Array
    power_w: float
    mock: bool = False


def _has_level(cells: Sequence[str]) -> bool:
    return any(re.fullmatch(f"{_COLUMNS['power']}|{_COLUMNS['magnitude']}", heading_key(cell)) for cell in cells)


def _sheet(path: Path, names: Sequence[str] | None) -> tuple[Sheet, list[str]]:
    """The table, and its headings as they were typed."""
    found, delimiter = read_rows(path)
    rows = list(found)
    header = next((at for at, (_, cells) in enumerate(rows[:100]) if _has_level(cells)), None)
    if names is None and header is None:
        raise InputError(f"{path} has no heading such as power_dbm or magnitude_db", _NAMING)
    if names is not None and not _has_level(names):
        raise InputError("none of the named columns is a level", "call one dbm, or magnitude_db")
    typed = [] if header is None else rows[header][1]
    body = [row for row in rows[0 if header is None else header + 1 :] if row[1] != typed]
    headings = take_units(typed if names is None else names, body)
    if not body:
        raise InputError(f"{path} holds no readings", "add a row for each, with its pattern and its level")
    check_width(path, body, len(headings))
    return Sheet(path, [heading_key(name) for name in headings], body, has_decimal_commas(body, delimiter)), headings


def _steadied(values: Sequence[float | None], jitter: float) -> list[float | None]:
    """Values that differ by no more than `jitter`, as a peak marker's or a positioner's do, become their first."""
    known = [value for value in dict.fromkeys(values) if value is not None]
    lowest: dict[float, float] = {}
    start = -math.inf
    for value in sorted(known):
        if value - start > jitter:
            start = value
        lowest[value] = start
    first: dict[float, float] = {}
    same = {value: first.setdefault(lowest[value], value) for value in known}
    return [None if value is None else same[value] for value in values]


class _Log:
    def __init__(self, bench: Bench, path: Path, names: Sequence[str] | None) -> None:
        self._bench, self._path = bench, path
        self._sheet, self._headings = _sheet(path, names)
        own = {"turntable": "turntable_deg"} if "turntable_deg" in self._sheet.columns else {}
        self._found = {kind: column for kind, text in (_COLUMNS | own).items() if (column := self._sheet.find(text))}
        self._places = [f"{path}, line {line}" for line, _ in self._sheet.rows]

    def _texts(self, kind: str) -> list[str]:
        texts = self._sheet.texts(self._found[kind]) if kind in self._found else [""] * len(self._places)
        return ["" if kind != "user" and text.lower() in ("nan", "n/a", "#n/a") else text for text in texts]

    def _numbers(self, kind: str, quantity: str, bare: str) -> list[float | None]:
        """In the unit of the heading, or else in `bare`. An empty cell gives None."""
        if kind not in self._found:
            return [None] * len(self._places)
        stated = re.search(r"(?:^|_)(dbm|dbw|[munp]?w|[kmg]?hz|rad(?:ians?)?|[cm]m)$", column := self._found[kind])
        spelt = {"dbm": "dBm", "dbw": "dBW", "mhz": "MHz"} | {f"{p}w": f"{p}W" for p in ("", *"munp")}
        filled = [row for row, text in zip(self._sheet.rows, self._texts(kind), strict=True) if text]
        sheet = Sheet(self._path, self._sheet.columns, filled, self._sheet.decimal_comma)
        values = iter(sheet.numbers(column, quantity, spelt.get(stated[1], stated[1]) if stated else bare))
        return [next(values) if text else None for text in self._texts(kind)]

    def patterns(self, book: Patterns | None, surface: str | None) -> list[dict[str, bytes]]:
        bench, sheet = self._bench, self._sheet
        columns = pattern_columns(bench, self._headings, surface)
        if book is not None and ("id" in self._found or columns):
            at = sheet.columns.index(self._found["id"]) if "id" in self._found else min(columns.values())
            known = dict(zip((str(label).strip() for label in book.labels), book.registers(), strict=True))
            ids = ["".join(cells[at : at + 1]) for _, cells in sheet.rows]
            for where, text in (pair for pair in zip(self._places, ids, strict=True) if pair[1] not in known):
                raise InputError(f"{where}: {book.path or 'the list'} has no pattern {text!r}", "check --patterns")
            return [known[text] for text in ids]
        if not columns:
            name, cells = default_array(bench, surface), sheet.rows[0][1]
            fitting = [
                at for at, cell in enumerate(cells) if len(hex_digits(cell)) == 2 * bench.mounts[name].layout.size
            ]
            if len(fitting) != 1:
                hint = "head it `pattern`; if the table has only IDs, head those `id`, and pass --patterns FILE"
                raise InputError(f"{self._path} has no column of patterns", hint)
            columns = {name: fitting[0]}
        found: list[dict[str, bytes]] = [{} for _ in sheet.rows]
        for name, at in columns.items():
            texts = ["".join(cells[at : at + 1]) for _, cells in sheet.rows]
            first = {
                text: where
                for text, where in zip(texts[::-1], self._places[::-1], strict=True)
                if text or len(columns) == 1
            }
            first = dict(reversed(first.items()))
            parsed = (
                parse_registers(bench, name, ((where, text) for text, where in first.items())) if first else np.empty(0)
            )
            registers = {text: row.tobytes() for text, row in zip(first, parsed, strict=True)}
            for pattern, text in zip(found, texts, strict=True):
                pattern |= {name: registers[text]} if text else {}
        return found

    def _places_of(self, users: Sequence[str], surface: str) -> list[Point | None]:
        """An angle of the receiver that never changes says nothing that the bench does not."""
        scene = self._bench.scene
        stated = [scene.users[self._bench.users.index(user)].position_m for user in users]
        if len(set(self._numbers("feed", "angle", "deg"))) > 1:
            hint = "a bench has one place of the base station: fit each angle's rows with its own bench"
            raise InputError(f"{self._path}: the column {self._found['feed']} changes", hint)
        if self._found.keys() & set("xyz"):
            columns = [
                self._numbers(axis, "length", "m") if axis in self._found else [place[at] for place in stated]
                for at, axis in enumerate("xyz")
            ]
            given = zip(*(_steadied(column, scene.band.wavelength_m / 100) for column in columns), strict=True)
            return [None if x is None or y is None or z is None else (x, y, z) for x, y, z in given]
        if len(set(azimuths := self._numbers("azimuth", "angle", "deg"))) == 1:
            return list(stated)
        LOG.info(
            "%s: %s is taken as the receiver's azimuth, at its stated distance", self._path, self._found["azimuth"]
        )
        ris, places = scene.surfaces[self._bench.mounts[surface].surface_index], list[Point | None]()
        for at, azimuth in zip(stated, azimuths, strict=True):
            ahead = np.subtract(at, ris.position_m)
            up, facing = ris.axes[1] * (ahead @ ris.axes[1]), unit(ris.normal) * np.sign(ris.height_of(at))
            level = ris.axes[0] * math.sin(azimuth or 0) + facing * math.cos(azimuth or 0)
            x, y, z = (ris.position_m + up + np.linalg.norm(ahead - up) * level).tolist()
            places.append(None if azimuth is None else (x, y, z))
        return places

    def _values(self) -> list[complex | float | None]:
        """Complex S where there is a phase, and else watts."""
        powers = self._numbers("power", "power", "dBm")
        sizes, phases = self._numbers("magnitude", "level", "dB"), self._numbers("phase", "angle", "deg")
        if "_lin" in self._found.get("magnitude", ""):
            sizes = [size if size is None else 20 * math.log10(max(abs(size), 1e-30)) for size in sizes]
        elif (
            sizes
            and "db" not in (column := self._found.get("magnitude", "db"))
            and all(0 <= (s or 0) <= 1 for s in sizes)
        ):
            hint = "name its unit, as in magnitude_db or magnitude_linear"
            raise InputError(f"{self._path}: the column {column} may be linear or in dB", hint)
        values: list[complex | float | None] = []
        for power, size, phase in zip(powers, sizes, phases, strict=True):
            if power is None and size is not None:
                power = 10 ** (min(size, 300) / 10) * self._bench.scene.power_w
            has_phase = power is not None and phase is not None
            values.append(
                cmath.rect(math.sqrt(max(power or 0, 0) / self._bench.scene.power_w), phase or 0)
                if has_phase
                else power
            )
        return values

    def _warn_of_glitch(self, values: Sequence[complex | float | None]) -> None:
        powers = np.array([abs(value) ** 2 if isinstance(value, complex) else value or 0 for value in values])
        if len(powers) > 2 and powers.max() > _GLITCH * np.sort(powers)[-2] > 0:
            where = self._places[powers.argmax()]
            LOG.warning("%s reads over 20 dB more than any other row; if that is a glitch, remove it", where)

    def series(self, book: Patterns | None, surface: str | None, user: str | None) -> list[Series]:
        bench, band, patterns = self._bench, self._bench.scene.band, self.patterns(book, surface)
        if len(bench.users) > 1 and not (user or bench.instrument.user or all(self._texts("user"))):
            raise InputError(
                f"{self._path} does not say whose readings it has", f"pass --user: {', '.join(bench.users)}"
            )
        users = [text or user or bench.instrument_user for text in self._texts("user")]
        for name in set(users):
            check_choice(f"user in {self._path}", name, bench.users)
        angles = [angle and round(math.degrees(angle), 9) for angle in self._numbers("turntable", "angle", "deg")]
        if len(set(angles)) == 1 and self._found.get("turntable") != "turntable_deg":
            angles = [None] * len(angles)
        at_hz = [
            hz or bench.tone_hz for hz in _steadied(self._numbers("frequency", "frequency", "Hz"), band.center_hz / 1e6)
        ]
        for where, hz in zip(self._places, at_hz, strict=True):
            if abs(hz - band.center_hz) > max(band.bandwidth_hz, 0.02 * band.center_hz):
                hint = "name the unit in the heading, as in freq_ghz, or use a bench for that frequency"
                raise InputError(f"{where}: {hz:g} Hz is outside the bench's band at {band.center_hz:g} Hz", hint)
        states = list(zip(users, patterns, angles, self._places_of(users, default_array(bench, surface)), strict=True))
        values = self._values()
        rows = [row for row in zip(states, at_hz, values, strict=True) if row[2] is not None]
        if len(rows) < len(states):
            LOG.warning("%s: %d rows have no level, and are left out", self._path, len(states) - len(rows))
        self._warn_of_glitch(values)
        by_band: dict[tuple[float, ...], list[Reading]] = {}
        for (name, pattern, angle, place), group in itertools.groupby(rows, lambda row: row[0]):
            sweeps: list[dict[float, complex | float | None]] = [{}]
            for _, hz, value in group:  # a trace has a row for each frequency
                if sweeps[-1] and (hz in sweeps[-1] or not isinstance(value, complex)):
                    sweeps.append({})
                sweeps[-1][hz] = value
            for sweep in sweeps:
                trace = np.array([sweep[hz] for hz in sorted(sweep)])
                by_band.setdefault(tuple(sorted(sweep)), []).append(Reading(name, 0, pattern, trace, angle, place))
        mock = any(text.lower() in ("1", "true", "yes") for text in self._texts("mock"))
        return [Series(readings, np.array(hz), bench.scene.power_w, mock) for hz, readings in by_band.items()]


def load_log(
    path: Path,
    bench: Bench,
    columns: Sequence[str] | None,
    book: Patterns | None,
    surface: str | None,
    user: str | None,
) -> list[Series]:
    """`columns` stand for the header. With a `book`, the table names its patterns by their labels."""
    return _Log(bench, path, columns).series(book, surface, user)
