"""Every setting rounded to its nearest code, and the delays brought into a board's range."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sim.basics import Array
from sim.model.hardware import Coded, Codes, Control, Hardware
from sim.settings import ArraySettings

_DARK = 1e-3
_BLOCK = 1 << 16
_SHIFTS, _SHIFT_COST = 128, 0.25
"""The common delays that are tried; and, as longer lines lose more, what one costs against as large a miss."""


def best_codes(score: Callable[[slice], Array], slots: int, count: int) -> tuple[Array, Array]:
    """The best code of each slot and its score, from scores (slots, codes) made a block of slots at a time."""
    step, codes, values = max(1, _BLOCK // count), [], []
    for start in range(0, slots, step):
        scores = score(slice(start, start + step))
        codes.append(scores.argmax(1))
        values.append(scores[np.arange(len(scores)), codes[-1]])
    return np.concatenate(codes), np.concatenate(values)


def nearest_values(values: Array, wanted: Array) -> Array:
    """The index in `values` of the nearest to each of `wanted`."""
    order = np.argsort(values, kind="stable")
    ordered = values[order]
    return np.asarray(order[np.searchsorted((ordered[1:] + ordered[:-1]) / 2, wanted)])


def _reached_delays_s(control: Control) -> Array:
    """Each line's delays (lines, codes). One that passes nothing, as behind a stuck bit, is infinite."""
    assert control.delay_s is not None
    return np.where(control.table[control.sides[0], 0] != 0, control.delay_s, np.inf).reshape(control.lines, -1)


def nearest_delays(control: Control, wanted_s: Array) -> Array:
    """For delays (..., slots), the code whose delay on that slot's line is nearest."""
    assert control.delay_s is not None
    if control.lines == 1:
        return nearest_values(control.delay_s, wanted_s)
    return np.asarray(np.abs(_reached_delays_s(control) - wanted_s[..., None]).argmin(-1))


def shift_past_gaps_s(control: Control, wanted_s: Array, lines: slice = slice(None)) -> Array:
    """The common delay (..., 1) to add to the wanted ones (..., lines), so that lines with gaps can give theirs."""
    reached_s = _reached_delays_s(control)[lines]
    if not len(gapped := np.flatnonzero(np.isinf(reached_s).any(1))):
        return np.zeros((*wanted_s.shape[:-1], 1))
    shifts_s = np.linspace(0, np.ptp(control.mean_delay_s), _SHIFTS)
    moved_s = wanted_s[..., None, :] + shifts_s[:, None]
    missed_s = np.maximum(moved_s - control.mean_delay_s.max(), 0)
    for line in gapped:
        levels_s = reached_s[line][np.isfinite(reached_s[line])]
        missed_s[..., line] = np.abs(levels_s[nearest_values(levels_s, moved_s[..., line])] - moved_s[..., line])
    return np.asarray(shifts_s[(missed_s.sum(-1) + _SHIFT_COST * shifts_s).argmin(-1, keepdims=True)])


def _delay_rows(settings: ArraySettings) -> Array:
    """Delays in rows that may each be shifted as a whole: a surface's sides, or the chains."""
    grid = settings.grid
    return settings.delay_s.reshape(grid.shape[0], -1) if grid.sides == 1 else settings.delay_s


def _lit_rows(settings: ArraySettings) -> Array:
    return np.ones(settings.grid.shape[0], bool) if settings.grid.sides == 1 else settings.amplitude.max(1) > _DARK


def delay_reach(hardware: Hardware, side: int) -> tuple[float, float, float]:
    """The least and greatest delay on a side, and half of the longest line's last step."""
    lines = [np.unique(c.mean_delay_s) for c in hardware.controls if c.delay_s is not None and side in c.sides]
    slack = max((float(line[-1] - line[-2]) / 2 for line in lines if len(line) > 1), default=0.0)
    return float(sum(line[0] for line in lines)), float(sum(line[-1] for line in lines)), slack


def delay_shortfall(settings: ArraySettings, hardware: Hardware) -> tuple[float, float] | None:
    """The span of delay that is needed and the span that the board has, if that is too little."""
    short = []
    for row, (delays, lit) in enumerate(zip(_delay_rows(settings), _lit_rows(settings), strict=True)):
        side = row % settings.grid.sides
        low, high, slack = delay_reach(hardware, side)
        if lit and hardware.gain[side].any() and np.ptp(delays) > high - low + slack + 1e-18:
            short.append((float(np.ptp(delays)), high - low))
    return max(short, default=None)


