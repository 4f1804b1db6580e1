"""Reads antenna pattern files without column headings: CST's .ffs, HFSS's .ffd, and MSI Planet."""

import re
from pathlib import Path

import numpy as np

from risctl.bench.antennas.samples import Samples, power_db
from risctl.errors import InputError, located
from risctl.parsing.units import quantity, split_quantity
from sim.basics import Array

_IMPEDANCE_OHM = 376.730313
DIPOLE_DB = 2.15
_LEAST_RADIATED_W = 0.05
_AGAIN = "export it again"
Lines = list[tuple[int, str]]


def _numbers(lines: Lines, path: Path, width: int | None = None) -> Array:
    """The numbers on these lines: as a flat array, or with `width` as an array (lines, width)."""
    values: list[float] = []
    for number, line in lines:
        plain = line.replace(",", ".") if "." not in line and re.search(r"\d,\d+\S*[\s;]+[-+\d]", line) else line
        try:
            row = list(map(float, re.sub("[,;]", " ", plain).replace("−", "-").split()))
        except ValueError:
            row = [np.nan]
        if not np.isfinite(sum(row)) or width not in (None, len(row)):
            raise InputError(f"{path}, line {number} is not {width or 'a row of'} numbers", _AGAIN)
        values += row
    return np.reshape(values, (-1, width) if width else -1)


def _sections(lines: Lines, pattern: str) -> list[tuple[str, Lines]]:
    """Splits the lines at each title that matches `pattern`. Gives each title in lower case, with its lines."""
    found: list[tuple[str, Lines]] = [("", [])]
    for number, line in lines:
        if re.match(pattern, line, re.IGNORECASE):
            found.append((line.lower(), []))
        else:
            found[-1][1].append((number, line))
    return found


def _gain_db(fields_v: Array, power_w: float) -> Array:
    """The gain in dBi in each direction, from the peak values of the far field r·E: G = 4π·|r·E|² / (2η·P)."""
    return power_db(4 * np.pi * (fields_v**2).sum(1) / (2 * _IMPEDANCE_OHM * power_w))


def _cut_short(path: Path) -> InputError:
    return InputError(f"{path} is cut short, or has other data than its header announces", _AGAIN)


def _ffs(lines: Lines, path: Path) -> Samples:
    """The pattern in a CST far-field source file (.ffs).

    For each frequency, the file has a block of fields, and the radiated, accepted and stimulated power. A power that is
    not known is negative.
    """
    sections = _sections(lines, "//")
    powers = _numbers([line for title, rows in sections if "power" in title for line in rows], path)
    sizes = [_numbers(rows, path).prod() for title, rows in sections if "samples" in title]
    blocks = [_numbers(rows, path, 6) for title, rows in sections if "e_theta" in title]
    if not blocks or len(powers) != 4 * len(blocks) or sizes != [len(block) for block in blocks]:
        raise _cut_short(path)
    fed_w = [next((p for p in row[2::-1] if p > 0), 0) for row in powers.reshape(-1, 4)]
    gain_db = np.concatenate([_gain_db(block[:, 2:], fed or 1) for block, fed in zip(blocks, fed_w, strict=True)])
    phi, theta = np.concatenate(blocks)[:, :2].T
    doubt = "" if all(fed_w) else "states no power"
    return Samples(theta, phi, gain_db, np.repeat(powers[3::4], list(map(len, blocks))), doubt=doubt)


