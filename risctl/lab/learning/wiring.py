"""Whether a board is wired as its map says.

One place cannot tell wiring from position: a mirrored board looks like a right one whose receiver stands elsewhere.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from risctl.bench.calibration.files import suspected_wirings
from risctl.bench.model import Bench
from risctl.bench.mounts import Mount
from risctl.maps.layout import Layout
from risctl.maps.schema import WIRINGS, WiringTable
from risctl.maps.tiling import rewired
from sim.basics import Array, Point, phasor, squared, unit
from sim.learning.estimate import Estimate
from sim.learning.readings import Site
from sim.model.terms import Place, Term
from sim.scene import Scene

_LEAST_APART_DEG, _ALIKE = 15.0, 0.6


def steering_control(mount: Mount, side: int) -> int | None:
    """The finest of the controls that set the phase on this side."""
    shifters = {
        index: (len(control.stuck), control.count)
        for index, (control, placed) in enumerate(zip(mount.hardware.controls, mount.layout.controls, strict=True))
        if control.kind in ("phase", "state") and side in control.sides and control.count > 1
        if placed.field.per != "delay" and not mount.hardware.is_inner(control)
    }
    return max(shifters, key=shifters.__getitem__, default=None)


def written_wiring(mount: Mount) -> WiringTable:
    layout = (mount.layout.written or mount.layout).map.file.layout
    return WiringTable.model_validate({key: getattr(layout, key) for key in WiringTable.model_fields})


def _orders(mount: Mount) -> dict[int, Array]:
    """The cell that each cell would be under each other regular wiring, by the wiring's place in `WIRINGS`."""
    controls = (steering_control(mount, side) for side in mount.layout.map.sides)
    if (number := next((number for number in controls if number is not None), None)) is None:
        return {}

    def first_bits(of: Layout) -> Array:
        return np.asarray(of.controls[number].stream[:, 0])

    rank = np.argsort(first_bits(mount.layout))
    cells = np.argsort(mount.hardware.controls[number].spread(np.arange(len(rank))), kind="stable").reshape(
        len(rank), -1
    )
    found, known = {}, {np.arange(len(rank)).tobytes()}
    for keys in sorted(WIRINGS, key=lambda keys: sum(value in (True, "columns") for value in keys.values())):
        layout = rewired(mount.layout.written or mount.layout, WiringTable.model_validate(keys))
        if (slots := rank[np.argsort(np.argsort(first_bits(layout)))]).tobytes() not in known:
            known.add(slots.tobytes())
            found[WIRINGS.index(keys)] = cells[np.argsort(slots)].ravel()[np.argsort(cells.ravel())]
    return found


def other_orders(bench: Bench) -> dict[int, dict[int, Array]]:
    """The wirings that the estimator tries, for each surface by its index."""
    return {mount.index: _orders(mount) for mount in bench.mounts.values() if mount.index}


@dataclass(frozen=True)
class _PlaceEvidence:
    """A place, the wirings that explain its readings (the best first), and each cell's share over the model's there."""

    position_m: Point
    wirings: Sequence[WiringTable]
    path_gain: Array | None
    is_new: bool


def are_apart(scene: Scene, mount: Mount, first: Point, second: Point) -> bool:
    """Whether the surface sees two places in directions that no one error of position would confuse alike."""
    surface = scene.surfaces[mount.surface_index]
    toward = [unit(np.subtract(place, surface.position_m)) for place in (first, second)]
    return math.degrees(math.acos(np.clip(toward[0] @ toward[1], -1, 1))) >= _LEAST_APART_DEG


def _wave_share(factors: Array) -> float:
    """The share of a grid of factors that its strongest plane wave holds."""
    spectrum = squared(np.fft.fft2(factors, [4 * count for count in factors.shape]))
    return float(spectrum.max() / (factors.size * squared(factors).sum() + 1e-300))


def _are_one_error(first: Array, second: Array) -> bool:
    """Whether two grids of factors are the same error of direction, as a tripod that is too high gives at any place."""
    alike = abs(np.vdot(first, second)) / (np.linalg.norm(first) * np.linalg.norm(second) + 1e-300)
    return bool(min(_wave_share(first), _wave_share(second), alike) > _ALIKE)


