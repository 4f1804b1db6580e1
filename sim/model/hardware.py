"""A board as the optimiser sees it: controls whose codes multiply each element's response."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Literal, TypeAlias

import numpy as np

from sim.basics import Array
from sim.coupling import Coupling, coupling_of
from sim.interpolation import interpolated
from sim.model.flaws import CodeError, Flaws, Surroundings
from sim.scene import Grid
from sim.settings import ArraySettings, Weights, delay_factor, feasible_amplitudes

Kind: TypeAlias = Literal["phase", "delay", "amplitude", "state"]
Rounding: TypeAlias = Literal["aware", "faithful", "nearest"]
Codes: TypeAlias = tuple[Array, ...]
"""For each control, the code in each of its slots."""
_MOST_KEPT_WEIGHTS = 1 << 17


@dataclass(frozen=True, eq=False)
class Control:
    """One field of a board, with a slot for each element or for each of `blocks`: delay lines, columns or rows.

    `table` (sides, F, codes) is the complex factor of each code at `table_hz`, and 1 on a side that the
    control does not touch; F = 1 is flat. `delay_s` (codes,) comes on top. A slot whose `stuck` entry is
    not -1 acts as that code, whatever is written. `layer` 1 lies before a sub-surface's combiner.

    Where the delay `lines` differ from each other, `table` and `delay_s` have a column for each code of each line;
    `columns` finds it. `errors` are what a calibration has found of the codes.
    """

    kind: Kind
    sides: tuple[int, ...]
    table: Array
    table_hz: Array
    stuck: Array
    blocks: Grid | None = None
    layer: int = 2
    delay_s: Array | None = None
    lines: int = 1
    errors: tuple[CodeError, ...] = ()

    @property
    def count(self) -> int:
        return int(self.table.shape[2]) // self.lines

    @cached_property
    def mean_delay_s(self) -> Array:
        """Each code's delay (codes,), in the mean over the lines; 0 for a control that is no delay line."""
        return np.zeros(self.count) if self.delay_s is None else self.delay_s.reshape(self.lines, -1).mean(0)

    @cached_property
    def added_delay_s(self) -> Array:
        """Each code's delay (codes,) beyond the line's least."""
        return np.asarray(self.mean_delay_s - self.mean_delay_s.min())

    @cached_property
    def code_bits(self) -> Array:
        """Which bits each code has set, (codes, bits)."""
        return np.asarray(np.arange(self.count)[:, None] >> np.arange((self.count - 1).bit_length()) & 1)

    @cached_property
    def bit_delays_s(self) -> Array:
        """The delay (bits,) that each bit of a delay line should add."""
        return np.asarray(self.mean_delay_s[1 << np.arange(self.code_bits.shape[1])] - self.mean_delay_s[0])

    def by_line(self) -> "Control":
        """This delay control with a column for each code of each line, so that the lines may differ."""
        assert self.delay_s is not None
        copies = len(self.stuck) // self.lines
        table, delay_s = np.tile(self.table, copies), np.tile(self.delay_s, copies)
        return replace(self, table=table, delay_s=delay_s, lines=len(self.stuck))

    @cached_property
    def _has_stuck_slots(self) -> bool:
        return bool(self.stuck.max() >= 0)

    def columns(self, codes: Array) -> Array:
        """The column of `table` that acts in each slot, for the codes (..., slots) that were written."""
        codes = self.acting(codes) if self._has_stuck_slots else codes
        return codes if self.lines == 1 else np.asarray(codes + self.count * np.arange(self.lines))

    def spread(self, values: Array) -> Array:
        """(..., slots) to (..., N): each element gets its slot's value."""
        return values if self.blocks is None else self.blocks.spread(values)

    def gather(self, values: Array) -> Array:
        """(..., N) to (..., slots): the sum over each slot's elements."""
        return values if self.blocks is None else self.blocks.gather(values)

    def phases_deg(self, frequency_hz: float) -> Array | None:
        """What each code does on the first of its sides, from 0 to 360; None unless it sets a phase."""
        if self.kind not in ("phase", "state"):
            return None
        return np.asarray(np.angle(self.factor(np.array([frequency_hz]))[self.sides[0], 0], deg=True).round(6) % 360)

    def acting(self, codes: Array) -> Array:
        return np.where(self.stuck < 0, codes, self.stuck)

    def undelayed(self, frequencies_hz: Array, columns: Array | slice = slice(None)) -> Array:
        """`factor` without the turn that `delay_s` gives."""
        table = self.table[:, :, columns]
        if table.shape[1] > 1:
            table = interpolated(frequencies_hz, self.table_hz, table.swapaxes(0, 1), polar=True).swapaxes(0, 1)
        for error in self.errors:
            table = table * error(frequencies_hz, np.arange(self.table.shape[2])[columns])
        return table

    def factor(self, frequencies_hz: Array, columns: Array | slice = slice(None)) -> Array:
        """What some columns of the table do to the wave, by default all of them: (sides, M or 1, columns)."""
        table = self.undelayed(frequencies_hz, columns)
        if self.delay_s is None:
            return table
        touched = np.array([[side in self.sides] for side in range(len(table))])
        return np.asarray(table * delay_factor(frequencies_hz, touched * self.delay_s[columns]))


