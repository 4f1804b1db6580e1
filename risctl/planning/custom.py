"""The way in and out for an algorithm of your own: the channel as arrays, and settings from your weights."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import sim.settings
from risctl.bench.channel import Channel, check_size
from risctl.bench.model import Bench
from risctl.errors import InputError, located
from risctl.files.settings import LONGEST_DELAY_S, Settings
from risctl.parsing.arrays import finite_array, first_place, named_parts
from risctl.planning.design import designed
from sim.basics import SIDES, Array
from sim.channel.model import channel_arrays, exact_channel
from sim.channel.sight import direct_gain
from sim.optimise.focus import focus_bs
from sim.optimise.precoder import quick_precoder
from sim.rates import Objective, ObjectiveName
from sim.scene import Grid, Scene, Surface
from sim.settings import ArraySettings
from sim.threads import one_thread

_ROUNDING = 1e-6
"""By this much a size may pass 1, as a unit phasor in single precision does."""


def channel(bench: Bench) -> Channel:
    """The bench's channel at its subcarriers, as dense arrays. It knows nothing of boards or their calibration.

    They take 16·M·N·(Nt + K) bytes for each surface; past 1 GB in all, the bench is refused.
    """
    with located(bench.path):
        check_size(bench.scene)
    found = channel_arrays(bench.scene)
    return Channel(found.frequencies_hz, found.incoming, found.outgoing, found.direct)


def _delays_s(given: Mapping[str, Any], key: str, where: str, grid: Grid) -> Array:
    delay_s = finite_array(given.get(key, np.zeros(grid.groups)), f"{where}[{key!r}]", float, grid.groups)
    wrong = (delay_s < 0) | (delay_s > (LONGEST_DELAY_S if grid.has_delays else 0))
    if wrong.any():
        hint = "give seconds, from 0 up" if grid.has_delays else "the bench gives this array no delay lines"
        raise InputError(f"{where}[{key!r}]{first_place(wrong)} is {delay_s[wrong][0]:g} s", hint)
    return delay_s.ravel()


def _array_settings(grid: Grid, weights: Array, delay_s: Array, center_hz: float) -> ArraySettings:
    """The phases make up for the turn that the delay lines give at the centre frequency."""
    phase_rad = (np.angle(weights) + 2 * np.pi * center_hz * grid.spread(delay_s)) % (2 * np.pi)
    amplitude = np.abs(weights) / np.maximum(np.linalg.norm(weights, axis=0), 1)
    return ArraySettings(grid, np.zeros_like(phase_rad), phase_rad, amplitude, delay_s)


def _bs_settings(grid: Grid, value: Any, center_hz: float) -> ArraySettings:
    where = "weights['bs']"
    given = named_parts(
        value if isinstance(value, Mapping) else {"weights": value}, where, ("weights", "delay_s"), ["weights"]
    )
    weights = finite_array(given["weights"], where, complex, grid.shape)
    wrong = np.abs(np.abs(weights) - 1) > _ROUNDING
    if wrong.any():
        message = f"{where}{first_place(wrong)} has the size {abs(weights[wrong][0]):.6g}, not 1"
        raise InputError(message, "the base station has phase shifters only: give exp(1j * phase)")
    unit = (weights / np.abs(weights)).reshape(1, -1)
    return _array_settings(grid, unit, _delays_s(given, "delay_s", where, grid)[None], center_hz)


def _surface_settings(surface: Surface, value: Any, center_hz: float) -> ArraySettings:
    grid, where = surface.grid, f"weights[{surface.name!r}]"
    given = named_parts(value, where, [*SIDES, *(f"{side}_delay_s" for side in SIDES)])
    if grid.combined and grid.group_size > 1:
        message = f"{where}: a combined feed mixes its elements, so one weight for each cannot describe it"
        raise InputError(message, "write a settings file with both phase layers, or use make_image")
    dark = np.zeros(grid.shape)
    weights = np.array(
        [finite_array(given.get(side, dark), f"{where}[{side!r}]", complex, grid.shape) for side in SIDES]
    )
    for side, name in enumerate(SIDES):
        size = np.abs(weights[side])
        if (over := size > 1 + _ROUNDING).any():
            message = f"{where}[{name!r}]{first_place(over)} has the size {size[over][0]:.6g}, over 1"
            raise InputError(message, "a passive cell cannot amplify: scale the weights down")
        if side not in surface.usable_sides and size.any():
            raise InputError(f"{where}[{name!r}] is not 0, but the board has no {name} side", "leave that side out")
    energy = (np.abs(weights) ** 2).sum(0)
    if (over := energy > 1 + 2 * _ROUNDING).any():
        message = f"{where}: at {first_place(over)}, |reflect|² + |transmit|² is {energy[over][0]:.6g}, over 1"
        raise InputError(message, "the two sides share a cell's energy: divide both by √2 for an even split")
    delay_s = np.array([_delays_s(given, f"{side}_delay_s", where, grid) for side in SIDES])
    return _array_settings(grid, weights.reshape(2, -1), delay_s, center_hz)


def _has_plain_aims(scene: Scene) -> bool:
    """Whether the base station's best beams are known whatever the surfaces do: one chain or more on each surface."""
    is_line_of_sight = scene.channel is None and not direct_gain(scene).any()
    has_one_antenna = scene.bs.antennas == scene.bs.rf_chains == 1
    return has_one_antenna or (is_line_of_sight and scene.bs.rf_chains >= len(scene.surfaces))


def make_settings(
    bench: Bench, weights: Mapping[str, Mapping[str, ArrayLike] | ArrayLike], objective: ObjectiveName | None = None
) -> Settings:
    """Settings from your own complex weights at the centre frequency; other arrays and the precoder are designed.

    A surface takes `reflect` and `transmit`, [row][col] as seen from the front; a missing side is dark. Its delay lines
    are at 0 unless `reflect_delay_s` or `transmit_delay_s` sets them. `bs` takes `weights` [chain][antenna] of size 1,
    and `delay_s`.

    For an optimiser's loop, give every surface: the call then takes about as long as `evaluate`. With a direct path,
    an imported channel or fewer chains than surfaces, give `bs` too.
    """
    scene = bench.scene
    given = named_parts(weights, "weights", [array.name for array in scene.arrays])
    fixed = {0: _bs_settings(scene.bs.grid, given["bs"], scene.band.center_hz)} if "bs" in given else {}
    for index, surface in enumerate(scene.surfaces, 1):
        if surface.name in given:
            fixed[index] = _surface_settings(surface, given[surface.name], scene.band.center_hz)
    objective = bench.chosen_objective(objective)
    if 0 not in fixed and _has_plain_aims(scene):
        aims = tuple(chain % len(scene.surfaces) for chain in range(scene.bs.rf_chains))
        fixed[0] = focus_bs(scene, aims, stagger=True)
    if len(fixed) < len(scene.arrays) or scene.has_limits:
        return designed(scene, objective, fixed=fixed).settings
    arrays, goal = tuple(fixed[index] for index in range(len(fixed))), Objective.of(scene, objective)
    with one_thread():
        precoder = quick_precoder(exact_channel(scene, arrays), goal, scene.power_w)
    return Settings(scene, sim.settings.Settings(arrays, precoder), objective)
