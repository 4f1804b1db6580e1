"""Whether a board is wired as its map says.

One place cannot tell wiring from position: a mirrored board looks like a right one whose receiver stands elsewhere.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from risctl.bench.mounts import Mount
from risctl.maps.layout import Layout
from risctl.maps.schema import WIRINGS, WiringTable
from risctl.maps.tiling import rewired
from sim.basics import Array, Point, unit
from sim.scene import Scene

_LEAST_APART_DEG = 15.0


def written_wiring(mount: Mount) -> WiringTable:
    layout = (mount.layout.written or mount.layout).map.file.layout
    return WiringTable.model_validate({key: getattr(layout, key) for key in WiringTable.model_fields})


def wirings(mount: Mount, control: int, present: WiringTable) -> list[tuple[WiringTable, Array]]:
    """The `present` wiring first, then each other regular one, with the present slot that each slot would be."""

    def first_bits(of: Layout) -> Array:
        return np.asarray(of.controls[control].stream[:, 0])

    rank = np.argsort(first_bits(mount.layout))
    found = {tuple(range(len(rank))): present}
    for keys in sorted(WIRINGS, key=lambda keys: sum(value in (True, "columns") for value in keys.values())):
        wiring = WiringTable.model_validate(keys)
        order = rank[np.argsort(np.argsort(first_bits(rewired(mount.layout.written or mount.layout, wiring))))]
        found.setdefault(tuple(order.tolist()), wiring)
    return [(wiring, np.array(order)) for order, wiring in found.items()]


@dataclass(frozen=True)
class Witness:
    """A place, and the wirings that explain its readings, the best first."""

    position_m: Point
    wirings: Sequence[WiringTable]


def are_apart(scene: Scene, mount: Mount, first: Point, second: Point) -> bool:
    """Whether the surface sees two places in directions that no one error of position would confuse alike."""
    surface = scene.surfaces[mount.surface_index]
    toward = [unit(np.subtract(place, surface.position_m)) for place in (first, second)]
    return math.degrees(math.acos(np.clip(toward[0] @ toward[1], -1, 1))) >= _LEAST_APART_DEG


def confirmed(scene: Scene, mount: Mount, witnesses: Sequence[Witness]) -> list[WiringTable]:
    """The wirings on which two places agree that are well apart, the best first. The latest places count first."""
    for later, earlier in combinations(witnesses[::-1], 2):
        both = [wiring for wiring in later.wirings if wiring in earlier.wirings]
        if both and are_apart(scene, mount, later.position_m, earlier.position_m):
            return both
    return []
