"""An antenna's power gain toward any point."""

from dataclasses import dataclass, field

import numpy as np

from sim.basics import Array, Point, unit


@dataclass(frozen=True)
class GainTable:
    """A measured pattern: `gain_db` [elevation][azimuth], both in degrees from boresight and rising.

    With no elevations it has one row, and is the same all round the boresight. Past its edges the last value holds.
    `frame` has the table's own right, up and forward in the antenna's, if they differ. `notes` say how it was read.
    """

    azimuths_deg: tuple[float, ...]
    elevations_deg: tuple[float, ...]
    gain_db: tuple[tuple[float, ...], ...]
    frame: tuple[tuple[float, ...], ...] | None = None
    notes: tuple[str, ...] = field(default=(), compare=False)

    def cut_db(self, angles_deg: Array, vertical: bool) -> Array:
        """Through the boresight, to the right or upward."""
        aside, forward = np.sin(np.radians(angles_deg)), np.cos(np.radians(angles_deg))
        return np.asarray(10 * np.log10(self.at(aside * (not vertical), aside * vertical, forward)))

    def width_deg(self, vertical: bool) -> float:
        """Between the points 3 dB under the peak of that cut; NaN if it never falls so far."""
        level = self.cut_db(np.arange(-1800, 1800) / 10, vertical)
        outside = np.flatnonzero(np.roll(level, -int(level.argmax())) < level.max() - 3)
        return float(outside[0] + len(level) - 1 - outside[-1]) / 10 if len(outside) else np.nan

    def at(self, right: Array, up: Array, forward: Array) -> Array:
        """The power gain toward unit directions in the antenna's own frame; linear in dB between the points."""
        if self.frame is not None:
            right, up, forward = np.array(self.frame) @ np.array([right, up, forward])
        if not self.elevations_deg:
            off_axis = np.degrees(np.arccos(np.clip(forward, -1, 1)))
            return np.asarray(10 ** (np.interp(off_axis, self.azimuths_deg, self.gain_db[0]) / 10))
        azimuth, elevation = np.degrees(np.arctan2(right, forward)), np.degrees(np.arcsin(np.clip(up, -1, 1)))
        place = np.interp(elevation, self.elevations_deg, np.arange(len(self.elevations_deg)))
        level = np.zeros(len(forward))
        for row in range(int(place.min()), int(np.ceil(place.max())) + 1):
            level += np.maximum(1 - abs(place - row), 0) * np.interp(azimuth, self.azimuths_deg, self.gain_db[row])
        return np.asarray(10 ** (level / 10))


@dataclass(frozen=True)
class Antenna:
    """A power gain G, as a ratio. Alone it holds in every direction.

    Pointed `toward_m`, it is G·cos^q θ with q = G/2 - 1, which integrates to 4π, and 0 behind. A `table` replaces both.
    `level` multiplies the gain in every direction. It carries the loss that was measured on the way to this antenna.
    """

    gain: float = 1.0
    toward_m: Point | None = None
    table: GainTable | None = None
    level: float = field(default=1.0, repr=False)

    @property
    def peak(self) -> float:
        return self.gain if self.table is None else float(10 ** (np.max(self.table.gain_db) / 10))

    def gain_toward(self, position_m: Point, points_m: Array) -> Array:
        """The power gain (n,) toward points (n, 3), when the antenna stands at `position_m`."""
        return self.level * self._pattern(position_m, points_m)

    def _pattern(self, position_m: Point, points_m: Array) -> Array:
        if self.toward_m is None:
            return np.full(len(points_m), self.gain)
        forward, rays = unit(np.subtract(self.toward_m, position_m)), points_m - np.asarray(position_m)
        rays = rays / np.linalg.norm(rays, axis=1, keepdims=True)
        cosine = rays @ forward
        if self.table is None:
            return np.where(cosine > 0, self.gain * np.abs(cosine) ** (self.gain / 2 - 1), 0.0)
        # Right and up are as seen from behind the antenna, with z upward, or y if it points along z.
        right = unit(np.cross(forward, (0, 0, 1) if abs(forward[2]) < 1 - 1e-9 else (0, 1, 0)))
        return self.table.at(rays @ right, rays @ np.cross(right, forward), cosine)
