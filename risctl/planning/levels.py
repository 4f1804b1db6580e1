"""The link budget: from the radiated power to each user's SNR, a line at a time."""

import math
from dataclasses import dataclass, replace

import numpy as np

from risctl.bench.model import Bench
from risctl.display import NO_SIGNAL_DB, Shown, Summary, figure, some, table
from risctl.files.image import Image
from risctl.files.settings import Settings
from risctl.planning.design import state_of
from risctl.planning.link import Link
from sim.basics import Array, decibels
from sim.channel.model import exact_channel
from sim.channel.sight import End, antenna_gain, cell_gain
from sim.rates import signal_and_clutter
from sim.scene import Scene, Surface
from sim.threads import one_thread

_RECEIVED, _NOISE, _SNR = "received power (dBm)", "noise over all subcarriers (dBm)", "SNR (dB)"
_SHARE, _CELLS, _OTHERS = (
    "this user's share (dB)",
    "split, focus, rounding and cells' loss (dB)",
    "direct path and other surfaces (dB)",
)
_CHANNEL = "channel through the surface (dB)"
_LEFT = (_SHARE, _CELLS, _CHANNEL, _OTHERS, _SNR)
"""The terms that mean nothing for a user who is sent nothing."""


@dataclass(frozen=True, eq=False, repr=False)
class LinkBudget(Shown):
    """`lines[user]` has each term by its name. Those before the received power add up to it.

    The terms follow the strongest way to the user, which leads through `surfaces[user]`.
    """

    lines: dict[str, dict[str, float]]
    surfaces: dict[str, str]

    def _brief(self) -> str:
        return some(f"{user} {lines[_RECEIVED]:.1f} dBm" for user, lines in self.lines.items())

    def tables(self) -> list[Summary]:
        columns = list(self.lines.values())
        rows = (
            [
                term,
                *(figure(c[term] if c[_RECEIVED] > NO_SIGNAL_DB or term not in _LEFT else math.nan) for c in columns),
            ]
            for term in columns[0]
        )
        return [table("Link budget", ["", *(f"{user} via {self.surfaces[user]}" for user in self.lines)], rows)]


def _db(power: float | Array) -> float:
    return float(decibels(np.sqrt(power)))


def _own_power_w(scene: Scene, gain: Array, precoder: Array) -> Array:
    return np.asarray(signal_and_clutter(gain @ precoder)[0].sum(0) * scene.noise_w)


def _hop_terms(scene: Scene, surface: Surface, end: End) -> tuple[float, float, float]:
    """The antenna's gain, the path's and the cells', in dB. Gains are averaged over the surface as amplitudes."""
    distance_m = math.dist(end.position_m, surface.position_m)
    absorbed_db = 10 * math.log10(math.e) * scene.absorption_per_m * distance_m
    antenna, cell = (float(decibels(np.sqrt(gain(scene, surface, end)).mean())) for gain in (antenna_gain, cell_gain))
    return antenna, float(decibels(scene.band.wavelength_m / (4 * np.pi * distance_m))) - absorbed_db, cell


def _geometry_terms(scene: Scene, surface: Surface, user: End) -> dict[str, float]:
    inward, outward = _hop_terms(scene, surface, scene.bs), _hop_terms(scene, surface, user)
    return {
        "base station's antenna (dBi)": inward[0],
        "its array, 10·log Nt (dB)": _db(scene.bs.antennas),
        "path to the surface (dB)": inward[1],
        "cell on arrival (dBi)": inward[2],
        "elements in phase, 20·log N (dB)": 2 * _db(surface.grid.size),
        "cell on departure (dBi)": outward[2],
        "path to the user (dB)": outward[1],
        "user's antenna (dBi)": outward[0],
    }


def link_budget(bench: Bench, source: Settings | Image) -> LinkBudget:
    """Each user's level with these settings or this image, in terms that can be checked by hand."""
    scene = bench.scene
    state = state_of(bench, source)
    blocked = tuple(replace(user, direct_loss_db=None) for user in scene.users)
    given = scene.channel and replace(scene.channel, direct=0 * scene.channel.direct)
    with one_thread():
        whole, through = exact_channel(scene, state.arrays), []
        for surface, array in zip(scene.surfaces, state.arrays[1:], strict=True):
            alone = replace(scene, surfaces=(surface,), users=blocked, channel=given)
            through.append(_own_power_w(scene, exact_channel(alone, [state.arrays[0], array]).gain, state.precoder))
    received_w = _own_power_w(scene, whole.gain, state.precoder)
    sent_w = np.maximum((state.precoder.conj() * (whole.gram @ state.precoder)).real.sum((0, 1)), 0)
    measured_db = Link.of(bench).level_db * isinstance(source, Image)
    lines, surfaces = {}, {}
    for k, (user, best) in enumerate(zip(scene.users, np.argmax(through, axis=0), strict=True)):
        terms = {
            "radiated power (dBm)": _db(sent_w.sum()) + 30,
            _SHARE: _db(sent_w[k]) - _db(sent_w.sum()),
        }
        rest = _CHANNEL
        if scene.channel is None:
            terms |= _geometry_terms(scene, scene.surfaces[best], user)
            rest = _CELLS
        terms[rest] = _db(through[best][k]) + 30 - sum(terms.values())
        terms[_OTHERS] = _db(received_w[k]) - _db(through[best][k])
        if measured_db.any():
            terms["measured level, over the model's (dB)"] = float(measured_db[k])
        terms[_RECEIVED] = _db(received_w[k]) + 30 + float(measured_db[k])
        terms[_NOISE] = _db(scene.noise_w * scene.band.subcarriers) + 30
        lines[user.name], surfaces[user.name] = (
            terms | {_SNR: terms[_RECEIVED] - terms[_NOISE]},
            scene.surfaces[best].name,
        )
    return LinkBudget(lines, surfaces)
