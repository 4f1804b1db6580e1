"""The link at the level at which it was measured, which is the level of every rate of real boards."""

from dataclasses import dataclass, replace

import numpy as np

from risctl.bench.model import Bench
from risctl.bench.schema import InstrumentTable
from sim.basics import Array, squared
from sim.model.bench import BenchModel
from sim.scene import Scene


def own_instrument(bench: Bench, user: str) -> InstrumentTable | None:
    """The table of the first instrument that stands at this user, if there is any."""
    return next((keys for keys in bench.file.instrument if (keys.user or bench.users[0]) == user), None)


def stated_losses_db(bench: Bench) -> Array:
    """The loss (K,) in the cables of each user's instrument; NaN where its readings have no absolute level.

    A user without an instrument gets the first one's, since a calibration carries that level over to it.
    """
    tables = (own_instrument(bench, user) or bench.instrument for user in bench.users)
    return np.array([keys.loss_db for keys in tables], float)


def cable_power(model: BenchModel) -> Array:
    """The power gain (K,) of each user's cables, in the mean over the chains and the band."""
    scene = model.scene
    gains = [
        [model.cable(user, chain, scene.band.frequencies_hz) for chain in range(scene.bs.rf_chains)]
        for user in range(len(scene.users))
    ]
    return np.asarray(squared(np.array(gains)).mean((1, 2)))


@dataclass(frozen=True, eq=False)
class Link:
    """The bench's `scene` with each user's channel raised or lowered to the level that its calibration has measured.

    `level_db` (K,) is that change. `cable_db` is what the readings have on top of it, which is no part of the link.
    `is_relative` marks the users who keep the model's level, because their readings have no absolute one.
    """

    scene: Scene
    level_db: Array
    cable_db: Array
    is_relative: Array

    @classmethod
    def of(cls, bench: Bench) -> "Link":
        scene, losses_db = bench.scene, stated_losses_db(bench)
        read_db = 10 * np.log10(cable_power(bench.model))
        is_measured, is_relative = read_db != 0, np.isnan(losses_db)
        level_db = np.where(is_measured & ~is_relative, read_db + losses_db, 0)
        return cls(_at_levels(scene, 10 ** (level_db / 10)), level_db, read_db - level_db, is_measured & is_relative)

    def modelled(self, gain: Array) -> Array:
        """A gain (M, K, chains) of this link, at the level of the lossless model."""
        return np.asarray(gain / 10 ** (self.level_db / 20)[:, None])


def without_allowance(scene: Scene) -> Scene:
    """The scene for measured levels, whose limits need no allowance for what a calibration found in the cables."""
    return replace(scene, users=tuple(replace(user, limit_gain=1.0) for user in scene.users))


def _at_levels(scene: Scene, levels: Array) -> Scene:
    """The scene with all that each user receives multiplied by a power gain (K,).

    A loss eases no user's limit, since it may lie in a cable whose `loss` was not stated.
    """
    if (levels == 1).all():
        return scene
    users = tuple(
        replace(user, antenna=replace(user.antenna, level=level), limit_gain=max(user.limit_gain / level, 1.0))
        for user, level in zip(scene.users, levels.tolist(), strict=True)
    )
    if (channel := scene.channel) is not None:
        sizes = np.sqrt(levels)[:, None]
        outgoing = {name: hop * sizes for name, hop in channel.outgoing.items()}
        channel = replace(channel, outgoing=outgoing, direct=channel.direct * sizes)
    return replace(scene, users=users, channel=channel)
