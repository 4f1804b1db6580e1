"""Imports a radio channel from a file, from arrays or from a ray tracer's paths, and checks it against a scene."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from risctl.display import Shown, Summary, size, table
from risctl.errors import LOG, InputError, located, suggest
from risctl.parsing.arrays import finite_array, shaped
from risctl.parsing.containers import flattened, matlab_name, read_variables, write_arrays
from risctl.parsing.text import MAX_FILE_BYTES, PathLike, beside, check_output
from sim.basics import Array, decibels
from sim.dense import ChannelArrays
from sim.scene import Scene

FORMAT = "risctl-channel/1"
MAX_BYTES = 1 << 30


@dataclass(frozen=True, eq=False, repr=False)
class Channel(ChannelArrays, Shown):
    """Complex field gains: `incoming[name]` (M, N, Nt), `outgoing[name]` (M, K, N) and `direct` (M, K, Nt).

    M counts `frequencies_hz`, N a surface's elements row by row, Nt the antennas and K the users in the bench's order.
    With weights w on one surface, user k gets `(outgoing[name][m, k] * w) @ incoming[name][m] + direct[m, k]`.
    """

    def _brief(self) -> str:
        return ChannelArrays.__repr__(self).partition(": ")[2][:-1]

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def _arrays(self) -> dict[str, Any]:
        return {"incoming": dict(self.incoming), "outgoing": dict(self.outgoing), "direct": self.direct}

    def tables(self) -> list[Summary]:
        levels = {key: (a.shape, np.sqrt(np.mean(np.abs(a) ** 2))) for key, a in flattened(self._arrays())}
        rows = (
            [key, size(shape), f"{decibels(rms):.1f}" if rms else "blocked"] for key, (shape, rms) in levels.items()
        )
        return [table("Channel", ["array", "shape", "mean gain (dB)"], rows)]

    def save(self, path: PathLike) -> None:
        """Write a `.npz` or `.mat` file that a bench takes as `[link] channel`."""
        check_output(path, suffixes=(".npz", ".mat"))
        document = {"format": FORMAT, "frequencies_hz": self.frequencies_hz} | self._arrays()
        for hop in ("incoming", "outgoing") if Path(path).suffix.lower() == ".mat" else ():
            document[hop] = {matlab_name(name): values for name, values in getattr(self, hop).items()}
            if len(document[hop]) < len(self.incoming):
                raise InputError(f"{path}: two surfaces would have one name in MATLAB", "rename one, or write .npz")
        write_arrays(path, document)


def _shapes(scene: Scene) -> dict[str, tuple[int, ...]]:
    count, users, antennas = scene.band.subcarriers, len(scene.users), scene.bs.antennas
    shapes: dict[str, tuple[int, ...]] = {"frequencies_hz": (count,), "direct": (count, users, antennas)}
    for surface in scene.surfaces:
        shapes[f"incoming.{surface.name}"] = (count, surface.grid.size, antennas)
        shapes[f"outgoing.{surface.name}"] = (count, users, surface.grid.size)
    return shapes


def check_bytes(needed: int) -> None:
    if needed > MAX_BYTES:
        message = f"the channel would take {needed / 2**30:,.2f} GB, past the limit of {MAX_BYTES >> 30} GB"
        raise InputError(message, "use fewer subcarriers, elements or antennas")


def _bytes(scene: Scene) -> int:
    return 16 * sum(map(math.prod, _shapes(scene).values()))


def check_size(scene: Scene) -> None:
    check_bytes(_bytes(scene))


def _check_frequencies(given_hz: Array, scene: Scene) -> None:
    band = scene.band
    wrong = np.abs(given_hz - band.frequencies_hz) > 2e-7 * band.center_hz + 1e-3 * band.bandwidth_hz / band.subcarriers
    for at in np.flatnonzero(wrong)[:1]:
        hint = "compute the channel at bench.frequencies_hz"
        if len(given_hz) > 1 and given_hz[0] > 1e6 and np.allclose(np.diff(given_hz), given_hz[1] - given_hz[0], 1e-3):
            width_hz = np.ptp(given_hz) * len(given_hz) / (len(given_hz) - 1)
            hint += f", or set center = {given_hz.mean():.12g} and bandwidth = {width_hz:.12g}"
        message = (
            f"frequencies_hz[{at}] is {given_hz[at]:.12g}, but that subcarrier lies at {band.frequencies_hz[at]:.12g}"
        )
        raise InputError(message, hint)


def _checked(arrays: Mapping[str, Any], scene: Scene) -> Channel:
    shapes, found = _shapes(scene), {}
    for key in sorted(arrays.keys() - shapes.keys() - {"format"}):
        if key.startswith(("incoming", "outgoing")) or suggest(key, shapes).startswith("did"):
            raise InputError(f"{key} is not an array of this bench", suggest(key, shapes))
        LOG.warning("the channel's %s is not used", key)
    for key, shape in shapes.items():
        if key not in arrays and key != "direct":
            raise InputError(f"{key} is missing", f"add it, with the shape {list(shape)}")
        values = arrays[key] if key in arrays else np.zeros(shape)
        values = finite_array(values, key, float if key == "frequencies_hz" else complex)
        hint = "the order is (frequency, element, antenna) for incoming, (frequency, user, element) for outgoing"
        found[key] = shaped(values, key, shape, hint)
        found[key].flags.writeable = False
    _check_frequencies(found["frequencies_hz"], scene)
    incoming, outgoing = (
        {s.name: found[f"{hop}.{s.name}"] for s in scene.surfaces} for hop in ("incoming", "outgoing")
    )
    return Channel(scene.band.frequencies_hz, incoming, outgoing, found["direct"])


def imported_channel(source: object, scene: Scene, bench_path: Path) -> Channel:
    """The checked channel that `[link] channel` gives: a file, or in Python a `Channel` or a dict of a file's keys."""
    check_size(scene)
    if isinstance(source, ChannelArrays):
        source = {key: getattr(source, key) for key in ("frequencies_hz", "incoming", "outgoing", "direct")}
        source["direct"] = source["direct"] if np.any(source["direct"]) else None
    if isinstance(source, Mapping):
        return _checked({key: value for key, value in flattened(source) if value is not None}, scene)
    if not isinstance(source, str):
        raise InputError("it is no channel", 'give the path of a .npz or .mat file, such as "room.npz"')
    path = beside(bench_path, source)
    if path.suffix.lower() not in (".npz", ".mat"):
        raise InputError(f"{path} has the wrong ending", "give a .npz or .mat file")
    keys = _shapes(scene).keys()
    in_matlab = {".".join(map(matlab_name, key.split(".", 1))): key for key in keys}
    variables = read_variables(path, "frequencies_hz", _bytes(scene) + MAX_FILE_BYTES)
    arrays = {key if key in keys else in_matlab.get(key, key): value for key, value in flattened(variables)}
    with located(path):
        named = np.ravel(arrays.get("format", [])).tolist()
        if named not in ([FORMAT], [FORMAT.encode()]):
            problem = f"is {str(named[0])[:40]!r}" if named else "is missing, or no plain text"
            raise InputError(f"format {problem}", f"add format = '{FORMAT}', in MATLAB with single quotes")
        return _checked(arrays, scene)
