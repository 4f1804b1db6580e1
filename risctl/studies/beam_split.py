"""Beam split before and after: each array's gain over the band, without delay lines and with them."""

from collections.abc import Sequence

from risctl.report.comparison import BeamSplit
from risctl.studies.half_space import served
from sim.analysis.pattern import bs_gain, gains_to_users
from sim.basics import decibels
from sim.scene import Scene
from sim.settings import Response


def beam_split(scene: Scene, before: Sequence[Response], after: Sequence[Response]) -> BeamSplit:
    """The first chain's beam, and the strongest beam on each side of each surface."""
    found, ghz = {}, scene.band.frequencies_hz / 1e9
    if scene.bs.antennas > 1 and scene.channel is None:
        gains = [bs_gain(scene, arrays[0])[:, 0] for arrays in (before, after)]
        old, new = (decibels(gain[:, gain.mean(0).argmax()]) for gain in gains)
        found["base station"] = ghz, old, new
    for index in range(len(scene.surfaces)):
        old, new = (gains_to_users(scene, index, arrays[index + 1]) for arrays in (before, after))
        beams = served(scene, index, new)
        for side in (0, 1):
            if users := [k for k in beams if scene.sides[index, k] == side]:
                user = users[int(new[users].mean(1).argmax())]
                found[beams[user]] = ghz, decibels(old[user]), decibels(new[user])
    return found
