"""From a bench file's tables to a scene that makes physical sense."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from risctl.bench.antennas.build import build_antenna
from risctl.bench.channel import imported_channel
from risctl.bench.schema import BenchFile, BsTable, SurfaceTable, UserTable
from risctl.errors import InputError, located
from risctl.parsing.units import split_quantity
from sim.antenna import Antenna
from sim.basics import unit
from sim.channel.sight import antenna_gain, centre_path
from sim.scene import Band, BaseStation, Scene, Surface, User

_OFF_BEAM = 0.1


def _check_size(file: BenchFile) -> None:
    elements = sum(math.prod(s.elements) for s in file.surface)
    products = [
        ("elements × users", elements * len(file.user), 1 << 23),
        (
            "subcarriers × (the more of users and chains)²",
            file.band.subcarriers * max(len(file.user), file.bs.rf_chains) ** 2,
            1 << 24,
        ),
        (
            "elements × antennas, with a spherical wavefront,",
            elements * file.bs.antennas * (file.link.wavefront == "spherical"),
            1 << 27,
        ),
    ]
    for what, size, limit in products:
        if size > limit:
            raise InputError(
                f"{what} is {size:,}, past the limit of {limit:,}",
                "use fewer; docs/bench.md lists the limits",
            )


def _check_names(file: BenchFile) -> None:
    for table, names in (
        ("surface", ["bs", *(s.name for s in file.surface)]),
        ("user", [u.name for u in file.user]),
    ):
        for name in names:
            if names.count(name) > 1:
                raise InputError(
                    f"{table}[{name}].name is already taken",
                    'give each its own name; "bs" is the base station',
                )
    if not any(user.weight and user.limit is None for user in file.user):
        raise InputError("every user has weight 0, or a limit", "give at least one user a weight above 0, and no limit")


def _surface(table: SurfaceTable, band: Band) -> Surface:
    where, pitch = f"surface[{table.name}]", table.pitch or (band.wavelength_m / 2,) * 2
    if table.subsurfaces and any(n % s for n, s in zip(table.elements, table.subsurfaces, strict=True)):
        message = f"{where}.subsurfaces {list(table.subsurfaces)} do not divide its elements {list(table.elements)}"
        raise InputError(message, "choose counts that divide the rows and the columns")
    if np.linalg.norm(np.cross(unit(table.up), unit(table.normal))) < 1e-6:
        raise InputError(
            f"{where}.up is parallel to its normal",
            "give an `up` that lies in the surface, such as [0, 1, 0]",
        )
    if max(pitch) > 50 * band.wavelength_m:
        message = (
            f"{where}.pitch is {max(pitch) / band.wavelength_m:.0f} wavelengths; a number without a unit is in metres"
        )
        raise InputError(message, 'write its unit, as in "13 mm"')
    return Surface(
        table.name,
        table.position,
        table.normal,
        table.elements,
        pitch,
        table.up,
        table.subsurfaces,
        table.feed,
        element=table.element,
    )


def _check_places(scene: Scene) -> None:
    for surface in scene.surfaces:
        for where, point in (
            ("bs", scene.bs.position_m),
            *((f"user[{u.name}]", u.position_m) for u in scene.users),
        ):
            height, distance = surface.height_of(point), math.dist(point, surface.position_m)
            if distance < scene.band.wavelength_m / 2:
                raise InputError(
                    f"{where}.position is on top of the surface {surface.name}",
                    "move it away from the surface",
                )
            if abs(height) < 1e-6 * distance:
                raise InputError(
                    f"{where}.position lies in the plane of the surface {surface.name}", "move it to one side"
                )
            if where == "bs" and height < 0:
                hint = "turn the surface's `normal` toward the base station; `risctl show` draws it"
                raise InputError(f"bs.position is behind the surface {surface.name}", hint)
    for user in scene.users:
        where, nearest_m = f"user[{user.name}]", min(math.dist(user.position_m, s.position_m) for s in scene.surfaces)
        if (
            user.direct_loss_db is not None
            and math.dist(user.position_m, scene.bs.position_m) < scene.band.wavelength_m
        ):
            raise InputError(
                f"{where} has a direct path, but stands on the base station", "move it, or remove `direct`"
            )
        if user.uncertainty_m > nearest_m / 2:
            message = f"{where}.uncertainty is over half its distance from a surface; a bare number is in metres"
            raise InputError(message, 'write its unit, as in "5 cm"')
    paths = (centre_path(scene, s, np.array([scene.band.center_hz])) * s.grid.size for s in scene.surfaces)
    if max(abs(path).max() for path in paths) ** 2 * scene.bs.antennas * scene.power_w / scene.noise_w < 1e-30:
        raise InputError(
            "link: no signal reaches any user", "check the units of absorption (1/m), power and the positions"
        )


def _antenna(table: BsTable | UserTable, where: str, band: Band, path: Path) -> Antenna:
    with located(where):
        return build_antenna(table, table.position, band.center_hz, path)


def _user(table: UserTable, band: Band, path: Path) -> User:
    antenna = _antenna(table, f"user[{table.name}]", band, path)
    if table.limit is not None and "weight" in table.model_fields_set and table.weight:
        raise InputError(
            f"user[{table.name}] has both a limit and a weight", "a user with a limit is not served; remove one"
        )
    weight = table.weight * (table.limit is None)
    return User(table.name, table.position, weight, antenna, table.direct, table.uncertainty, table.limit)


def _with_channel(scene: Scene, file: BenchFile, path: Path) -> Scene:
    for user in (user for user in scene.users if user.uncertainty_m):
        message = f"user[{user.name}].uncertainty needs the geometry, but link.channel replaces it"
        raise InputError(message, "remove one of the two")
    with located("link.channel"):
        return replace(scene, channel=imported_channel(file.link.channel, scene, path))


def placed_scene(file: BenchFile, path: Path) -> Scene:
    """The scene with everything where the bench file puts it, even if no signal could pass.

    `path` is that of the bench file, to which the paths of antenna patterns are relative.
    """
    _check_size(file)
    _check_names(file)
    band, table = Band(file.band.center, file.band.bandwidth, file.band.subcarriers), file.bs
    if table.antennas % (table.delays_per_chain or 1):
        message = f"bs.delays_per_chain {table.delays_per_chain} does not divide its {table.antennas} antennas"
        raise InputError(message, "choose a count that divides the antennas")
    bs = BaseStation(
        table.position,
        band.wavelength_m / 2,
        table.axis,
        table.antennas,
        table.rf_chains,
        table.delays_per_chain,
        antenna=_antenna(table, "bs", band, path),
    )
    surfaces = tuple(_surface(surface, band) for surface in file.surface)
    users = tuple(_user(user, band, path) for user in file.user)
    return Scene(band, file.link.power, file.link.noise, bs, surfaces, users, file.link.absorption, file.link.wavefront)


def build_scene(file: BenchFile, path: Path) -> Scene:
    scene = placed_scene(file, path)
    _check_places(scene)
    return scene if file.link.channel is None else _with_channel(scene, file, path)


def _pointing_warnings(scene: Scene) -> Iterator[str]:
    ends: list[BaseStation | User] = [scene.bs, *scene.users]
    for end in ends:
        best = max(antenna_gain(scene, surface, end).max() for surface in scene.surfaces) / end.antenna.peak
        if best < _OFF_BEAM:
            where = "bs" if end is scene.bs else f"user[{end.name}]"
            level = (
                f"at best {-10 * math.log10(best):.0f} dB under its peak" if best > 1e-30 else "with no gain that way"
            )
            yield f"{where} points away from every surface, {level}; `toward` is a point, not a direction"


def scene_warnings(scene: Scene, file: BenchFile, link: Mapping[str, object]) -> Iterator[str]:
    """Warnings about what a bench file may say but probably does not mean. `link` is its table `[link]` as typed."""
    for key in ("power", "noise"):
        number, unit = split_quantity(link[key])
        if not unit and number >= 1:
            yield (
                f"link.{key} = {number:g} has no unit, so it is {number:g} W ({10 * math.log10(number) + 30:.0f} dBm); "
                f'write "{number:g} dBm" or "{number:g} W"'
            )
    if scene.channel is None:
        yield from _pointing_warnings(scene)
        antennas = [scene.bs.antenna, *(user.antenna for user in scene.users)]
        yield from dict.fromkeys(note for antenna in antennas if antenna.table for note in antenna.table.notes)
        return
    given = set().union(*(table.model_fields_set for table in (file.link, file.bs, *file.surface, *file.user)))
    if unused := sorted(given & {"absorption", "direct", "element", "gain", "pattern", "toward"}):
        yield f"link.channel holds every gain and path, so these keys are not used: {', '.join(unused)}"