def _factors_of_order(scene: Scene, mount: Mount, order: Array, place_m: Point) -> Array:
    """The factors that this order of the cells would give at a place. Mirrored rows give the same at one height."""
    surface = scene.surfaces[mount.surface_index]
    paths_m = scene.paths_m(surface, scene.bs.position_m) + scene.paths_m(surface, place_m)
    return phasor(2 * np.pi / scene.band.wavelength_m * (paths_m[order] - paths_m)).reshape(surface.elements)


def _confirmed(scene: Scene, mount: Mount, evidence: Sequence[_PlaceEvidence]) -> list[WiringTable]:
    """The wirings on which two places agree that can tell them from an error of position, the best first.

    The latest places count first.
    """
    orders = _orders(mount)
    for later, earlier in combinations(evidence[::-1], 2):
        both, places = [one for one in later.wirings if one in earlier.wirings], (later.position_m, earlier.position_m)
        if not both or not are_apart(scene, mount, *places):
            continue
        tried = (orders.get(WIRINGS.index(one.model_dump())) for one in both)
        pairs = [
            [_factors_of_order(scene, mount, order, place_m) for place_m in places]
            for order in tried
            if order is not None
        ]
        if later.path_gain is not None and earlier.path_gain is not None:
            pairs.append([gain.reshape(mount.layout.grid.shape) for gain in (later.path_gain, earlier.path_gain)])
        if not any(_are_one_error(*pair) for pair in pairs):
            return both
    return []


@dataclass(frozen=True)
class Verdict:
    """The `wirings` that the readings speak for, the best first, if not the present one; and whether that `is_sure`."""

    wirings: Sequence[WiringTable] = ()
    is_sure: bool = False


def _seen_at(scene: Scene, mount: Mount, site: Site) -> Point:
    """The receiver's place as the surface saw it, if that was turned."""
    turned, home = site.batches[0].geometry.scene, scene.surfaces[mount.surface_index]
    surface = turned.surfaces[mount.surface_index]
    x, y, z = home.position_m + (surface.axes @ np.subtract(turned.users[0].position_m, surface.position_m)) @ home.axes
    return float(x), float(y), float(z)


def verdict(bench: Bench, name: str, estimate: Estimate, new_runs: Collection[int], is_trusted: bool) -> Verdict:
    """What all places say of a surface's wiring, now that some new runs have been fitted."""
    mount, entry, values, scene = bench.mounts[name], bench.calibration.arrays[name], bench.model.values, bench.scene
    sites = {site.place: site for site in estimate.sites if mount.index in site.surfaces}

    def evidence_at(place: Place, position_m: Point) -> _PlaceEvidence:
        room = bench.model.room(mount.index, place, scene.surfaces[mount.surface_index].side_of(position_m))
        echo, site = room.echo(np.array([scene.band.center_hz])), sites.get(place)
        is_new = site is not None and any(batch.sweeps.run in new_runs for batch in site.batches)
        wirings = suspected_wirings(values.get(room.term("wirings"), np.empty(0)))
        return _PlaceEvidence(_seen_at(scene, mount, site) if site else position_m, wirings, echo, is_new)

    places = (place for place in values.places if Term("frequencies", name, place=place) in values)
    evidence = sorted(
        (evidence_at(p, p.position_m) for p in places if p.position_m), key=lambda w: (w.is_new, w.position_m)
    )
    if not (doubting := [one for one in evidence if one.is_new and one.wirings]):
        # A wiring from one place, as version 2 stored it, is confirmed once it fits at another.
        is_apart = any(are_apart(scene, mount, a.position_m, b.position_m) for a, b in combinations(evidence, 2))
        return Verdict((), bool(entry.wiring and not entry.wiring_confirmed and (is_trusted or is_apart)))
    if agreed := _confirmed(scene, mount, [one for one in evidence if one.wirings]):
        return Verdict(agreed, True)
    wirings = doubting[-1].wirings
    return Verdict(wirings, is_trusted or (wirings[0] == written_wiring(mount) and not entry.wiring_confirmed))
