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
from risctl.display import some
from risctl.errors import LOG, InputError, check_choice
from risctl.files.patterns import Patterns, default_array, hex_digits, parse_registers, pattern_columns
from risctl.files.readings import Reading
from risctl.parsing.tables import Sheet, heading_key, read_sheet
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
    "chain": "chain",
    "mock": "mock",
}
_BOOKKEEPING = (
    r"time\w*|date\w*|t(_m?s)?|entry|label|repeat|n|no|nr|index|step|\w*predicted\w*|mean_db|scatter_db|measured_\w+"
)
"""The headings of columns, such as a time or a counter, whose values change but say nothing of the radio link."""
_NO_NUMBER = 9.9e37
"""SCPI instruments answer 9.91E+37 for NaN, and ±9.9E+37 for infinity."""
_AMPLIFIED = "take off the gain of the receiver's amplifier"
_NAMING = "name the columns in their order, as in --columns angle,id,hz,dbm, with - for one to skip"


@dataclass(frozen=True, eq=False)
class Series:
    """The readings of one logbook run or one table, which messages call by its `name`.

    `frequencies_hz` has each reading's frequencies. `power_w` is the power that was sent for the readings of power.
    """

    name: str
    readings: Sequence[Reading]
    frequencies_hz: Sequence[Array]
    power_w: float
    mock: bool = False


@dataclass(frozen=True, eq=False)
class Row:
    """One row of a readings table. `s21` is complex, or only a magnitude; it is None if the row has no level."""

    line: int
    user: str
    chain: int | None
    pattern: dict[str, bytes]
    angle_deg: float | None
    place_m: Point | None
    frequency_hz: float
    s21: complex | float | None

    @property
    def state(self) -> tuple[object, ...]:
        return self.user, self.chain, self.pattern, self.angle_deg, self.place_m, isinstance(self.s21, complex)


@dataclass(frozen=True, eq=False)
class Log:
    """The rows of a readings table. `notes` tell the user which rows and columns were left out."""

    path: Path
    rows: Sequence[Row]
    mock: bool
    notes: Sequence[str]

    def series(self, power_w: float) -> Series:
        """The table's rows as readings.

        Consecutive rows of one state at different frequencies become one trace, if they have phases.
        """
        sweeps: list[dict[float, Row]] = []
        for _, rows in itertools.groupby((row for row in self.rows if row.s21 is not None), lambda row: row.state):
            sweeps.append({})
            for row in rows:
                if sweeps[-1] and (row.frequency_hz in sweeps[-1] or not isinstance(row.s21, complex)):
                    sweeps.append({})
                sweeps[-1][row.frequency_hz] = row
        readings = []
        for sweep in sweeps:
            first, values = next(iter(sweep.values())), np.array([sweep[hz].s21 for hz in sorted(sweep)])
            values = values if np.iscomplexobj(values) else power_w * values**2
            where = (first.angle_deg, first.place_m, None, {"line": first.line}, first.chain)
            readings.append(Reading(first.user, 0, first.pattern, values, *where))
        return Series(self.path.name, readings, [np.array(sorted(sweep)) for sweep in sweeps], power_w, self.mock)


def _is_missing(text: str) -> bool:
    if found := re.fullmatch(r"[-+]?(9[.,]9\d*[eE]\+?0?37)( ?\w+)?", text):
        return float(found[1].replace(",", ".")) >= _NO_NUMBER
    return text.lower() in ("nan", "n/a", "#n/a")


def _has_level(cells: Sequence[str]) -> bool:
    return any(re.fullmatch(f"{_COLUMNS['power']}|{_COLUMNS['magnitude']}", heading_key(cell)) for cell in cells)


def _sheet(path: Path, names: Sequence[str] | None) -> Sheet:
    """The readings table in a file. `names` replace the file's headings."""
    if names is not None and not _has_level(names):
        raise InputError("none of the named columns is a level", "call one dbm, or magnitude_db")
    sheet = read_sheet(path, _has_level, names or ())
    if sheet is None:
        raise InputError(f"{path} has no heading such as power_dbm or magnitude_db", _NAMING)
    if not sheet.rows:
        raise InputError(f"{path} holds no readings", "add a row for each, with its pattern and its level")
    return sheet


