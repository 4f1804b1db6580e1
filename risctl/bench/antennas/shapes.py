"""Turns an antenna's sampled gains (one cut, several cuts, a sphere or a grid) into a table over all directions."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from risctl.bench.antennas.samples import Samples, power_db
from risctl.errors import InputError
from sim.antenna import GainTable
from sim.basics import Array

_AXES = {f"{sign}{name}": np.eye(3)[at] * float(f"{sign}1") for at, name in enumerate("xyz") for sign in "+-"}
_AS_GOOD_DB, _DISAGREE_DB, _FINE_DEG = 1.0, 1.5, 5.0
_OFF_BORESIGHT_DB = 25
_POLAR = np.array([[1.0, 0, 0], [0, 0, 1], [0, 1, 0]])
"""The axes of a gain table whose pole is the boresight, and whose azimuth runs from up to the right."""


def _table(azimuths: Array, elevations: Array, gain_db: Array, frame: Array | None = None) -> GainTable:
    axes = None if frame is None else tuple(map(tuple, frame.tolist()))
    return GainTable(tuple(azimuths.tolist()), tuple(elevations.tolist()), tuple(map(tuple, gain_db.tolist())), axes)


def _wrapped(angles_deg: Array) -> Array:
    return np.where(np.abs(angles_deg) > 180, (angles_deg + 180) % 360 - 180, angles_deg).round(6)


def _check_once(samples: Samples, path: Path) -> None:
    """Refuses samples that have two levels for one direction, or only one direction. A turn may end where it began."""
    pairs = np.column_stack([samples.first_deg, samples.second_deg, samples.gain_db])
    pairs = np.unique(pairs[:-1] if (pairs[0, :2] == pairs[-1, :2]).all() else pairs, axis=0)
    if len(np.unique(pairs[:, :2], axis=0)) < len(pairs):
        cause = f"sweeps {' and '.join(samples.variables)} too" if samples.variables else "has an angle twice"
        raise InputError(f"{path} {cause}", "keep one pattern for each frequency, and name each cut's Phi")
    if len(pairs) < 2 and not np.ptp(samples.first_deg):
        raise InputError(f"{path} has one direction only", "export a cut, or the whole sphere")


def _filled(first: Array, second: Array, gain_db: Array) -> tuple[Array, Array, Array]:
    """The distinct values of two angles, and the levels [second][first], NaN where there is none."""
    (across, column), (up, row) = (np.unique(angles, return_inverse=True) for angles in (first, second))
    table = np.full((len(up), len(across)), np.nan)
    table[row, column] = gain_db
    return across, up, table


def _grid(samples: Samples, path: Path) -> GainTable:
    across, up, table = _filled(_wrapped(samples.first_deg), _wrapped(samples.second_deg), samples.gain_db)
    for row, column in np.argwhere(np.isnan(table))[:1]:
        message = f"{path} has no row for azimuth {across[column]:g}°, elevation {up[row]:g}°"
        raise InputError(message, "give every azimuth at every elevation")
    return _table(across, up, table)


def _refined(angles: Array, gain_db: Array, axis: int) -> tuple[Array, Array]:
    """The angles and gains with points added by a monotone cubic, if the angles are coarse.

    Straight lines between coarse points would sharpen a beam's top.
    """
    if len(angles) < 3 or np.median(np.diff(angles)) <= _FINE_DEG:
        return angles, gain_db
    from scipy.interpolate import PchipInterpolator

    fine = np.union1d(angles, np.arange(angles[0], angles[-1], _FINE_DEG / 2).round(6))
    return fine, PchipInterpolator(angles, gain_db, axis)(fine)


def _sphere(samples: Samples, frame: Array, path: Path) -> GainTable:
    """The gain table of a pattern that was sampled over θ and φ.

    If φ covers only a part of the turn that ends at the boresight, the rest is taken to be its mirror image.
    """
    theta = _wrapped(samples.first_deg)
    phi, theta, gain_db = _filled(
        ((samples.second_deg + 180 * (theta < 0)) % 360).round(6), np.abs(theta), samples.gain_db
    )
    for row in np.flatnonzero(np.isin(theta, (0, 180))):
        gain_db[row] = np.where(np.isnan(gain_db[row]), np.nanmean(gain_db[row]), gain_db[row])
    for row, column in np.argwhere(np.isnan(gain_db))[:1]:
        raise InputError(f"{path} has no row for θ = {theta[row]:g}°, φ = {phi[column]:g}°", "give every θ at every φ")
    gaps = np.diff(phi, append=phi[0] + 360)
    start = phi[(gaps.argmax() + 1) % len(phi)]
    ahead = (np.degrees(np.arctan2(frame[2, 1], frame[2, 0])) - start) % 360
    if gaps.max() > 90 and (frame[2, 2] or not 0 < ahead < 360 - gaps.max()):
        if gaps.max() not in (180, 270):
            raise InputError(f"{path} covers only {360 - gaps.max():g}° of φ", "export the whole turn, or two cuts")
        for edge in (start, start + 90)[: 1 + (gaps.max() == 270)]:
            phi, gain_db = np.concatenate([phi, 2 * edge - phi]) % 360, np.hstack([gain_db, gain_db])
    phi, first = np.unique(np.concatenate([phi - 360, phi, phi + 360]).round(6), return_index=True)
    near = np.abs(phi) <= 180 + gaps.max()
    phi, gain_db = _refined(phi[near], np.tile(gain_db, 3)[:, first[near]], 1)
    theta, gain_db = _refined(theta, gain_db, 0)
    return _table(phi, 90 - theta[::-1], gain_db[::-1], frame.T[[1, 2, 0]])


def _half_planes(local: Array, gain_db: Array) -> dict[float, tuple[Array, Array]]:
    """Splits the cuts through the boresight into halves, each under its angle around the boresight.

    A half is a pair of arrays: the angles off the boresight in degrees, and the gains in dB.
    """
    right, up, forward = local
    off_axis = np.degrees(np.arctan2(np.hypot(right, up), forward)).round(6)
    around, on_axis = np.degrees(np.arctan2(right, up)).round(3) % 360, np.isin(off_axis, (0, 180))
    angles, counts = np.unique(around[~on_axis], return_counts=True)
    halves = {}
    for angle in angles[counts * 4 > counts.max(initial=0)] if counts.max(initial=0) > 1 or on_axis.any() else ():
        chosen = on_axis | (around == angle)
        steps, which = np.unique(off_axis[chosen], return_inverse=True)
        halves[float(angle)] = steps, np.bincount(which, gain_db[chosen]) / np.bincount(which)
    return halves


def _cuts(halves: dict[float, tuple[Array, Array]]) -> GainTable:
    """The gain table of a pattern that is known only along cuts through the boresight.

    A single cut stands for every plane, so its two halves are averaged. Several cuts are blended in dB, with weights
    that go as cos² and sin².
    """
    if len({angle % 180 for angle in halves}) == 1:
        off_axis = np.unique(np.concatenate([steps for steps, _ in halves.values()]))
        levels = np.array([np.interp(off_axis, *half, np.nan, np.nan) for half in halves.values()])
        return _table(off_axis, np.empty(0), power_db(np.nanmean(10 ** (levels / 10), axis=0))[None])
    halves = {(angle + 180) % 360: half for angle, half in halves.items()} | halves
    halves = {angle: _refined(*halves[angle], 0) for angle in sorted(halves)}
    off_axis = np.unique(np.concatenate([steps for steps, _ in halves.values()]))
    levels = np.tile([np.interp(off_axis, *half) for half in halves.values()], (3, 1))
    known = np.concatenate([np.array(list(halves)) + turn for turn in (-360, 0, 360)])
    around = np.union1d(np.arange(-180, 181, _FINE_DEG), known[np.abs(known) <= 180])
    place = np.interp(around, known, np.arange(len(known)))
    before, share = place.astype(int), np.sin(np.pi / 2 * (place % 1))[:, None] ** 2
    gain_db = levels[before] * (1 - share) + levels[before + 1] * share
    return _table(around, 90 - off_axis[::-1], gain_db.T[::-1], _POLAR)


def _boresight(rays: Array, gain_db: Array) -> tuple[str, float]:
    """The coordinate axis to take for the boresight, and the angle in degrees between it and the pattern's peak.

    It is the axis nearest to the directions of highest gain. If several are as near, +z is preferred.
    """
    good = rays[:, gain_db >= gain_db.max() - _AS_GOOD_DB]
    name = max(["+z", *_AXES], key=lambda name: round(float((_AXES[name] @ good).max()), 2))
    peaks = rays[:, gain_db >= gain_db.max() - 0.05]
    return name, float(np.degrees(np.arccos(np.clip((_AXES[name] @ peaks).max(), -1, 1))))


def gain_table(samples: Samples, boresight: str | None, path: Path) -> GainTable:
    """The gain table for a pattern file's samples. Without a `boresight`, that axis is found from the peak.

    With a boresight of ±z, the antenna's up is +y; with any other, it is +z.
    """
    _check_once(samples, path)
    if not samples.is_spherical:
        if boresight:
            raise InputError(f"{path} counts its angles from the boresight already", "remove `boresight`")
        grid = _grid(samples, path)
        if (down_db := samples.gain_db.max() - grid.cut_db(np.zeros(1), False)[0]) > _OFF_BORESIGHT_DB:
            message = f"{path} is {down_db:.0f} dB under its peak at azimuth 0°, elevation 0°, which is its boresight"
            raise InputError(message, "if its angles are spherical, head them theta and phi")
        return replace(grid, notes=samples.notes)
    theta, phi = np.radians(samples.first_deg), np.radians(samples.second_deg)
    rays = np.array([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)])
    name, off_deg = (boresight.rjust(2, "+"), 0.0) if boresight else _boresight(rays, samples.gain_db)
    forward, up = _AXES[name], _AXES["+y" if "z" in name else "+z"]
    frame, notes = np.array([np.cross(forward, up), up, forward]), list(samples.notes)
    counts = np.unique((samples.second_deg % 180).round(6), return_counts=True)[1]
    is_sphere = (counts > 4).sum() > 2 and (counts > 4).mean() > 0.5
    if not boresight and (is_sphere or name != "+z" or off_deg > 15):
        peak = f", though its peak lies {off_deg:.0f}° from that" * (off_deg > 5)
        notes.append(f'{path}: its boresight is taken to be {name}{peak}; boresight = "{name}" confirms that')
    if is_sphere:
        return replace(_sphere(samples, frame, path), notes=tuple(notes))
    local = (frame @ rays).round(12)
    if not (halves := _half_planes(local, samples.gain_db)) or min(len(steps) for steps, _ in halves.values()) < 2:
        raise InputError(f"{path} has no cut through its boresight, {name}", "export one, or set `boresight`")
    if len(ahead := samples.gain_db[local[2] == 1]) and np.ptp(ahead) > _DISAGREE_DB:
        notes.append(f"{path}: its cuts differ by {np.ptp(ahead):.1f} dB on the boresight; their mean is taken there")
    return replace(_cuts(halves), notes=tuple(notes))