def _from_column(first: int, error: CodeError, frequencies_hz: Array, columns: Array) -> Array:
    return error(frequencies_hz, columns + first)


@dataclass(frozen=True, eq=False)
class Hardware:
    """`gain` (sides, N) is what no code changes: loss, a fixed split, and 0 for a dead element or side."""

    grid: Grid
    controls: tuple[Control, ...]
    gain: Array
    flaws: Flaws | None = None
    room: Surroundings | None = None

    def flawed(
        self, gain: Array | float = 1.0, delay_s: Array | float = 0.0, coupling: Array | float = 0.0
    ) -> "Hardware":
        """The board with these flaws on top of those that it has."""
        assert self.flaws is not None
        old = self.flaws
        return replace(
            self, flaws=Flaws(old.center_hz, old.gain * gain, old.delay_s + delay_s, old.coupling + coupling)
        )

    def is_inner(self, control: Control) -> bool:
        return self.grid.combined and control.layer == 1

    def static(self, frequencies_hz: Array) -> Array:
        """(sides, M, N)."""
        if self.flaws is not None:
            return np.asarray((self.gain * self.flaws.gain)[:, None] * self.flaws.tilt(self.grid, frequencies_hz))
        return np.repeat(self.gain[:, None].astype(complex), len(frequencies_hz), axis=1)

    @cached_property
    def _last_fixed_weights(self) -> dict[bytes, Weights]:
        return {}

    def fixed_weights(self, frequencies_hz: Array) -> Weights:
        """The part of the weights that no code changes. Its arrays are shared, and must not be written to.

        A search or a scan asks for the same frequencies over and over, so the last result is kept unless it is large.
        """
        if (known := self._last_fixed_weights.get(key := frequencies_hz.tobytes())) is not None:
            return known
        weights = Weights(self.static(frequencies_hz), coupling=self.coupling)
        if (room := self.room) is not None:
            stray, echo, warp = room.stray(frequencies_hz), room.echo(frequencies_hz), room.warp(frequencies_hz)
            weights = replace(weights, stray=stray, echo=echo, warp=warp, bearing=room.bearing(frequencies_hz))
        if weights.outer.size <= _MOST_KEPT_WEIGHTS:
            self._last_fixed_weights.clear()
            self._last_fixed_weights[key] = weights
        return weights

    def peak_energy(self, codes: Codes, skip: Collection[int] = ()) -> Array:
        """A bound (sides, N) on the energy that leaves, from the attenuators and splits alone."""
        energy = np.abs(self.gain) ** 2
        for index, control in enumerate(self.controls):
            peak = (np.abs(control.table) ** 2).max(1)
            if control.kind != "amplitude":
                energy = energy * peak.max(1, keepdims=True)
            elif index not in skip:
                energy = energy * control.spread(peak[:, control.acting(codes[index])])
        return np.asarray(energy)

    def chain(self, index: int) -> "Hardware":
        """One chain of a base station, as a base station of its own."""
        chains, grid, flaws = self.grid.shape[0], self.grid, self.flaws

        def row(values: Array) -> Array:
            return np.split(values, chains, axis=-1)[index]

        one = replace(grid, shape=(1, grid.shape[1]), groups=(1, grid.groups[1]))

        def own(control: Control) -> Control:
            if control.lines > 1 and control.delay_s is not None:
                table, delay_s = row(control.table), row(control.delay_s)
                errors = tuple(partial(_from_column, index * len(delay_s), error) for error in control.errors)
                control = replace(control, table=table, delay_s=delay_s, lines=control.lines // chains, errors=errors)
            return replace(control, stuck=row(control.stuck), blocks=control.blocks and one)

        return Hardware(
            one,
            tuple(map(own, self.controls)),
            row(self.gain),
            flaws and replace(flaws, gain=row(flaws.gain), delay_s=row(flaws.delay_s)),
        )

    @cached_property
    def has_lossy_lines(self) -> bool:
        """Whether a delay line that can be set loses more at some codes than at others."""
        lines = (c for c in self.controls if c.kind == "delay" and (c.stuck < 0).any())
        sizes = (np.abs(line.undelayed(line.table_hz[:1])[line.sides[0], 0]).reshape(line.lines, -1) for line in lines)
        return any(np.ptp(size, axis=1).max() > 0.01 for size in sizes)

    @cached_property
    def has_measured_room(self) -> bool:
        """Whether a static path or an echo was measured on the way to any user."""
        if self.room is None or self.flaws is None:
            return False
        at_hz = np.array([self.flaws.center_hz])
        return self.room.stray(at_hz) is not None or self.room.echo(at_hz) is not None

    @cached_property
    def coupling(self) -> tuple[Coupling | None, ...]:
        """Each side's. Cells behind a combiner have none."""
        if self.flaws is None or self.grid.combined:
            return None, None
        return tuple(coupling_of(self.grid.shape, kernel) for kernel in self.flaws.coupling)

    @cached_property
    def shares_energy_freely(self) -> bool:
        """Whether each side has its own attenuator, so that some codes ask for more energy than arrives."""
        amplitudes = [c for c in self.controls if c.kind == "amplitude"]
        return self.grid.sides == 2 and {c.sides for c in amplitudes} == {(0,), (1,)}


def chain_codes(codes: Codes, chains: int, chain: int) -> Codes:
    """One chain's part of a base station's codes (..., slots), as `Hardware.chain` takes them."""
    return tuple(np.split(part, chains, axis=-1)[chain] for part in codes)


@dataclass(frozen=True, eq=False)
class Coded:
    """A board with codes in its registers."""

    hardware: Hardware
    codes: Codes

    def product(self, frequencies_hz: Array, chosen: Collection[Control]) -> Array:
        """The factor (sides, M or 1, N) of some of the controls."""
        hardware = self.hardware
        result = np.ones((hardware.grid.sides, 1, hardware.grid.size), complex)
        for control, codes in zip(hardware.controls, self.codes, strict=True):
            if control in chosen:
                result = result * control.spread(control.factor(frequencies_hz, control.columns(codes)))
        return result

    @cached_property
    def excess(self) -> Array:
        """By how much (N,) the attenuators' codes ask for more amplitude than a passive cell has; 1 if not."""
        if not self.hardware.shares_energy_freely:
            return np.ones(self.hardware.grid.size)
        return np.asarray(np.sqrt(np.maximum(self.hardware.peak_energy(self.codes).sum(0), 1)))

    def weights(self, frequencies_hz: Array) -> Weights:
        hardware = self.hardware
        inner = [c for c in hardware.controls if hardware.is_inner(c)]
        fixed = hardware.fixed_weights(frequencies_hz)
        outer = fixed.outer / self.excess
        outer *= self.product(frequencies_hz, [c for c in hardware.controls if c not in inner])
        combined = self.product(frequencies_hz, inner) if hardware.grid.combined else None
        return replace(fixed, outer=outer, inner=combined)

    def delays_s(self) -> Array:
        """What the delay lines are set to, (sides, S)."""
        delay = np.zeros((self.hardware.grid.sides, self.hardware.grid.group_count))
        for control, codes in zip(self.hardware.controls, self.codes, strict=True):
            if control.delay_s is not None:
                delay[list(control.sides)] += control.delay_s[control.columns(codes)]
        return delay

    def settings(self, center_hz: float) -> ArraySettings:
        """The nearest plain settings: exact at the centre frequency, but for a base station's amplitudes."""
        hardware, grid, at = self.hardware, self.hardware.grid, np.array([center_hz])
        delay, phases, amplitude = self.delays_s(), np.zeros((2, grid.sides, grid.size)), 1 / self.excess
        if hardware.flaws is not None and grid.has_delays:
            delay = delay + hardware.flaws.delay_s
            delay -= np.minimum(delay.min(1, keepdims=True), 0)
        factors = [(2, hardware.static(at) / grid.spread(delay_factor(at, delay - self.delays_s())))]
        for control, codes in zip(hardware.controls, self.codes, strict=True):
            if control.delay_s is None:
                factors.append((control.layer, self.product(at, [control])))
            else:
                factors.append((2, grid.spread(control.undelayed(at, control.columns(codes)))))
        for layer, factor in factors:
            phases[layer - 1] += np.angle(factor[:, 0])
            amplitude = amplitude * np.abs(factor[:, 0])
        phases = np.where(np.abs(phases) < 1e-14, 0, phases) % (2 * np.pi)
        if grid.sides == 1:
            return ArraySettings(grid, 0 * phases[0], phases.sum(0) % (2 * np.pi), np.ones_like(amplitude), delay)
        return ArraySettings(grid, phases[0], phases[1], feasible_amplitudes(amplitude), delay)