def _steadied(values: Sequence[float | None], jitter: float) -> list[float | None]:
    """The values, with each group that lies within `jitter` replaced by the first value of that group.

    This takes out the scatter of a peak marker's frequency or a positioner's coordinates.
    """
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


class _Reader:
    def __init__(self, bench: Bench, path: Path, names: Sequence[str] | None) -> None:
        self._bench, self._path = bench, path
        self._sheet = sheet = _sheet(path, names)
        own = {"turntable": "turntable_deg"} if "turntable_deg" in sheet.keys else {}
        self._found = {kind: at for kind, text in (_COLUMNS | own).items() if (at := sheet.find(text)) is not None}
        self._keys = {kind: sheet.keys[at] for kind, at in self._found.items()}
        self._places = [f"{path}, line {line}" for line, _ in self._sheet.rows]

    def _texts(self, kind: str) -> list[str]:
        texts = self._sheet.texts(self._found[kind]) if kind in self._found else [""] * len(self._places)
        return ["" if kind != "user" and _is_missing(text) else text for text in texts]

    def _numbers(self, kind: str, quantity: str, bare: str) -> list[float | None]:
        """The column of this `kind` as numbers in SI units, with None for an empty cell.

        A number without a unit is in the unit that the heading names, or else in the unit `bare`.
        """
        if kind not in self._found:
            return [None] * len(self._places)
        stated = re.search(r"(?:^|_)(dbm|dbw|[munp]?w|[kmg]?hz|rad(?:ians?)?|[cm]m)$", self._keys[kind])
        spelt = {"dbm": "dBm", "dbw": "dBW", "mhz": "MHz"} | {f"{p}w": f"{p}W" for p in ("", *"munp")}
        unit = spelt.get(stated[1], stated[1]) if stated else bare
        missing = {"", *filter(_is_missing, set(self._sheet.texts(self._found[kind])))}
        values = self._sheet.numbers(self._found[kind], quantity, unit, missing).tolist()
        return [None if math.isnan(value) else value for value in values]

    def patterns(self, book: Patterns | None, surface: str | None) -> list[dict[str, bytes]]:
        bench, sheet = self._bench, self._sheet
        columns = pattern_columns(bench, sheet.headings, surface)
        if book is not None and ("id" in self._found or columns):
            at = self._found["id"] if "id" in self._found else min(columns.values())
            known = dict(zip((str(label).strip() for label in book.labels), book.registers(), strict=True))
            ids = sheet.texts(at)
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
            texts = sheet.texts(at)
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
        """The receiver's position in each row, from columns of x, y and z or of its azimuth; None if a cell is empty.

        Without such columns, or if the azimuth never changes, it is the user's position in the bench file.
        """
        scene = self._bench.scene
        stated = [scene.users[self._bench.users.index(user)].position_m for user in users]
        if len(set(self._numbers("feed", "angle", "deg"))) > 1:
            hint = "a bench has one place of the base station: fit each angle's rows with its own bench"
            raise InputError(f"{self._path}: the column {self._keys['feed']} changes", hint)
        if self._found.keys() & set("xyz"):
            columns = [
                self._numbers(axis, "length", "m") if axis in self._found else [place[at] for place in stated]
                for at, axis in enumerate("xyz")
            ]
            given = zip(*(_steadied(column, scene.band.wavelength_m / 100) for column in columns), strict=True)
            return [None if x is None or y is None or z is None else (x, y, z) for x, y, z in given]
        if len(set(azimuths := self._numbers("azimuth", "angle", "deg"))) == 1:
            return list(stated)
        LOG.info("%s: %s is taken as the receiver's azimuth, at its stated distance", self._path, self._keys["azimuth"])
        ris, places = scene.surfaces[self._bench.mounts[surface].surface_index], list[Point | None]()
        for at, azimuth in zip(stated, azimuths, strict=True):
            ahead = np.subtract(at, ris.position_m)
            up, facing = ris.axes[1] * (ahead @ ris.axes[1]), unit(ris.normal) * np.sign(ris.height_of(at))
            level = ris.axes[0] * math.sin(azimuth or 0) + facing * math.cos(azimuth or 0)
            x, y, z = (ris.position_m + up + np.linalg.norm(ahead - up) * level).tolist()
            places.append(None if azimuth is None else (x, y, z))
        return places

    def _phases(self) -> list[float | None]:
        phases = self._numbers("phase", "angle", "deg")
        given = [text for text in self._texts("phase") if text]
        is_bare = given and not re.search("deg|rad|°", self._keys["phase"] + given[0])
        if is_bare and 0 < max(abs(math.degrees(phase or 0)) for phase in phases) <= 2 * math.pi + 0.01:
            hint = "name its unit, as in phase_deg or phase_rad"
            raise InputError(f"{self._path}: the column {self._keys['phase']} may be in degrees or in radians", hint)
        return phases

    def _sizes(self) -> list[float | None]:
        """Each row's linear magnitude of S, from its magnitude or else from its received power.

        In a table with both in one row, the power is taken to be the source's, and is not used.
        """
        powers, levels = self._numbers("power", "power", "dBm"), self._numbers("magnitude", "level", "dB")
        column, power_w = self._keys.get("magnitude", "db"), self._bench.scene.power_w
        if "_lin" in column:
            sizes = [None if level is None else abs(level) for level in levels]
        elif "db" not in column and all(0 <= (level or 0) <= 1 for level in levels):
            hint = "name its unit, as in magnitude_db or magnitude_linear"
            raise InputError(f"{self._path}: the column {column} may be linear or in dB", hint)
        else:
            sizes = [None if level is None else 10 ** (min(level, 300) / 20) for level in levels]
        for where, size in zip(self._places, sizes, strict=True):
            if size is not None and size > 1:
                message = f"{where}: {column} is {20 * math.log10(size):+.3g} dB, so more arrived than was sent"
                raise InputError(message, f"write a loss as negative dB, or {_AMPLIFIED}")
        if any(size is not None and power is not None for size, power in zip(sizes, powers, strict=True)):
            return sizes
        self._check_powers(powers)
        return [
            size if power is None else math.sqrt(power / power_w) for size, power in zip(sizes, powers, strict=True)
        ]

    def _check_powers(self, powers_w: Sequence[float | None]) -> None:
        """Refuses received powers that cannot be in the unit in which they were read."""
        given, sent_w = [power for power in powers_w if power is not None], self._bench.scene.power_w
        key = self._keys.get("power", "")
        # No set of readings lies between 0 and 1 dBm, but any set in watts or milliwatts looks so.
        if given and 1e-3 <= min(given) <= max(given) <= 10**0.1 * 1e-3 and not re.search(r"_[munp]?w$", key):
            message = f"{self._path}: as dBm, all of the column {key} lies between 0 and 1, so it looks linear"
            raise InputError(message, "name its unit, as in power_w or power_mw")
        for where, power in zip(self._places, powers_w, strict=True):
            if power is not None and power < 0:
                raise InputError(f"{where}: {key} is negative, which no power in watts is", "head it power_dbm")
            if power is not None and power > sent_w and not key.endswith("dbfs"):
                read, sent = (f"{10 * math.log10(watts * 1e3):+.3g} dBm" for watts in (power, sent_w))
                hint = f"check the column's unit and link.power, or {_AMPLIFIED}; head an SDR's own scale power_dbfs"
                raise InputError(f"{where}: {key} is {read}, more than the {sent} that the bench sends", hint)

    def _users(self, user: str | None) -> list[str]:
        bench = self._bench
        if len(bench.users) > 1 and not (user or bench.instrument.user or all(self._texts("user"))):
            hint = f"pass --user: {', '.join(bench.users)}"
            raise InputError(f"{self._path} does not say whose readings it has", hint)
        users = [text or user or bench.instrument_user for text in self._texts("user")]
        for name in set(users):
            check_choice(f"user in {self._path}", name, bench.users)
        return users

    def _chains(self) -> list[int | None]:
        chains, count = self._numbers("chain", "number", ""), self._bench.scene.bs.rf_chains
        for where, chain in zip(self._places, chains, strict=True):
            if chain is not None and chain not in range(count):
                raise InputError(f"{where}: there is no chain {chain:g}", f"the chains are 0 to {count - 1}")
        return [None if chain is None else int(chain) for chain in chains]

    def _frequencies_hz(self) -> list[float]:
        band = self._bench.scene.band
        steadied = _steadied(self._numbers("frequency", "frequency", "Hz"), band.center_hz / 1e6)
        at_hz = [hz or self._bench.tone_hz for hz in steadied]
        for where, hz in zip(self._places, at_hz, strict=True):
            if abs(hz - band.center_hz) > max(band.bandwidth_hz, 0.02 * band.center_hz):
                hint = "name the unit in the heading, as in freq_ghz, or use a bench for that frequency"
                raise InputError(f"{where}: {hz:g} Hz is outside the bench's band at {band.center_hz:g} Hz", hint)
        return at_hz

    def _passed_over(self, surface: str | None) -> list[str]:
        """The headings of columns that are not understood, although they change and so may matter."""
        patterns, sheet = pattern_columns(self._bench, self._sheet.headings, surface).values(), self._sheet
        # The direction of a codebook's beam stands beside its entry, and is part of its pattern.
        known = f"{_BOOKKEEPING}|azimuth_deg|elevation_deg" if "entry" in sheet.keys else _BOOKKEEPING
        return [
            heading
            for at, (heading, column) in enumerate(zip(sheet.headings, sheet.keys, strict=True))
            if at not in patterns and at not in self._found.values() and not re.fullmatch(f"({known})?", column)
            if len(set(sheet.texts(at))) > 1
        ]

    def log(self, book: Patterns | None, surface: str | None, user: str | None) -> Log:
        patterns, users = self.patterns(book, surface), self._users(user)
        angles = [angle and round(math.degrees(angle), 9) for angle in self._numbers("turntable", "angle", "deg")]
        if len(set(angles)) == 1 and self._keys.get("turntable") != "turntable_deg":
            angles = [None] * len(angles)
        places = self._places_of(users, default_array(self._bench, surface))
        for name, place_m in set(zip(users, places, strict=True)) if self._found.keys() & {*"xyz", "azimuth"} else ():
            if place_m is not None:
                self._bench.with_user_at(name, place_m)  # refuses a place at which no receiver can stand
        values = [
            size if size is None or phase is None else cmath.rect(size, phase)
            for size, phase in zip(self._sizes(), self._phases(), strict=True)
        ]
        lines = [line for line, _ in self._sheet.rows]
        rows = list(map(Row, lines, users, self._chains(), patterns, angles, places, self._frequencies_hz(), values))
        notes = []
        if empty := [row.line for row in rows if row.s21 is None]:
            notes.append(f"Left out for want of a level, in {self._path.name}: line {some(empty, 30)}.")
        if passed_over := self._passed_over(surface):
            notes.append(
                f"In {self._path.name}, these columns change but were passed over: {some(passed_over, 9)}. "
                "If they moved the receiver, give its place as x_m, y_m and z_m."
            )
        mock = any(text.lower() in ("1", "true", "yes") for text in self._texts("mock"))
        return Log(self._path, rows, mock, notes)


def load_log(
    path: Path,
    bench: Bench,
    columns: Sequence[str] | None,
    book: Patterns | None,
    surface: str | None,
    user: str | None,
) -> Log:
    """Reads a table of readings for this bench.

    `columns` name the table's columns, in place of its header. With a `book` of patterns, the table names each pattern
    by its label in that book.
    """
    return _Reader(bench, path, columns).log(book, surface, user)
