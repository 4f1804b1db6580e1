"""Nulls over the air. The calibrated model proposes a pattern; what is then read there corrects the next proposal."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from risctl.bench.model import Bench
from risctl.files.readings import Reading
from risctl.lab.learning.records import probe_frequencies
from risctl.planning.aiming import Aimer, points_toward
from risctl.planning.limits import limits_with, need_limits
from risctl.planning.path import MeasuredPath
from risctl.planning.responses import assumed_registers
from risctl.planning.results import unmet_limits
from sim.basics import Array, squared
from sim.channel.model import ChannelModel
from sim.model.hardware import Coded
from sim.quantize.nulls import hold
from sim.quantize.polish import cell_searches
from sim.scene import User
from sim.settings import ArraySettings

Pattern = Mapping[str, bytes]
ROUNDS = 10
_AIM = 0.5
"""The share of a limit that is aimed at, so that an error of the model does not break it."""
_DEEPEST, _MEMORY = 1e-9, 0.8


def level_w(bench: Bench, values: Array) -> float:
    """What arrives while all of the power is sent."""
    return float(squared(values).mean() * bench.scene.power_w if np.iscomplexobj(values) else values.mean())


def _offset(predicted: Array, measured: Array) -> Array:
    """What must be added to S (rounds, M) to give the readings: S itself, or its size. Late rounds count most."""
    from scipy.optimize import least_squares

    weights = _MEMORY ** np.arange(len(predicted))[::-1]
    if np.iscomplexobj(measured):
        return np.asarray(np.average(measured - predicted, 0, weights))
    unit = measured.max() + np.abs(predicted).max() + 1e-300

    def misfit(point: Array) -> Array:
        return np.asarray(weights * (np.abs(predicted / unit + complex(*point)) - measured / unit).ravel())

    found = min((least_squares(misfit, start) for start in (*np.eye(2), *-np.eye(2))), key=lambda fit: fit.cost)
    return np.array([complex(*found.x) * unit])


@dataclass(frozen=True, eq=False)
class Nuller:
    """Changes the surface `name` to serve the path's user within the others' limits, or to `minimise` that user."""

    path: MeasuredPath
    name: str
    frequencies_hz: Array
    minimise: bool

    def _arrays(self, pattern: Pattern) -> list[Coded | ArraySettings]:
        bench, arrays = self.path.bench, list[Coded | ArraySettings](self.path.undriven())
        for name, data in pattern.items():
            arrays[bench.mounts[name].index] = Coded(bench.hardware(name), bench.mounts[name].layout.unpack(data))
        return arrays

    @property
    def _unit(self) -> Array:
        """A reading's S over the model's gain, (M, K)."""
        scene, model = self.path.bench.scene, self.path.bench.model
        gains = [model.cable(user, self.path.chain, self.frequencies_hz) for user in range(len(scene.users))]
        return np.asarray(np.transpose(gains) * np.sqrt(scene.noise_w))

    def predicted(self, pattern: Pattern) -> Array:
        """S at each user, (M, K)."""
        return np.asarray(self.path.bench.model.s21(self._arrays(pattern), self.frequencies_hz)[:, :, self.path.chain])

    def proposed(self, start: Pattern, offsets: Array | float = 0.0) -> Pattern:
        """The model's best pattern near `start`, if `offsets` (M, K) are added to its S."""
        scene, mount, user, unit = self.path.bench.scene, self.path.bench.mounts[self.name], self.path.user, self._unit
        limits_w = np.array([_AIM * (one.limit_w or np.inf) for one in scene.users])

        def levels_w(received: Array) -> Array:
            return np.asarray(squared(received[..., 0] * unit + offsets).mean(-2) * scene.power_w)

        def worth(received: Array) -> Array:
            log_level = np.log(levels_w(received)[..., user] + 1e-300)
            return np.zeros_like(log_level) if self.minimise else np.asarray(log_level)

        channel, arrays = ChannelModel(scene, self.frequencies_hz), self._arrays(start)
        if self.minimise:
            typical_w = level_w(self.path.bench, self.predicted(start)[:, user]) + scene.noise_w
            limits_w = np.where(np.arange(len(limits_w)) == user, _DEEPEST * typical_w, np.inf)
        chain = np.zeros((len(self.frequencies_hz), scene.bs.rf_chains, 1))
        chain[:, self.path.chain] = 1
        for search in cell_searches(channel, arrays, mount.index, chain):
            hold(search, worth, lambda received: levels_w(received) / limits_w)
            start = {**start, self.name: mount.layout.pack(search.codes)}
            if (levels_w(search.received) <= limits_w).all():
                break
        return start

    def excess(self, readings: Sequence[Reading]) -> float:
        """The worst level over its limit; in minimising, the level itself."""
        bench = self.path.bench
        limits_w = {user.name: 1 if self.minimise else user.limit_w or np.inf for user in bench.scene.users}
        return max(level_w(bench, reading.values) / limits_w[reading.user] for reading in readings)

    def found(self, start: Pattern, take: Callable[[Pattern], Sequence[Reading]]) -> Pattern:
        """The best pattern in at most `ROUNDS` readings."""
        bench, pattern, offsets = self.path.bench, start, np.zeros_like(self._unit)
        rounds: list[tuple[Pattern, Array, Sequence[Reading]]] = []
        for _ in range(ROUNDS):
            pattern = self.proposed(pattern, offsets)
            rounds.append((pattern, self.predicted(pattern), readings := take(pattern)))
            if not self.minimise and self.excess(readings) <= (1 + _AIM) / 2:
                break
            for at, reading in enumerate(readings):
                user, values = bench.users.index(reading.user), np.array([taken[at].values for *_, taken in rounds])
                measured = values if reading.is_trace else np.sqrt(np.maximum(values, 0) / bench.scene.power_w)
                offsets[:, user] = _offset(np.array([predicted[:, user] for _, predicted, _ in rounds]), measured)

        def left_w(predicted: Array, readings: Sequence[Reading]) -> float:
            """Near the noise, one low reading may be luck. So in minimising, the corrected model has an equal say."""
            expected_w = level_w(bench, (predicted + offsets)[:, self.path.user]) if self.minimise else 0.0
            return self.excess(readings) + expected_w

        return min(rounds, key=lambda one: left_w(*one[1:]))[0]


