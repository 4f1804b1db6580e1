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
from sim.basics import Array, Point, phasor, unit
from sim.learning.echoes import wave_share
from sim.scene import Scene

_LEAST_APART_DEG, _ALIKE = 15.0, 0.6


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
    """A place, the wirings that explain its readings (the best first), and each cell's share over the model's there."""

    position_m: Point
    wirings: Sequence[WiringTable]
    path_gain: Array | None


def are_apart(scene: Scene, mount: Mount, first: Point, second: Point) -> bool:
    """Whether the surface sees two places in directions that no one error of position would confuse alike."""
    surface = scene.surfaces[mount.surface_index]
    toward = [unit(np.subtract(place, surface.position_m)) for place in (first, second)]
    return math.degrees(math.acos(np.clip(toward[0] @ toward[1], -1, 1))) >= _LEAST_APART_DEG


def _are_one_error(first: Array, second: Array) -> bool:
    """Whether two grids of factors are the same error of direction, as a tripod that is too high gives at any place."""
    alike = abs(np.vdot(first, second)) / (np.linalg.norm(first) * np.linalg.norm(second) + 1e-300)
    return bool(min(wave_share(first), wave_share(second), alike) > _ALIKE)


def _looks(scene: Scene, mount: Mount, control: int, order: Array, places: Sequence[Point]) -> list[Array]:
    """The factors that this order of the slots would give at each place. Mirrored rows give the same at one height."""
    surface, blocks = scene.surfaces[mount.surface_index], mount.hardware.controls[control].blocks
    looks = []
    for place in places:
        paths_m = scene.paths_m(surface, scene.bs.position_m) + scene.paths_m(surface, place)
        phases = (
            2 * np.pi / scene.band.wavelength_m * (blocks.gather(paths_m) / blocks.group_size if blocks else paths_m)
        )
        looks.append(phasor(phases[order] - phases).reshape(blocks.groups if blocks else surface.elements))
    return looks


def confirmed(
    scene: Scene, mount: Mount, control: int, present: WiringTable, witnesses: Sequence[Witness]
) -> list[WiringTable]:
    """The wirings on which two places agree that can tell them from an error of position, the best first.

    The latest places count first.
    """
    options, shape = wirings(mount, control, present), mount.layout.grid.shape
    for later, earlier in combinations(witnesses[::-1], 2):
        both, places = [one for one in later.wirings if one in earlier.wirings], (later.position_m, earlier.position_m)
        if not both or not are_apart(scene, mount, *places):
            continue
        pairs = [_looks(scene, mount, control, order, places) for one, order in options if one in both]
        if later.path_gain is not None and earlier.path_gain is not None:
            pairs.append([gain[len(gain) // 2].reshape(shape) for gain in (later.path_gain, earlier.path_gain)])
        if not any(_are_one_error(*pair) for pair in pairs):
            return both
    return []