def _ffd(lines: Lines, path: Path) -> Samples:
    """The pattern in an HFSS far-field file (.ffd).

    The first two lines give the start, stop and count of θ and of φ; φ changes fastest. The fields are for 1 W. But
    HFSS drives a terminal with 1 V instead, and the file does not say so. A file that radiates far less than 1 W
    therefore gives only the pattern's shape.
    """
    sweeps = _numbers(lines[:2], path, 3)
    sections = [(title, _numbers(rows, path, 4)) for title, rows in _sections(lines[2:], "frequenc")]
    blocks = [(title, fields) for title, fields in sections if len(fields) or title.startswith("frequency")]
    counts = [title.split()[-1] for title, _ in sections if title.startswith("frequencies")]
    if not blocks or any(len(f) != sweeps[:, 2].prod() for _, f in blocks) or counts not in ([], [str(len(blocks))]):
        raise _cut_short(path)
    theta, phi = np.meshgrid(*(np.linspace(start, stop, int(count)) for start, stop, count in sweeps), indexing="ij")
    frequencies = [quantity(title.removeprefix("frequency"), "frequency") if title else np.nan for title, _ in blocks]
    gain_db = _gain_db(np.concatenate([fields for _, fields in blocks]), 1)
    angles = (np.tile(angle.ravel(), len(blocks)) for angle in (theta, phi))
    doubt = ""
    if np.ptp(theta) >= 90 and np.ptp(phi) >= 180:
        radiated_w = np.average(
            10 ** (gain_db.reshape(len(blocks), -1) / 10), 1, np.abs(np.sin(np.radians(theta))).ravel()
        )
        if radiated_w.max() < _LEAST_RADIATED_W:
            doubt = f"radiates only {radiated_w.max():.2g} W, as when a terminal is driven with 1 V"
    return Samples(next(angles), next(angles), gain_db, np.repeat(frequencies, theta.size), doubt=doubt)


def _msi(lines: Lines, path: Path) -> Samples:
    """The pattern in an MSI Planet file, which has a horizontal and a vertical cut of the loss from the peak.

    The two cuts' losses are added. The file's angles grow clockwise as seen from above, and downward.
    """
    sections, losses = _sections(lines, "[a-z]"), []
    keys = {title.split()[0].rstrip(":"): (title.split(maxsplit=1)[1:] or [""])[0] for title, _ in sections if title}
    azimuths, elevations = np.meshgrid(np.arange(-180.0, 181), np.arange(-90.0, 91))
    for name, wanted in (("horizontal", azimuths), ("vertical", -elevations)):
        cut = _numbers([line for title, rows in sections if title.startswith(name) for line in rows], path, 2)
        if len(cut) < 2 or keys[name] not in ("", str(len(cut))):
            raise _cut_short(path)
        sign = -1 if cut[:, 1].mean() < 0 else 1  # some makers write gains in place of losses
        losses.append((np.interp(wanted, cut[:, 0], sign * cut[:, 1], period=360), (sign * cut[:, 1]).max()))
    (across, deepest), (upward, lowest) = losses
    words = re.sub(r"[()\[\]]", " ", f"{keys.get('gain') or 0} {keys.get('gain_unit', '')}").split()
    with located(f"{path}: GAIN"):
        peak, unit = split_quantity(" ".join(sorted(words, key=lambda word: word.startswith("db"))))
        if unit not in ("", "dbd", "dbi"):
            raise InputError(f"{unit!r} is not dBd or dBi", "name the unit that is meant")
    on_boresight = min(across[90, 180], upward[90, 180])  # both cuts pass through it, so its loss counts once
    loss_db = np.clip(across + upward - on_boresight, min(across.min(), upward.min()), max(deepest, lowest))
    stated = re.fullmatch(r"(\d[\d.]*)(?: *- *(\d[\d.]*))? *([mg]hz|)", keys.get("frequency", ""))
    ends = [quantity(end + stated[3], "frequency", "MHz") for end in stated.groups()[:2] if end] if stated else [np.nan]
    frequency_hz = float(np.mean(ends))
    gain_db, doubt = peak + DIPOLE_DB * (unit != "dbi") - loss_db.ravel(), "" if keys.get("gain") else "states no GAIN"
    return Samples(azimuths.ravel(), elevations.ravel(), gain_db, np.full(gain_db.size, frequency_hz), False, doubt)


def read_format(text: str, path: Path) -> Samples | None:
    """The pattern in an .ffs, .ffd or MSI Planet file, or None if the text is in none of these formats."""
    lines = [(number, line.strip()) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    lines = [(number, line) for number, line in lines if not line.startswith(("#", "!"))]
    if path.suffix.lower() == ".ffs" or "cst farfield source" in text[:200].lower():
        return _ffs(lines, path)
    if path.suffix.lower() == ".ffd":
        return _ffd(lines, path)
    if path.suffix.lower() in (".msi", ".pln") or re.search(r"^\s*HORIZONTAL\s+\d+\s*$", text, re.MULTILINE | re.I):
        return _msi(lines, path)
    return None
