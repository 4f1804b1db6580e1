"""Settings files: JSON, NumPy's .npz and MATLAB's .mat."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field

import sim.settings
from risctl.bench.model import Bench
from risctl.display import Shown, Summary, some
from risctl.errors import LOG, InputError, located
from risctl.parsing.arrays import finite_array, first_place, named_parts, shaped
from risctl.parsing.containers import read_variables, write_arrays
from risctl.parsing.documents import ComplexNumbers, Numbers, Stored, complex_section
from risctl.parsing.schema import validate
from risctl.parsing.text import PathLike, read_json, write_json
from risctl.parsing.units import with_prefix
from sim.basics import SIDES, Array
from sim.rates import ObjectiveName
from sim.scene import Grid, Scene
from sim.settings import ArraySettings

FORMAT = "risctl-settings/1"
_SIDE_KEYS = ("phase1_rad", "phase2_rad", "amplitude", "delay_s")
_LEFT_OUT = np.zeros(0)
LONGEST_DELAY_S = 1e-5
"""That is 2 km of cable. A number of picoseconds or nanoseconds that is taken for seconds lies far above it."""
_MOST_AMPLITUDE = 1.01
"""No passive cell passes 1, but a solver may stop a little outside its constraint."""


class _StationTable(Stored):
    phase_rad: Numbers = _LEFT_OUT
    delay_s: Numbers = _LEFT_OUT


class _SideTable(Stored):
    phase1_rad: Numbers = _LEFT_OUT
    phase2_rad: Numbers = _LEFT_OUT
    amplitude: Numbers = _LEFT_OUT
    delay_s: Numbers = _LEFT_OUT


class _SurfaceTable(Stored):
    reflect: _SideTable = Field(default_factory=_SideTable)
    transmit: _SideTable = Field(default_factory=_SideTable)


class _SettingsFile(Stored):
    format: str = FORMAT
    objective: ObjectiveName | None = None
    bs: _StationTable
    surfaces: dict[str, _SurfaceTable]
    precoder: ComplexNumbers


def array_section(settings: ArraySettings) -> dict[str, Any]:
    """The settings of one surface or of the base station, nested as a settings file has them."""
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


def _check_unit(values: Array, key: str, where: str) -> None:
    """Refuses numbers that cannot be in the unit that their key names."""
    size = np.abs(values)
    if key == "delay_s":
        wrong, hint = size > LONGEST_DELAY_S, "give seconds, such as 150e-12 for 150 ps"
    elif key == "amplitude":
        wrong, hint = size > _MOST_AMPLITUDE, "give a linear amplitude from 0 to 1, and neither dB nor percent"
    else:  # unwrapped radians may be large, but they are not all multiples of a 6-bit step in degrees, or whole
        is_in_degrees = not (values % (360 / 64)).any() or not (values % 1).any()
        wrong, hint = (size > 2 * np.pi) & is_in_degrees, "these look like degrees; give radians"
    if wrong.any():
        raise InputError(f"{where}{first_place(wrong)} is {values[wrong][0]:g}, which cannot be in its unit", hint)


def _array_settings(table: _StationTable | _SurfaceTable, where: str, grid: Grid) -> ArraySettings:
    """One array's settings from its part of a settings file. A missing phase layer or side is all zeros."""

    def part(given: Stored, key: str, place: str) -> Array:
        shape = grid.groups if key == "delay_s" else grid.shape
        if key not in given.model_fields_set:
            return np.zeros(shape).ravel()
        values = shaped(getattr(given, key), f"{place}.{key}", shape)
        _check_unit(values, key, f"{place}.{key}")
        return values.ravel()

    if isinstance(table, _StationTable):
        phase, delay_s = (part(table, key, where)[None] for key in ("phase_rad", "delay_s"))
        return ArraySettings(grid, np.zeros_like(phase), phase, np.ones_like(phase), delay_s)
    parts = ([part(getattr(table, side), key, f"{where}.{side}") for side in SIDES] for key in _SIDE_KEYS)
    return ArraySettings(grid, *map(np.array, parts))


def parse_array(value: Any, where: str, grid: Grid) -> ArraySettings:
    """One array's settings, from what `array_section` gave."""
    table = validate(_StationTable, value, where) if grid.sides == 1 else validate(_SurfaceTable, value, where)
    return _array_settings(table, where, grid)


def precoder_shape(scene: Scene) -> tuple[int, int, int]:
    return scene.band.subcarriers, scene.bs.rf_chains, len(scene.users)


