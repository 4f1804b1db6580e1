"""The radio scene: band, base station, surfaces and users, and where their elements sit."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np

from sim.antenna import Antenna
from sim.basics import Array, C, Point, Side, unit
from sim.dense import ChannelArrays


@dataclass(frozen=True)
class Grid:
    """Elements in rows and columns, in equal blocks that share one delay line each.

    Both are numbered row by row. The base station is a grid too: a row for each chain.
    """

    shape: tuple[int, int]
    groups: tuple[int, int]
    sides: int
    has_delays: bool
    combined: bool = False

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def part_count(self) -> int:
        """A surface is learnt side by side, and a base station chain by chain. Each of those is a part."""
        return self.sides if self.sides == 2 else self.shape[0]

    @property
    def group_count(self) -> int:
        return self.groups[0] * self.groups[1]

    @property
    def group_size(self) -> int:
        return self.size // self.group_count

    @cached_property
    def group_of(self) -> Array:
        """The group of each element, (N,)."""
        row, col = (np.arange(n) // (n // g) for n, g in zip(self.shape, self.groups, strict=True))
        return np.asarray(row[:, None] * self.groups[1] + col).ravel()

    def in_blocks(self, groups: tuple[int, int]) -> "Grid":
        """The same elements in other blocks, such as its columns."""
        return replace(self, groups=groups)

    def spread(self, values: Array) -> Array:
        """(..., S) to (..., N): each element gets its group's value."""
        return values.take(self.group_of, axis=-1)

    def gather(self, values: Array) -> Array:
        """(..., N) to (..., S): the sum over each group."""
        (rows, cols), (down, across), lead = self.shape, self.groups, values.shape[:-1]
        blocks = values.reshape(*lead, down, rows // down, across, cols // across)
        return np.asarray(blocks.sum(-3).sum(-1)).reshape(*lead, -1)

    def mean(self, values: Array) -> Array:
        """(..., N) to (..., N): each value replaced by its group's mean."""
        return self.spread(self.gather(values) / self.group_size)


@dataclass(frozen=True)
class Band:
    """The subcarriers are the midpoints of equal parts of the band."""

    center_hz: float
    bandwidth_hz: float
    subcarriers: int

    @property
    def frequencies_hz(self) -> Array:
        steps = np.arange(self.subcarriers) - (self.subcarriers - 1) / 2
        return self.center_hz + self.bandwidth_hz / self.subcarriers * steps

    def spanned(self, points: int) -> Array:
        """Evenly spaced frequencies from the first subcarrier to the last; one, if those are the same."""
        return np.unique(np.linspace(self.frequencies_hz[0], self.frequencies_hz[-1], points))

    @property
    def wavelength_m(self) -> float:
        return C / self.center_hz


@dataclass(frozen=True)
class BaseStation:
    """A line of antennas, `spacing_m` apart along `axis`. Every RF chain feeds them all, through its own phases."""

    position_m: Point
    spacing_m: float
    axis: Point = (1.0, 0.0, 0.0)
    antennas: int = 1
    rf_chains: int = 1
    delays_per_chain: int | None = None
    max_delay_s: float = np.inf
    name: str = "bs"
    antenna: Antenna = Antenna()

    @cached_property
    def grid(self) -> Grid:
        groups = (self.rf_chains, self.delays_per_chain or 1)
        return Grid((self.rf_chains, self.antennas), groups, 1, self.delays_per_chain is not None)

    @cached_property
    def offsets_m(self) -> Array:
        """Antenna positions from the centre, (Nt, 3)."""
        return np.outer((np.arange(self.antennas) - (self.antennas - 1) / 2) * self.spacing_m, unit(self.axis))


@dataclass(frozen=True)
class Surface:
    """A STAR surface.

    `usable_sides` and `max_delay_s` tell the optimiser what its board lacks. So do `phase_blocks` and `split_blocks`:
    the blocks, down and across, whose elements share one control, such as (1, cols) for control by column.
    """

    name: str
    position_m: Point
    normal: Point
    elements: tuple[int, int]
    pitch_m: tuple[float, float]
    up: Point = (0.0, 0.0, 1.0)
    subsurfaces: tuple[int, int] | None = None
    feed: Literal["element", "combined"] = "element"
    usable_sides: tuple[int, ...] = (Side.REFLECT, Side.TRANSMIT)
    max_delay_s: float = np.inf
    element: Literal["isotropic", "aperture"] = "aperture"
    phase_blocks: tuple[int, int] | None = None
    split_blocks: tuple[int, int] | None = None

    @cached_property
    def grid(self) -> Grid:
        has_delays = self.subsurfaces is not None and self.max_delay_s > 0
        return Grid(self.elements, self.subsurfaces or (1, 1), 2, has_delays, self.feed == "combined")

    @cached_property
    def axes(self) -> Array:
        """Unit vectors right, up and normal, (3, 3)."""
        normal = unit(self.normal)
        up = unit(np.asarray(self.up) - np.dot(self.up, normal) * normal)
        return np.array([np.cross(up, normal), up, normal])

    @cached_property
    def offsets_m(self) -> Array:
        """Element positions from the centre, (N, 3); the first is top left seen from the front."""
        rows, cols = self.elements
        height = ((rows - 1) / 2 - np.arange(rows)) * self.pitch_m[0]
        width = (np.arange(cols) - (cols - 1) / 2) * self.pitch_m[1]
        return np.asarray(height[:, None, None] * self.axes[1] + width[:, None] * self.axes[0]).reshape(-1, 3)

    @cached_property
    def ties(self) -> dict[str, Grid]:
        """The blocks that share a `phase` or a `split`. A delay line turns its sub-surface, which parts them again."""
        ties = {} if self.split_blocks is None else {"split": self.grid.in_blocks(self.split_blocks)}
        if self.phase_blocks is not None:
            down, across = map(math.lcm, self.phase_blocks, self.grid.groups if self.grid.has_delays else (1, 1))
            ties["phase"] = self.grid.in_blocks((down, across))
        return ties

    def height_of(self, point_m: Point) -> float:
        """How far a point lies in front of the surface's plane; negative behind it."""
        return float(np.subtract(point_m, self.position_m) @ self.axes[2])

    def direction_of(self, point_m: Sequence[float]) -> tuple[float, float, float]:
        """The azimuth°, elevation° and distance of a point, on whichever side it lies."""
        right, up, forward = (self.axes @ np.subtract(point_m, self.position_m)).tolist()
        azimuth, elevation = math.atan2(right, abs(forward)), math.atan2(up, math.hypot(right, forward))
        return math.degrees(azimuth), math.degrees(elevation), math.hypot(right, up, forward)

    def side_of(self, point_m: Point) -> Side:
        return Side.REFLECT if self.height_of(point_m) > 0 else Side.TRANSMIT


@dataclass(frozen=True)
class User:
    """A receiver. `direct_loss_db` is the extra loss on its line of sight from the base station; None blocks it.

    `uncertainty_m` is the rms distance between its stated and its true position. `limit_w` is the most that may arrive
    over the band; what arrives is `limit_gain` times the model's power.
    """

    name: str
    position_m: Point
    weight: float = 1.0
    antenna: Antenna = Antenna()
    direct_loss_db: float | None = None
    uncertainty_m: float = 0.0
    limit_w: float | None = None
    limit_gain: float = field(default=1.0, compare=False, repr=False)


def aperture_m(array: BaseStation | Surface) -> float:
    """The distance between an array's two farthest elements."""
    return float(np.linalg.norm(array.offsets_m[0] - array.offsets_m[-1]))


@dataclass(frozen=True)
class Scene:
    """`power_w` is all that is radiated, and `noise_w` the noise of each subcarrier and user.

    A `channel` replaces the line of sight; the positions then give only each user's side.
    """

    band: Band
    power_w: float
    noise_w: float
    bs: BaseStation
    surfaces: tuple[Surface, ...]
    users: tuple[User, ...]
    absorption_per_m: float = 0.0
    wavefront: Literal["planar", "spherical"] = "spherical"
    channel: ChannelArrays | None = None

    @property
    def arrays(self) -> tuple[BaseStation | Surface, ...]:
        """The base station, then the surfaces: the order of every per-array sequence."""
        return (self.bs, *self.surfaces)

    @property
    def has_limits(self) -> bool:
        """Whether the power that may reach some user is limited."""
        return any(user.limit_w for user in self.users)

    @cached_property
    def sides(self) -> Array:
        """The side of each surface that each user is on, (R, K)."""
        return np.array([[s.side_of(u.position_m) for u in self.users] for s in self.surfaces])

    @cached_property
    def reach(self) -> Array:
        """Whether each surface radiates on each user's side, (R, K)."""
        return np.array(
            [[side in s.usable_sides for side in row] for s, row in zip(self.surfaces, self.sides, strict=True)]
        )

    @property
    def is_uncertain(self) -> bool:
        return any(user.uncertainty_m for user in self.users)

    def turned(self, index: int, angle_rad: float, with_feed: bool) -> "Scene":
        """One surface turned about its `up`, so that users seem to move to its right. The feed may ride along."""
        surface = self.surfaces[index]
        right, up, normal = surface.axes
        cosine, sine = math.cos(angle_rad), math.sin(angle_rad)
        rotation = np.array([right * cosine + normal * sine, up, normal * cosine - right * sine]).T @ surface.axes

        def carried(point_m: Point) -> Point:
            x, y, z = (surface.position_m + rotation @ np.subtract(point_m, surface.position_m)).tolist()
            return x, y, z

        bs, surfaces = self.bs, list(self.surfaces)
        surfaces[index] = replace(surface, normal=tuple(rotation @ normal), up=tuple(up))
        if with_feed:
            antenna = replace(bs.antenna, toward_m=bs.antenna.toward_m and carried(bs.antenna.toward_m))
            bs = replace(bs, position_m=carried(bs.position_m), axis=tuple(rotation @ bs.axis), antenna=antenna)
        return replace(self, bs=bs, surfaces=tuple(surfaces))

    def untied(self) -> "Scene":
        """The scene with a control for each element."""
        return replace(self, surfaces=tuple(replace(s, phase_blocks=None, split_blocks=None) for s in self.surfaces))

    def with_users_moved(self, shifts_m: Array) -> "Scene":
        """The scene with each user off its place by (K, 3), and known to be there. Antennas keep their direction."""

        def moved(user: User, shift_m: Array) -> User:
            toward_m = user.antenna.toward_m and tuple(user.antenna.toward_m + shift_m)
            antenna = replace(user.antenna, toward_m=toward_m)
            return replace(user, position_m=tuple(user.position_m + shift_m), antenna=antenna, uncertainty_m=0.0)

        return replace(self, users=tuple(map(moved, self.users, shifts_m)))

    def paths_m(self, array: BaseStation | Surface, point_m: Point) -> Array:
        """The path from each element of an array to a point, under this scene's wavefront."""
        toward = np.subtract(point_m, array.position_m)
        if self.wavefront == "spherical":
            return np.asarray(np.linalg.norm(toward - array.offsets_m, axis=1))
        distance = math.hypot(*toward)
        return np.asarray(distance - array.offsets_m.dot(toward / distance))

    def thinned(self, subcarriers: int) -> "Scene":
        """The same band on at most this many subcarriers, at the same power for each. A given channel stays whole."""
        if subcarriers >= self.band.subcarriers or self.channel is not None:
            return self
        power_w = self.power_w * subcarriers / self.band.subcarriers
        return replace(self, band=replace(self.band, subcarriers=subcarriers), power_w=power_w)
