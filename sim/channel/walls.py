"""Flat walls, by the method of images: one bounce on each hop."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from sim.basics import Array, Point, unit
from sim.channel.model import channel_arrays
from sim.channel.sight import direct_channel
from sim.dense import ChannelArrays
from sim.scene import BaseStation, Scene, User

E = TypeVar("E", BaseStation, User)


@dataclass(frozen=True)
class Wall:
    point_m: Point
    normal: Point
    loss_db: float

    def mirrored(self, place_m: Point) -> Point:
        normal = unit(self.normal)
        x, y, z = (place_m - 2 * (np.subtract(place_m, self.point_m) @ normal) * normal).tolist()
        return x, y, z

    def image(self, end: E) -> E:
        toward_m = end.antenna.toward_m and self.mirrored(end.antenna.toward_m)
        return replace(end, position_m=self.mirrored(end.position_m), antenna=replace(end.antenna, toward_m=toward_m))


def with_walls(scene: Scene, walls: Sequence[Wall], frequencies_hz: Array) -> ChannelArrays:
    """The channel with each wall's echo. One that would reach a surface from its other side is left out."""
    sight = channel_arrays(scene, frequencies_hz)
    incoming, outgoing, direct = dict(sight.incoming), dict(sight.outgoing), sight.direct
    for wall in walls:
        factor, users = -(10 ** (-wall.loss_db / 20)), tuple(map(wall.image, scene.users))
        axis = np.subtract(wall.mirrored(scene.bs.axis), wall.mirrored((0, 0, 0)))
        images = replace(scene, bs=replace(wall.image(scene.bs), axis=tuple(axis)), users=users)
        echo = channel_arrays(images, frequencies_hz)
        for surface, same_side in zip(scene.surfaces, images.sides == scene.sides, strict=True):
            in_front = surface.height_of(images.bs.position_m) > 0
            incoming[surface.name] = incoming[surface.name] + factor * in_front * echo.incoming[surface.name]
            outgoing[surface.name] = outgoing[surface.name] + factor * same_side[:, None] * echo.outgoing[surface.name]
        direct = direct + factor * direct_channel(replace(scene, users=users), frequencies_hz)
    return ChannelArrays(frequencies_hz, incoming, outgoing, direct)
