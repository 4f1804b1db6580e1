"""Checks that a bench's instruments and its generator fit its scene."""

import math
from pathlib import Path

from risctl.bench.instruments import command_sets, generator_commands
from risctl.bench.schema import BenchFile, GeneratorTable, InstrumentTable
from risctl.errors import InputError, check_choice
from sim.scene import Scene


def _check_instrument(table: InstrumentTable, scene: Scene, path: Path) -> None:
    try:
        command_sets(table, path)
    except InputError as error:
        raise error.at("instrument.kind") from None
    for key, named, options in (
        ("user", table.user, scene.users),
        ("surface", table.surface, scene.surfaces),
    ):
        try:
            check_choice(key, named or options[0].name, [option.name for option in options])
        except InputError as error:
            raise error.at(f"instrument.{key}") from None
    if table.user is None and len(scene.users) > 1:
        raise InputError("instrument.user is missing", "name the user whose place the instrument takes")
    if table.chain >= scene.bs.rf_chains:
        raise InputError(f"instrument.chain is {table.chain}", f"the chains are 0 to {scene.bs.rf_chains - 1}")


def _check_generator(table: GeneratorTable, scene: Scene, path: Path) -> None:
    try:
        generator_commands(table, path)
    except InputError as error:
        raise error.at("generator.kind") from None
    if scene.power_w > table.limit * (1 + 1e-9):
        wanted, most = (10 * math.log10(watts * 1e3) for watts in (scene.power_w, table.limit))
        message = f"link.power is {wanted:.4g} dBm, over generator.limit of {most:.4g} dBm"
        raise InputError(message, "lower the power; a number without a unit is in W")


def check_devices(file: BenchFile, scene: Scene, path: Path) -> None:
    for table in file.instrument:
        _check_instrument(table, scene, path)
    if file.generator:
        _check_generator(file.generator, scene, path)
    if len({table.user or scene.users[0].name for table in file.instrument}) < len(file.instrument):
        raise InputError("two instruments have the same `user`", "add a [[user]] for the place of each")
