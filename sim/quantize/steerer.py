"""Beams of one surface toward many points at once: the fast way to a codebook, and to each step of a tracker."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sim.basics import Array, C, Side, phasor, squared
from sim.channel.sight import element_channel, spreading
from sim.model.hardware import Codes, Control, Hardware
from sim.quantize.exact import TURN, Choice, best_direction
from sim.quantize.nearest import nearest_delays, shift_past_gaps_s
from sim.quantize.stepper import Score, Stepper
from sim.scene import Scene, Surface

_FREQUENCIES = 16
_NARROW = 0.995
"""A beam whose elements keep this share of their size in the mean over the band is as good as one of a single tone."""
_SPLIT = 0.75
"""Under this share, the beam splits so far that only the general search will do."""


@dataclass(frozen=True, eq=False)
class Beams:
    """For D beams: each control's `codes` (D, slots), the `gain` as an amplitude, and the `delay_s` that each asks for.

    A beam that is not `settled` needs the general search.
    """

    codes: Codes
    gain: Array
    delay_s: Array
    settled: Array


def _choices(controls: list[Control], tables: list[Array], slots: int) -> list[Choice]:
    """One for each set of slots that have the same controls stuck alike."""
    stuck = np.array([control.stuck for control in controls]).reshape(len(controls), slots)
    kinds, kind_of = np.unique(stuck, axis=1, return_inverse=True)
    choices = []
    for number, kind in enumerate(kinds.T):
        allowed = [np.arange(c.count) if code < 0 else np.array([code]) for c, code in zip(controls, kind, strict=True)]
        choices.append(
            Choice.of(np.flatnonzero(kind_of == number), [(a, t[a]) for a, t in zip(allowed, tables, strict=True)])
        )
    return choices


class Steerer:
    """Focuses one side of a board from the base station's centre. Check `suits` first.

    At one frequency, without delay lines and without coupling, the result is the exact optimum. Over a band it is the
    optimum for the mean over the band, improved by a step toward the best rate at an SNR of 20 dB. Delay codes are
    searched with the phases that absorb their turn.
    """

    def __init__(self, scene: Scene, surface: Surface, hardware: Hardware, side: Side) -> None:
        self._scene, self._surface, self._hardware, self._side = scene, surface, hardware, side
        self.frequencies_hz = np.unique(scene.thinned(_FREQUENCIES).band.frequencies_hz)
        self._offsets_hz = self.frequencies_hz - scene.band.center_hz
        self._squares_m2 = squared(surface.offsets_m).sum(1)
        self._moved, self._lines = self._parted(hardware, side)
        self._tables = {
            index: control.factor(self.frequencies_hz)[side] * np.ones((len(self.frequencies_hz), 1))
            for index, control in enumerate(hardware.controls)
        }
        self._rest = {
            i: self._resting(i, c) for i, c in enumerate(hardware.controls) if i not in self._moved + self._lines
        }
        arriving = element_channel(scene, surface, scene.bs, self.frequencies_hz)
        arriving /= np.maximum(np.abs(arriving).mean(1, keepdims=True), 1e-300)
        self._lit = arriving * hardware.static(self.frequencies_hz)[side]
        if hardware.room is not None and (warp := hardware.room.warp(self.frequencies_hz)) is not None:
            self._lit *= warp[side]
        for index, codes in self._rest.items():
            self._lit = self._lit * self._factor(index, codes)
        self._inward_m = scene.paths_m(surface, scene.bs.position_m)
        self._shifter = hardware.controls[self._moved[0]]
        moved = [hardware.controls[index] for index in self._moved]
        self._choices = _choices(moved, [self._tables[i].mean(0) for i in self._moved], len(self._shifter.stuck))

    @cached_property
    def _stepper(self) -> Stepper:
        """For this side's delay line and phases alone, in that order: all else is in the shares."""
        frequencies_hz, grid = self.frequencies_hz, replace(self._hardware.grid, sides=1)
        controls = tuple(
            replace(c, sides=(0,), table=c.undelayed(frequencies_hz)[[self._side]], table_hz=frequencies_hz, errors=())
            for c in (self._hardware.controls[index] for index in self._lines + self._moved)
        )
        return Stepper(Hardware(grid, controls, np.ones((1, grid.size))), frequencies_hz)

    @staticmethod
    def _parted(hardware: Hardware, side: int) -> tuple[list[int], list[int]]:
        """The controls that set each slot's value, and the delay lines that can move."""
        acting = {index: control for index, control in enumerate(hardware.controls) if side in control.sides}
        moved = [i for i, c in acting.items() if c.kind in ("phase", "state")]
        return moved, [i for i, c in acting.items() if c.kind == "delay" and (c.stuck < 0).any()]

    @classmethod
    def suits(cls, hardware: Hardware, side: int) -> bool:
        moved, lines = cls._parted(hardware, side)
        slots = {hardware.controls[index].blocks for index in moved}
        plain = not hardware.grid.combined and len(lines) <= 1 and len(slots) == 1
        return plain and not (lines and slots != {None}) and not hardware.shares_energy_freely

    @property
    def entries_per_beam(self) -> int:
        """About how many numbers one beam takes while it is computed."""
        moves = sum(len(choice.slots) * len(choice.values) for choice in self._choices)
        return int(self._lit.size) + 2 * moves + (self._stepper.work if self._lines else 0)

    def _resting(self, index: int, control: Control) -> Array:
        """An amplitude is set for the most signal; what does not touch this side stays at its first code."""
        best = int(np.abs(self._tables[index]).mean(0).argmax()) if control.kind == "amplitude" else 0
        return control.acting(np.full(len(control.stuck), best))

    def _factor(self, index: int, codes: Array) -> Array:
        """What one control's codes (..., slots) do to each element, (M, ..., N)."""
        control = self._hardware.controls[index]
        return control.spread(self._tables[index][:, control.columns(codes)])

    def _onward(self, points_m: Array) -> tuple[Array, Array]:
        """The path (D, N) from each element to each point, and the size of its channel, which adds up to 1."""
        surface = self._surface
        toward = points_m - surface.position_m
        distance, along = np.sqrt((toward * toward).sum(1, keepdims=True)), toward @ surface.offsets_m.T
        if self._scene.wavefront == "planar":
            return distance - along / distance, np.full(along.shape, 1 / along.shape[1])
        path_m = np.sqrt(distance * distance - 2 * along + self._squares_m2)
        size = spreading(self._scene, path_m) / (np.sqrt(path_m) if surface.element == "aperture" else 1)
        return path_m, size / size.sum(1, keepdims=True)

    def _shares(self, path_m: Array, size: Array, bend_rad: Array | float = 0.0) -> Array:
        """Each element's part of the field at each point, (D, M, N), without the delay that all have in common."""
        excess_m = path_m - path_m[:, :1]
        shares = np.empty((len(path_m), *self._lit.shape), complex)
        shares[:, 0] = size * phasor(excess_m * (-TURN / C * self.frequencies_hz[0]) + bend_rad)
        if len(self.frequencies_hz) > 1:
            step = phasor(excess_m * (-TURN / C * (self.frequencies_hz[1] - self.frequencies_hz[0])))
            for m in range(1, len(self.frequencies_hz)):
                np.multiply(shares[:, m - 1], step, out=shares[:, m])
        shares *= self._lit
        return shares

    def shares(self, points_m: Array) -> Array:
        """(D, M, N), such that the gain is the sum over N of these times `weights`."""
        return self._shares(*self._onward(points_m))

    def weights(self, codes: Codes) -> Array:
        """What the codes (D, slots) of each control do, (D, M, N)."""
        factors = [self._factor(index, codes[index]) for index in self._moved + self._lines]
        return np.asarray(np.prod(factors, axis=0) if len(factors) > 1 else factors[0]).transpose(1, 0, 2)

    def _delay_codes(self, shares: Array, lag_s: Array, wanted_s: Array) -> Array:
        """Each line's code (D, groups): near the wanted delay, with the turn that its cells' phases make up for best.

        `lag_s` (D,) is when the field is to arrive if the lines have just the `wanted_s`.
        """
        line = self._hardware.controls[self._lines[0]]
        missing_s = np.maximum(wanted_s.max(1) - np.ptp(line.mean_delay_s), 0)  # half is clipped at each end
        added_s = line.mean_delay_s.min() - missing_s / 2 + shift_past_gaps_s(line, wanted_s)[:, 0]
        start = [line.acting(nearest_delays(line, wanted_s + added_s[:, None]))]
        start += [np.zeros((len(shares), self._hardware.grid.size), int)] * len(self._moved)
        pull = (shares * phasor(TURN * np.outer(lag_s + added_s, self._offsets_hz))[..., None]).swapaxes(0, 1)
        return self._stepper.improve(tuple(start), Score(pull[None]))[0]

    def _phase_codes(self, codes: list[Array], mean_shares: Array) -> None:
        shares = self._shifter.gather(mean_shares)
        direction = best_direction(self._choices, shares, np.zeros(len(shares)))
        for index in self._moved:
            codes[index] = np.empty(shares.shape, int)
        for choice in self._choices:
            states = choice.facing(shares[:, choice.slots], direction)
            for index, options in zip(self._moved, choice.codes, strict=True):
                codes[index][:, choice.slots] = options[states]

    def beams(self, points_m: Array, bend_rad: Array | float = 0.0) -> Beams:
        """The beams toward points (D, 3). A `bend_rad` (N,) on the wavefront widens them."""
        grid, (path_m, size), count = self._hardware.grid, self._onward(points_m), len(points_m)
        shares = self._shares(path_m, size, bend_rad)
        codes: list[Array] = [np.empty(0, int)] * len(self._hardware.controls)
        for index, resting in self._rest.items():
            codes[index] = np.broadcast_to(resting, (count, len(resting)))
        lag_s, delay_s, aimed = (path_m - path_m[:, :1] + self._inward_m) / C, np.zeros(count), shares
        common_s = lag_s.sum(1) / grid.size
        if self._lines:
            group_lag_s = grid.gather(lag_s) / grid.group_size
            line = self._lines[0]
            wanted_s = group_lag_s.max(1, keepdims=True) - group_lag_s
            delay_s, codes[line] = wanted_s.max(1), self._delay_codes(shares, group_lag_s.max(1), wanted_s)
            aimed = shares * self._factor(line, codes[line]).transpose(1, 0, 2)
            common_s = common_s + self._hardware.controls[line].mean_delay_s[codes[line]].mean(1)
        mean_shares = (phasor(TURN * common_s[:, None] * self._offsets_hz)[:, None] @ aimed)[:, 0]
        kept = np.abs(mean_shares).sum(1) / (len(self._offsets_hz) * np.abs(aimed[:, 0]).sum(1) + 1e-300)
        self._phase_codes(codes, mean_shares)
        field = (shares * self.weights(tuple(codes))).sum(2)
        if kept.min() < _NARROW:
            trial = list(codes)
            self._phase_codes(trial, ((field.conj() / (0.01 + squared(field)))[:, None] @ aimed)[:, 0])
            other = (shares * self.weights(tuple(trial))).sum(2)
            better = (np.log(0.01 + squared(other)) - np.log(0.01 + squared(field))).sum(1, keepdims=True) > 0
            better &= kept[:, None] < _NARROW
            codes, field = (
                [np.where(better, new, old) for new, old in zip(trial, codes, strict=True)],
                np.where(better, other, field),
            )
        if np.any(bend_rad):
            field = (self._shares(path_m, size) * self.weights(tuple(codes))).sum(2)
        settled = (kept > _SPLIT) & (self._hardware.coupling[self._side] is None)
        return Beams(tuple(codes), np.sqrt(squared(field).sum(1) / field.shape[1]), delay_s, settled)
