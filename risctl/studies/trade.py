"""The trade between two users whom the same cells serve."""

import numpy as np

from risctl.report.page import Trade
from sim.basics import decibels, squared
from sim.channel.model import analog_beams, search_channel
from sim.model.hardware import Coded
from sim.quantize.fields import Fields
from sim.quantize.polish import serves_at_once
from sim.quantize.rounding import Quantized
from sim.quantize.stepper import Stepper
from sim.scene import Scene
from sim.settings import weights_at
from sim.threads import one_thread


def trade_of(scene: Scene, real: Quantized) -> Trade | None:
    """At the band's centre, for one surface with a user on each side. The ideal is lossless, with any split."""
    users = np.flatnonzero([user.weight for user in scene.users])
    if len(scene.surfaces) > 1 or sorted(scene.sides[0, users]) != [0, 1] or not isinstance(real.arrays[1], Coded):
        return None
    channel = search_channel(scene.thinned(1))
    if not serves_at_once(channel, real.arrays[1].hardware, 1, users):
        return None
    hop, weights = channel.hops[0], weights_at(real.arrays, channel.frequencies_hz)
    gain = channel.effective(weights).gain
    chosen = np.sqrt(squared(gain[0]).sum(1)) + 1e-150
    fields = Fields.of(channel, weights, 1, gain, gain.conj() / chosen[:, None] ** 2)
    with one_thread():
        stepper = Stepper(real.arrays[1].hardware, channel.frequencies_hz)
        sampled = np.abs(fields.sampled(stepper, real.arrays[1].codes, np.random.default_rng(0))[1]) * chosen
    arriving = np.linalg.norm(analog_beams(scene, weights[0])[0] @ hop.launch[0].T @ hop.arrive[0], axis=0)
    ways = {int(user): out.channel[0, at] for out in hop.exits for at, user in enumerate(out.users)}
    split, unit = np.linspace(0.03, np.pi / 2 - 0.03, 100), np.sqrt(scene.noise_w)
    ideal = np.column_stack([np.cos(split), np.sin(split)]) * [np.abs(ways[int(k)]) @ arriving for k in users]
    reached = np.unique(np.vstack([sampled, chosen])[:, users], axis=0)[::-1]
    front = reached[reached[:, 1] >= np.maximum.accumulate(reached[:, 1])]
    levels = (decibels(sizes * unit) for sizes in (front, ideal, chosen[users]))
    return Trade([scene.users[k].name for k in users], *levels)
