"""The test of the cells' order, on the readings that `tune` and `fit` learn from."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from risctl.bench.calibration.contents import CalibratedArray, Record
from risctl.bench.model import Bench
from risctl.bench.mounts import Mount
from risctl.lab.diagnosis.views import fields_of, other_orders, sight_of
from risctl.maps.schema import WIRINGS, WiringTable
from risctl.planning.path import MeasuredPath
from sim.basics import Array, evenly_picked, squared, unit
from sim.diagnosis.logged import logged_look
from sim.diagnosis.orders import SURE, Look, likeliest_orders
from sim.diagnosis.probes import Field, stages_of
from sim.model.paths import Cells, Geometry
from sim.model.readings import LEAST_PATTERNS
from sim.model.values import Place, Term, Values
from sim.scene import Scene
from sim.threads import one_thread

_LEAST_APART_DEG = 15.0
"""Two places nearer to each other than this, as the surface sees them, may share one error of position or one echo."""
_FREQUENCIES, _MOST_PLACES = 3, 3
"""More frequencies and places than these add time, and no certainty that matters."""
_DARK = 0.02
"""Light under this share of the mean is mostly the antennas' own errors."""
_TERMS = ("order", "detour", "wirings")


@dataclass(frozen=True)
class Verdict:
    """The `wirings` that the readings speak for, the best first, if not the present one; and whether that `is_sure`."""

    wirings: Sequence[WiringTable] = ()
    is_sure: bool = False


@dataclass(frozen=True, eq=False)
class _Seen:
    """A `look` at a surface from a `place`, in a `scene` of that surface and that receiver, by its `steering` field."""

    place: Place
    scene: Scene
    steering: Field
    look: Look

    @property
    def direction(self) -> Array:
        """Toward the receiver, along the surface's own axes."""
        surface = self.scene.surfaces[0]
        return unit(surface.axes @ np.subtract(self.scene.users[0].position_m, surface.position_m))

    def terms(self, sources: Array, wirings: Sequence[WiringTable]) -> Values:
        """The terms with which the model has another order of the cells toward this place only."""
        scene, surface = self.scene, self.scene.surfaces[0]
        cells = np.argsort(self.steering.control.spread(np.arange(len(sources))), kind="stable").reshape(
            len(sources), -1
        )
        order = cells.ravel()[np.argsort(cells[sources].ravel())]
        paths_m = scene.paths_m(surface, scene.bs.position_m) + scene.paths_m(surface, scene.users[0].position_m)
        regular = [WIRINGS.index(w.model_dump(exclude_none=True)) for w in wirings if w.sequence is None]
        found = zip(_TERMS, (order, paths_m[order] - paths_m, np.array(regular)), strict=True)
        return Values({Term(key, surface.name, place=self.place): np.array(v, float) for key, v in found if len(v)})


def _moving(record: Record) -> set[str]:
    """The boards that showed many patterns."""
    return {name for name, data in record.registers.items() if len({row.tobytes() for row in data}) >= LEAST_PATTERNS}


def _evenly_lit(bench: Bench, mount: Mount, record: Record, geometry: Geometry, measured: Array) -> Array:
    """Readings (P, F) as they would be if a base station that moved had lit the surface alike in all of them."""
    if (name := bench.scene.bs.name) not in _moving(record):
        return measured
    bs = bench.mounts[name]
    beams = Cells(geometry, 0, bs.hardware).weights(
        geometry.own_codes(0, bs.layout.unpack_many(record.registers[name]))
    )
    light = (beams * geometry.stray_units[mount.index][:, None]).sum(2).T
    # This is the least-squares quotient under a prior, so that a pattern which left the surface dark adds no noise.
    inverse = light.conj() / (squared(light) + _DARK * squared(light).mean())
    return np.asarray(measured * (inverse if np.iscomplexobj(measured) else np.abs(inverse)))