def shifted_into_range(settings: ArraySettings, hardware: Hardware, center_hz: float) -> ArraySettings:
    """The same beams with each row of delays moved as little as fits, or centred where it cannot fit."""
    rows = _delay_rows(settings).copy()
    for row, delays in enumerate(rows):
        low, high, slack = delay_reach(hardware, row % settings.grid.sides)
        if np.ptp(delays) > high - low:
            delays += (low + high - delays.min() - delays.max()) / 2
        elif delays.min() < low - slack or delays.max() > high + slack:
            delays += max(low - delays.min(), 0) + min(high - delays.max(), 0)
        for control in (c for c in hardware.controls if c.lines > 1 and row % settings.grid.sides in c.sides):
            first = 0 if settings.grid.sides == 2 else row * len(delays)
            delays += shift_past_gaps_s(control, delays, slice(first, first + len(delays)))
    delay = rows.reshape(settings.delay_s.shape)
    turn = 2 * np.pi * center_hz * settings.grid.spread(delay - settings.delay_s)
    return replace(settings, delay_s=delay, phase2_rad=settings.phase2_rad + turn)


def _nearest_factor(control: Control, table: Array, wanted: Array) -> Array:
    """Codes whose factors `table` (sides, codes) lie nearest to `wanted` (sides, N)."""
    sides = list(control.sides)
    table, wanted = table[sides], wanted[sides]
    if control.blocks is not None:
        wanted = control.gather(wanted) / control.blocks.group_size
    cost = (np.abs(table) ** 2).sum(0) / 2
    codes, _ = best_codes(lambda part: (wanted[:, part].conj().T @ table).real - cost, wanted.shape[1], control.count)
    return control.acting(codes)


def _keep_energy(hardware: Hardware, codes: list[Array]) -> None:
    """Step separate attenuators down in turn until no element gives more energy than it gets."""
    attenuators = [(i, c) for i, c in enumerate(hardware.controls) if c.kind == "amplitude"]
    for _ in range(max(c.count for _, c in attenuators)):
        for index, control in attenuators:
            energy = hardware.peak_energy(tuple(codes))
            if not (over := energy.sum(0) > 1 + 1e-12).any():
                return
            order = np.argsort(np.abs(control.table[control.sides[0]]).max(0), kind="stable")
            lower = order[np.maximum(np.argsort(order)[codes[index]] - 1, 0)]
            over = control.gather(over) > 0
            codes[index] = control.acting(np.where(over, lower, codes[index]))


def round_nearest(settings: ArraySettings, hardware: Hardware, center_hz: float) -> Coded:
    """Each delay, amplitude and phase goes to its nearest code; none makes up for another's rounding.

    A layer that the board lacks is added to the other. With no phase shifter at all, the delay sets the phase.
    """
    grid, controls, at = hardware.grid, hardware.controls, np.array([center_hz])
    phases = {1: settings.phase1_rad.copy(), 2: settings.phase2_rad.copy()}
    delay, amplitude = settings.delay_s.copy(), settings.amplitude / np.maximum(np.abs(hardware.gain), _DARK)
    for side in range(grid.sides):
        layers = {c.layer for c in controls if c.kind in ("phase", "state") and side in c.sides}
        if len(layers) < 2 and not grid.combined:
            phases[1][side] = phases[2][side] = phases[1][side] + phases[2][side]
        if not layers:
            lag = -np.angle(grid.gather(np.exp(1j * phases[2][side]))) % (2 * np.pi) / (2 * np.pi * center_hz)
            late = delay[side] + lag > delay_reach(hardware, side)[1]
            delay[side] += lag - late / center_hz

    codes = [np.zeros(0, int)] * len(controls)
    for index, control in sorted(enumerate(controls), key=lambda item: (-len(item[1].sides), item[1].kind != "state")):
        table, sides = control.factor(at)[:, 0], list(control.sides)
        if control.delay_s is not None:
            codes[index] = control.acting(nearest_delays(control, delay[sides].mean(0)))
            delay[sides] -= control.delay_s[control.columns(codes[index])]
        elif control.kind == "amplitude":
            codes[index] = _nearest_factor(control, np.abs(table), amplitude)
            amplitude = amplitude / np.maximum(control.spread(np.abs(table[:, codes[index]])), _DARK)
        else:
            wanted = np.exp(1j * phases[control.layer]) * (
                np.maximum(settings.amplitude, _DARK) if len(sides) > 1 else 1
            )
            if control.kind == "phase":
                table = np.exp(1j * np.angle(table))
            codes[index] = _nearest_factor(control, table, wanted)
            phases[control.layer] -= control.spread(np.angle(table[:, codes[index]]))
    if hardware.shares_energy_freely:
        _keep_energy(hardware, codes)
    return Coded(hardware, tuple(codes))


def merged(hardware: Hardware, old: Codes, new: Codes, elements: Array) -> Codes:
    """`new` at the chosen elements (N,) and all that share their slots, `old` elsewhere."""
    return tuple(np.where(c.gather(elements) > 0, b, a) for c, a, b in zip(hardware.controls, old, new, strict=True))