@dataclass(frozen=True, eq=False, repr=False)
class Settings(Shown):
    """Phases, delays and amplitudes of every array, and the precoder."""

    scene: Scene = field(repr=False)
    values: sim.settings.Settings = field(repr=False)
    objective: ObjectiveName | None = None
    """The objective for which the settings were designed, if that is known. `compile_image` follows it."""

    def _brief(self) -> str:
        return f"{some(array.name for array in self.scene.arrays)}; for {self.objective or 'no stated objective'}"

    def tables(self) -> list[Summary]:
        rows = [
            [array.name, side, f"{np.mean(amplitude**2):.3f}", with_prefix(float(f"{delay_s.max():.4g}"), "s")]
            for array, values in zip(self.scene.arrays, self.values.arrays, strict=True)
            for side, amplitude, delay_s in zip(
                SIDES if values.grid.sides == 2 else [""], values.amplitude, values.delay_s, strict=True
            )
        ]
        return [Summary("Settings", ["array", "side", "share of the energy", "longest delay"], rows)]

    def to_dict(self) -> dict[str, Any]:
        """The settings as arrays, nested as in the JSON file. `precoder` is complex, [subcarrier][chain][user]."""
        bs, *surfaces = map(array_section, self.values.arrays)
        named = dict(zip((s.name for s in self.scene.surfaces), surfaces, strict=True))
        objective = {"objective": self.objective} if self.objective else {}
        return {"format": FORMAT, **objective, "bs": bs, "surfaces": named, "precoder": self.values.precoder}

    def save(self, path: PathLike) -> None:
        """Write the settings as `.npz` or `.mat` if the path ends so, and otherwise as JSON."""
        document, suffix = self.to_dict(), Path(path).suffix.lower()
        if suffix not in (".npz", ".mat"):
            return write_json(path, document | {"precoder": complex_section(self.values.precoder)})
        users = [user.name for user in self.scene.users]
        document["frequencies_hz"] = self.scene.band.frequencies_hz
        if suffix == ".npz":
            return write_arrays(path, document | {"users": users})
        # A cell array, since a surface's name need not be a MATLAB identifier.
        cells = np.array([{"name": name, **sides} for name, sides in document["surfaces"].items()], object)
        return write_arrays(path, document | {"surfaces": cells, "users": np.array(users, object)})

    def for_bench(self, bench: Bench) -> sim.settings.Settings:
        """The settings' values, after checking that they have the shapes of the bench's arrays and precoder."""
        grids = [(a.grid.shape, a.grid.groups, a.grid.combined) for a in (*self.values.arrays, *bench.scene.arrays)]
        count = len(self.values.arrays)
        if grids[:count] != grids[count:] or self.values.precoder.shape != precoder_shape(bench.scene):
            raise InputError(
                f"the settings were made for other arrays, users or subcarriers than {bench.path}",
                "design them again",
            )
        return self.values


def _settings(document: dict[str, Any], bench: Bench, path: PathLike) -> Settings:
    file, scene, names = validate(_SettingsFile, document, path), bench.scene, [s.name for s in bench.scene.surfaces]
    with located(path):
        tables = named_parts(file.surfaces, "surfaces", names, names)
        surfaces = (_array_settings(tables[s.name], f"surfaces.{s.name}", s.grid) for s in scene.surfaces)
        arrays = (_array_settings(file.bs, "bs", scene.bs.grid), *surfaces)
        precoder = shaped(file.precoder, "precoder", precoder_shape(scene))
    return Settings(scene, sim.settings.Settings(arrays, precoder), file.objective)


def _nested(variables: dict[str, Any]) -> dict[str, Any]:
    """The variables of a .npz file as nested dicts, split at the dots in their names.

    A surface's own name may have dots too, which are kept.
    """
    document: dict[str, Any] = {}
    for key, value in variables.items():
        first, _, rest = key.partition(".")
        *tables, last = [first, *rest.rsplit(".", 2)] if rest else [first]
        table = document
        for name in tables:
            if not isinstance(table := table.setdefault(name, {}), dict):
                raise InputError(f"it has both {name} and {key}", "keep one of them")
        table[last] = value
    return document


def _from_arrays(variables: dict[str, Any], bench: Bench) -> dict[str, Any]:
    """The variables of a .npz or .mat file, nested as in a JSON settings file. Unrelated variables are ignored."""
    found = _nested(variables)
    if str(found.get("format", FORMAT)) != FORMAT:
        raise InputError(f"format is {str(found['format'])!r}, not {FORMAT!r}", "check that this is the right file")
    users = [str(name).strip() for name in np.ravel(found.get("users", bench.users))]
    if users != bench.users and sorted(users) == sorted(bench.users):
        raise InputError(f"its users are in the order {some(users)}", "list them in that order in the bench file")
    if "frequencies_hz" in found:
        given_hz = finite_array(found["frequencies_hz"], "frequencies_hz", float)
        made_for_hz = shaped(given_hz, "frequencies_hz", (len(bench.frequencies_hz),))
        if not np.allclose(made_for_hz, bench.frequencies_hz, rtol=1e-6):
            LOG.warning("the settings were made for other frequencies than those of %s", bench.path)

    document: dict[str, Any] = {key: found[key] for key in ("bs", "surfaces", "precoder") if key in found}
    if "objective" in found:
        document["objective"] = str(found["objective"])
    surfaces = found.get("surfaces")
    if isinstance(surfaces, dict) and isinstance(surfaces.get("name"), str):  # MATLAB's list of one struct
        surfaces = [surfaces]
    if isinstance(surfaces, list | np.ndarray):
        structs = [named_parts(one, "surfaces", ["name", *SIDES], ["name"]) for one in np.ravel(surfaces)]
        document["surfaces"] = {str(one.pop("name")): one for one in structs}
    if "precoder" in found and not isinstance(found["precoder"], dict):
        document["precoder"] = complex_section(np.asarray(found["precoder"]))
    return document


def load_settings(path: PathLike, bench: Bench) -> Settings:
    """Read a settings file, as JSON, `.npz` or `.mat`, and check it against the bench."""
    if Path(path).suffix.lower() in (".npz", ".mat"):
        variables = read_variables(Path(path), "surfaces")
        with located(path):
            document = _from_arrays(variables, bench)
        return _settings(document, bench, path)
    return _settings(read_json(Path(path), FORMAT), bench, path)