def _seen(bench: Bench, mount: Mount, records: Sequence[Record]) -> Iterator[_Seen]:
    """A look from each place that has enough patterns, the latest first.

    Where another surface moved too, the patterns are too few for the shares of both, and noise would pass for a wiring.
    """
    done = set[object]()
    records = [record for record in records if _moving(record) <= {mount.name, bench.scene.bs.name}]
    for record in sorted(records, key=lambda record: (-record.run, -len(record.ages))):
        if record.superseded or record.where in done or mount.name not in record.registers or len(done) == _MOST_PLACES:
            continue
        path = MeasuredPath.at(bench, record.user, record.position_m, record.chain)
        model = bench.model.with_users(path.scene.users).turned(path.surface, record.table_deg)
        scene = replace(model.scene, surfaces=(model.scene.surfaces[mount.surface_index],))
        picked = evenly_picked(len(record.frequencies_hz), _FREQUENCIES)
        frequencies_hz, in_turn = record.frequencies_hz[picked], np.argsort(-record.ages)
        if not (fields := fields_of(mount, int(scene.sides[0, 0]), frequencies_hz)):
            continue
        geometry = Geometry(model.scene, record.chain, frequencies_hz, path.undriven())
        measured = _evenly_lit(bench, mount, record, geometry, record.measured[:, picked])
        steering, codes = stages_of(fields)[0][0], mount.layout.unpack_many(record.registers[mount.name][in_turn])
        sight = sight_of(scene, 1, steering.control, frequencies_hz)
        if look := logged_look(fields, steering, codes, measured[in_turn], sight):
            done.add(record.where)
            yield _Seen(model.places[0], scene, steering, look)


def _are_apart(directions: Sequence[Array]) -> bool:
    return any(one @ other < math.cos(math.radians(_LEAST_APART_DEG)) for one, other in combinations(directions, 2))


def _was_confirmed(bench: Bench, mount: Mount, seen: Sequence[_Seen]) -> bool:
    """Whether a wiring that an early calibration took from one place has now held at another."""
    surface = bench.scene.surfaces[mount.surface_index]
    earlier = {term.place.position_m for term in bench.calibration.values if term.array == mount.name and term.place}
    directions = [unit(surface.axes @ np.subtract(at, surface.position_m)) for at in earlier if at is not None]
    return _are_apart([*directions, *(one.direction for one in seen)])


def _with_wiring(bench: Bench, mount: Mount, wiring: WiringTable | None) -> Bench:
    """The bench with a confirmed wiring. Another one than before moves the cells, so their terms no longer hold."""
    calibration = bench.calibration
    entry = calibration.arrays.get(mount.name) or CalibratedArray(mount.layout.map_id, bench.scene.band.center_hz)
    if wiring != entry.wiring:
        calibration = calibration.without([mount.name])
    arrays = {**calibration.arrays, mount.name: replace(entry, wiring=wiring, wiring_confirmed=True)}
    return bench.calibrated(replace(calibration, arrays=arrays))


def _rewired(bench: Bench, mount: Mount, seen: Sequence[_Seen], is_trusted: bool) -> tuple[Bench, Verdict]:
    others = [(fault.wiring, order) for fault, order in other_orders(mount.layout) if fault.wiring]
    sources = [order.sources[seen[0].steering.number] for _, order in others]
    best, gain = likeliest_orders([one.look for one in seen], sources, [order.rivals for _, order in others])
    wirings, entry = [others[number][0].order_only() for number in best], bench.calibration.arrays.get(mount.name)
    is_open = entry is not None and entry.wiring is not None and not entry.wiring_confirmed
    if wirings[:1] == [(mount.layout.written or mount.layout).map.file.layout.order_only()]:
        if is_open or is_trusted or gain > SURE:
            return _with_wiring(bench, mount, None), Verdict()
    elif wirings and (is_trusted or (gain > SURE and _are_apart([one.direction for one in seen]))):
        return _with_wiring(bench, mount, wirings[0]), Verdict(wirings, True)
    if entry and is_open and not wirings and (is_trusted or _was_confirmed(bench, mount, seen)):
        return _with_wiring(bench, mount, entry.wiring), Verdict((), True)
    stale = {Term(key, mount.name, place=one.place) for key in _TERMS for one in seen}
    values = Values({term: value for term, value in bench.calibration.values.items() if term not in stale})
    for one in seen if wirings else ():
        values |= one.terms(sources[best[0]], wirings)
    return bench.calibrated(replace(bench.calibration, values=values)), Verdict(wirings)


def rewired_for(bench: Bench, records: Sequence[Record], is_trusted: bool = False) -> tuple[Bench, dict[str, Verdict]]:
    """The bench with each surface's cells in the order that these readings show, and the verdict on each.

    An order that is sure, or `is_trusted`, holds toward every place. A suspected one holds only where it was seen.
    """
    verdicts = {}
    for name, mount in bench.mounts.items():
        is_described = any(fault.kind == "cell-order" for fault in mount.layout.faults)
        if mount.index and not (is_described or mount.layout.grid.combined or bench.scene.channel):
            with one_thread():
                if seen := list(_seen(bench, mount, records)):
                    bench, verdicts[name] = _rewired(bench, mount, seen, is_trusted)
    return bench, verdicts
