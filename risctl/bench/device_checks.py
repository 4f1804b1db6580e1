"""Checks that a bench's instruments and its generator fit its scene."""

import math
from collections import Counter
from pathlib import Path

from risctl.bench.instruments import command_sets, generator_commands
from risctl.bench.mounts import MOCK
from risctl.bench.schema import BenchFile, GeneratorTable, InstrumentTable
from risctl.errors import InputError, check_choice, located
from sim.scene import Scene


def _check_instrument(table: InstrumentTable, scene: Scene, path: Path) -> None:
    with located("instrument.kind"):
        command_sets(table, path)
    for key, named, options in (
        ("user", table.user, scene.users),
        ("surface", table.surface, scene.surfaces),
    ):
        with located(f"instrument.{key}"):
            check_choice(key, named or options[0].name, [option.name for option in options])
    if table.user is None and len(scene.users) > 1:
        raise InputError("instrument.user is missing", "name the user whose place the instrument takes")
    if table.chain >= scene.bs.rf_chains:
        raise InputError(f"instrument.chain is {table.chain}", f"the chains are 0 to {scene.bs.rf_chains - 1}")
    counts = {"parameter": len(table.parameter)} if len(table.parameter) > 1 else {}
    counts |= {"switch.select": len(table.switch.select)} if table.switch else {}
    for key, count in counts.items():
        if count != scene.bs.rf_chains:
            message = f"instrument.{key} has {count} entries, but bs.rf_chains is {scene.bs.rf_chains}"
            raise InputError(message, "give one for each chain, in the chains' order")
    ways = [(table.parameter_of(n), table.switch and table.switch.select[n]) for n in range(scene.bs.rf_chains)]
    if table.reaches_every_chain and len(set(ways)) < len(ways):
        hint = "give each chain an S-parameter of its own, or a command of its own in switch.select"
        raise InputError(
            f"the instrument at {table.user or scene.users[0].name} reads two chains in the same way", hint
        )
    if table.switch and table.switch.address == MOCK and table.address not in (None, MOCK):
        raise InputError("a mock switch cannot serve a real instrument", "give instrument.switch its address")


def _check_generator(table: GeneratorTable, scene: Scene, path: Path) -> None:
    with located("generator.kind"):
        generator_commands(table, path)
    if scene.power_w > table.limit * (1 + 1e-9):
        wanted, most = (10 * math.log10(watts * 1e3) for watts in (scene.power_w, table.limit))
        message = f"link.power is {wanted:.4g} dBm, over generator.limit of {most:.4g} dBm"
        raise InputError(message, "lower the power; a number without a unit is in W")


def check_devices(file: BenchFile, scene: Scene, path: Path) -> None:
    for table in file.instrument:
        _check_instrument(table, scene, path)
    if file.generator:
        _check_generator(file.generator, scene, path)
    pairs = Counter(
        (table.user or scene.users[0].name, chain)
        for table in file.instrument
        for chain in (range(scene.bs.rf_chains) if table.reaches_every_chain else [table.chain])
    )
    for user, chain in (pair for pair, count in pairs.items() if count > 1):
        hint = "add a [[user]] for the place of each, or give each its own `chain`"
        raise InputError(f"two instruments have the same `user` and `chain`: {user} and {chain}", hint)
