"""Settings files: JSON, and exports for NumPy and MATLAB."""

import io
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

import sim.settings
from risctl.errors import InputError
from risctl.files.bench import Bench
from risctl.parsing.arrays import complex_numbers, complex_section, numbers, section
from risctl.parsing.text import PathLike, read_json, write_file, write_json
from sim.scene import SIDES, Array, Grid, Scene
from sim.settings import ArraySettings

FORMAT = "risctl-settings/1"
_SIDE_KEYS = ("phase1_rad", "phase2_rad", "amplitude", "delay_s")


def array_section(settings: ArraySettings) -> dict[str, Any]:
    """One array as it stands in a file."""
    grid = settings.grid
    if grid.sides == 1:
        return {
            "phase_rad": settings.phase2_rad.reshape(grid.shape),
            "delay_s": settings.delay_s.reshape(grid.groups),
        }
    return {
        side: {
            key: getattr(settings, key)[index].reshape(grid.groups if key == "delay_s" else grid.shape)
            for key in _SIDE_KEYS
        }
        for index, side in enumerate(SIDES)
    }


def parse_array(value: Any, where: str, grid: Grid) -> ArraySettings:
    """A missing layer or side is all zeros."""

    def part(table: dict[str, Any], key: str, place: str) -> Array:
        shape = grid.groups if key == "delay_s" else grid.shape
        return numbers(table.get(key, np.zeros(shape)), f"{place}.{key}", shape).ravel()

    if grid.sides == 1:
        table = section(value, where, ("phase_rad", "delay_s"))
        phase = part(table, "phase_rad", where)[None]
        return ArraySettings(
            grid, np.zeros_like(phase), phase, np.ones_like(phase), part(table, "delay_s", where)[None]
        )
    sides = {side: section(section(value, where, SIDES).get(side, {}), f"{where}.{side}", _SIDE_KEYS) for side in SIDES}
    return ArraySettings(
        grid,
        *(np.array([part(t, key, f"{where}.{side}") for side, t in sides.items()]) for key in _SIDE_KEYS),
    )


def precoder_shape(scene: Scene) -> tuple[int, int, int]:
    return scene.band.subcarriers, scene.bs.rf_chains, len(scene.users)


def _flattened(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        yield from (_flattened(value, f"{prefix}{key}.") if isinstance(value, dict) else [(prefix + key, value)])


@dataclass(frozen=True, eq=False)
class Settings:
    """Phases, delays and amplitudes of every array, and the precoder."""

    scene: Scene = field(repr=False)
    values: sim.settings.Settings = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        """NumPy arrays, nested as in the JSON file; `precoder` is complex, [subcarrier][chain][user]."""
        bs, *surfaces = map(array_section, self.values.arrays)
        named = dict(zip((s.name for s in self.scene.surfaces), surfaces, strict=True))
        return {"format": FORMAT, "bs": bs, "surfaces": named, "precoder": self.values.precoder}

    def save(self, path: PathLike) -> None:
        """Write JSON, or by the name's ending `.npz` or `.mat`."""
        document, suffix, buffer = self.to_dict(), Path(path).suffix.lower(), io.BytesIO()
        if suffix not in (".npz", ".mat"):
            return write_json(path, document | {"precoder": complex_section(self.values.precoder)})
        users = [user.name for user in self.scene.users]
        document["frequencies_hz"] = self.scene.band.frequencies_hz
        if suffix == ".npz":
            np.savez_compressed(buffer, **dict(_flattened(document | {"users": users})))
        else:
            from scipy.io import savemat

            # A cell array, since a surface's name need not be a MATLAB identifier.
            cells = np.array([{"name": name, **sides} for name, sides in document["surfaces"].items()], object)
            savemat(buffer, document | {"surfaces": cells, "users": np.array(users, object)}, do_compression=True)
        return write_file(path, buffer.getvalue())

    def for_bench(self, bench: Bench) -> sim.settings.Settings:
        """The values, once they are known to have the bench's shapes."""
        grids = [(a.grid.shape, a.grid.groups, a.grid.combined) for a in (*self.values.arrays, *bench.scene.arrays)]
        count = len(self.values.arrays)
        if grids[:count] != grids[count:] or self.values.precoder.shape != precoder_shape(bench.scene):
            raise InputError(
                f"the settings were made for other arrays, users or subcarriers than {bench.path}",
                "design them again",
            )
        return self.values


def parse_settings(document: dict[str, Any], bench: Bench, source: object) -> Settings:
    scene, names = bench.scene, [s.name for s in bench.scene.surfaces]
    try:
        section(document, "the file", ("format", "bs", "surfaces", "precoder"), ("bs", "surfaces", "precoder"))
        tables = section(document["surfaces"], "surfaces", names, names)
        surfaces = (parse_array(tables[s.name], f"surfaces.{s.name}", s.grid) for s in scene.surfaces)
        arrays = (parse_array(document["bs"], "bs", scene.bs.grid), *surfaces)
        precoder = complex_numbers(document["precoder"], "precoder", precoder_shape(scene))
    except InputError as error:
        raise error.at(source) from None
    return Settings(scene, sim.settings.Settings(arrays, precoder))


def load_settings(path: PathLike, bench: Bench) -> Settings:
    """Read a settings file, and check it against the bench."""
    return parse_settings(read_json(Path(path), FORMAT), bench, path)
