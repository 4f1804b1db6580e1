"""What a fit takes from the bench file and the maps. A calibration holds only while all of that stays the same."""

import hashlib
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np

from risctl.bench.mounts import table_of
from risctl.maps.load import BoardMap
from sim.antenna import Antenna
from sim.basics import unit
from sim.scene import Scene, User

Description: TypeAlias = Mapping[str, Any]
"""Values in SI units, by their keys in the bench file, such as `surface[ris].normal`."""

_OF_CELLS = ("wavefront", "polarisation", "board", "pitch", "feed", "subsurfaces")
"""The keys whose errors a fit takes for errors of the cells. Those of other keys go to the paths and the cables."""


def _fingerprint(parts: Iterable[Any]) -> str:
    """A hash of arrays of numbers to six decimals. The odd offset keeps round numbers from lying on a step."""
    digest = hashlib.sha256()
    for part in parts:
        digest.update(
            (np.ravel(part).astype(complex).view(float) * 1e6 + 0.1234).round().astype("<i8").tobytes() + b";"
        )
    return digest.hexdigest()[:16]


def _map_values(board: BoardMap) -> str:
    """A hash of what a map's codes do to a wave. Its wiring and its protocol play no part."""
    file = board.file
    parts: list[Any] = [file.loss_db, file.fixed_split or 0, sorted(file.layout.dead)]
    parts += sorted((*stuck.element, stuck.code) for stuck in file.stuck)
    for field in (field for field in board.fields if field.spec.controls != "constant"):
        delays_ns = field.values * 1e9 if field.spec.controls == "delay" and field.values is not None else ()
        parts += [field.raw, field.table, () if field.table_hz is None else field.table_hz / 1e9, delays_ns]
    return _fingerprint(parts)


def _antenna(antenna: Antenna) -> dict[str, Any]:
    table = antenna.table
    pattern = table and _fingerprint([table.azimuths_deg, table.elevations_deg, table.gain_db, table.frame or ()])
    return {"gain": antenna.gain, "toward": antenna.toward_m, "pattern": pattern}


def _geometry(scene: Scene, users: Mapping[str, User]) -> dict[str, dict[str, Any]]:
    bs = scene.bs
    tables: dict[str, dict[str, Any]] = {
        "link": {"wavefront": scene.wavefront, "absorption": scene.absorption_per_m},
        "bs": {"position": bs.position_m, "axis": unit(bs.axis), "antennas": bs.antennas} | _antenna(bs.antenna),
    }
    for surface in scene.surfaces:
        tables[table_of(surface.name)] = {
            "position": surface.position_m,
            "normal": unit(surface.normal),
            "up": unit(surface.up),
            "elements": surface.elements,
            "subsurfaces": surface.subsurfaces,
            "pitch": surface.pitch_m,
            "feed": surface.feed,
            "element": surface.element,
        }
    for name, user in users.items():
        tables[f"user[{name}]"] = {"direct": user.direct_loss_db} | _antenna(user.antenna)
    return tables


def describe(scene: Scene, maps: Mapping[str, BoardMap], users: Mapping[str, User]) -> dict[str, Any]:
    """The description of a scene, of its arrays' `maps`, and of the `users` under whose names readings are stored.

    A user's position is no part of it, since each reading has its own. An imported channel replaces the geometry.
    """
    tables = _geometry(scene, users) if scene.channel is None else {}
    geometry = {f"{name}.{key}": value for name, table in tables.items() for key, value in table.items()}
    return geometry | {f"{table_of(name)}.board": _map_values(board) for name, board in maps.items()}


def _same(then: Any, now: Any) -> bool:
    """Numbers are the same if they differ only as two spellings of one quantity do."""
    try:
        return bool(then == now if isinstance(now, str | None) else np.allclose(then, now, rtol=1e-7, atol=1e-9))
    except (TypeError, ValueError):
        return False


def changed_keys(then: Description, now: Description) -> list[str]:
    """The keys that both descriptions have, with different values. A surface that was added changes no other."""
    return [key for key, value in then.items() if key in now and not _same(value, now[key])]


def bears_on_cells(key: str, array: str) -> bool:
    """Whether a change of this key makes void what was learnt of an array's own cells and delay lines."""
    table, _, name = key.rpartition(".")
    return name in _OF_CELLS and table in ("link", table_of(array))