class Sparing:
    """Changes a surface's beams so that they keep the users' limits, while the other boards hold what is `held`."""

    def __init__(self, bench: Bench, aimer: Aimer, held: Mapping[str, bytes]) -> None:
        self._bench, self._aimer, self._held = bench, aimer, dict(held)

    def _path_to(self, direction_deg: Sequence[float], distance_m: float | None) -> MeasuredPath:
        """On the bench with one more user, who stands where the beam points."""
        aimer, scene = self._aimer, self._bench.scene
        x, y, z = points_toward(aimer.surface, np.array([direction_deg], float), distance_m, aimer.side)[0].tolist()
        bench = replace(self._bench, scene=replace(scene, users=(*scene.users, User("", (x, y, z)))))
        return MeasuredPath(bench, bench.instrument.chain, aimer.mount.surface_index, len(scene.users))

    def __call__(self, registers: bytes, direction_deg: Sequence[float], distance_m: float | None) -> bytes:
        """The beam itself, or the nearest one that keeps the limits. If none is found, it raises `LimitNotMet`."""
        if not self._bench.scene.has_limits:
            return registers
        path, name = self._path_to(direction_deg, distance_m), self._aimer.mount.name
        state = self._held | {name: registers}
        if path.responses(state) is None:  # what is not known is taken to do its worst, which is to serve the beam
            state = assumed_registers(path, [name]) | {name: registers}
        if unmet_limits(limits_with(path, state)):
            state = dict(Nuller(path, name, probe_frequencies(self._bench), minimise=False).proposed(state))
            hint = "raise the limit, lower link.power, or point the beam further from that user"
            need_limits(
                limits_with(path, state), "the best beam found toward {:.1f}°, {:.1f}°".format(*direction_deg), hint
            )
        return state[name]
