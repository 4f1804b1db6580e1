"""A board as it really is: its map's hardware, with the model's terms for its cells, controls and delay lines."""

from dataclasses import replace
from functools import cache

import numpy as np

from sim.basics import Array, phasor
from sim.coupling import REACH, falling_kernel
from sim.model.flaws import CodeErrors, Flaws
from sim.model.hardware import Control, Hardware
from sim.model.terms import SPAN, Term, Values
from sim.scene import Grid, Scene

CURVE_ORDERS = 3
"""A state's error may be constant, slope and bend over the band. That follows a switched line to within 1 %."""
_CURVE_KNOTS = 8
NEPER_PER_DB = np.log(10) / 20


def part_count(grid: Grid) -> int:
    """A surface is learnt side by side, and a base station chain by chain."""
    return grid.sides if grid.sides == 2 else grid.shape[0]


@cache
def curve_knots(count: int) -> Array:
    """How each knot of a smooth curve acts on each of `count` codes, (knots, codes). Few codes are all knots."""
    knots = np.linspace(0, count - 1, min(count, _CURVE_KNOTS))
    return np.array([np.interp(np.arange(count), knots, row) for row in np.eye(len(knots))])


def code_bits(control: Control) -> Array:
    """Which bits each code of a delay line has set, (bits, codes)."""
    return np.asarray(np.arange(control.count) >> np.arange((control.count - 1).bit_length())[:, None] & 1)


def bit_delays_s(control: Control) -> Array:
    """The delay (bits,) that each bit of a delay line should add."""
    return np.asarray(control.mean_delay_s[1 << np.arange(len(code_bits(control)))] - control.mean_delay_s[0])


def set_delays_s(control: Control) -> Array:
    """Each code's delay (codes,) beyond the line's least."""
    return np.asarray(control.mean_delay_s - control.mean_delay_s.min())


def coupling_kernel(values: Values, scene: Scene, index: int, side: int) -> Array:
    """A side's kernel: one number times the usual fall with distance, plus a number for each offset."""
    surface, kernel = scene.surfaces[index - 1], np.zeros((REACH + 1, REACH + 1), complex)
    if (strength := values.get(Term("coupling", surface.name, side))) is not None:
        kernel += strength * falling_kernel(surface.pitch_m, scene.band.wavelength_m)
    return np.asarray(kernel + values.get(Term("coupling_by_offset", surface.name, side), 0))


def cell_gains(values: Values, own: Term, count: int) -> Array:
    """The complex gain of each of the `count` cells of one side or chain, without the phase of its delay line."""
    size, phase_rad = (np.ravel(values.get(own.named(name), np.zeros(count))) for name in ("size", "phase"))
    return np.asarray((1 + size) * phasor(phase_rad))


def _by_part(values: Values, term: Term, grid: Grid, shape: tuple[int, ...]) -> Array:
    """A term of each side or chain, joined into one array of this shape."""
    parts = np.zeros(shape).reshape(part_count(grid), -1)
    for part, row in enumerate(parts):
        row += np.ravel(values.get(term._replace(part=part), 0))
    return parts.reshape(shape)


def _with_errors(control: Control, span_hz: Array, coefficients: Array) -> Control:
    """The control with these errors of its codes.

    Where it has errors already, as when tolerances are drawn on a calibration, the new ones must be flat over the band.
    """
    if control.errors is not None:
        span_hz, coefficients = control.errors.span_hz, control.errors.coefficients * coefficients[:, :1]
    return replace(control, errors=CodeErrors(span_hz, coefficients))


def _true_shifter(control: Control, values: Values, own: Term, sides: int) -> Control:
    """A control that is no delay line, with the errors of its states."""
    coefficients = np.zeros((sides, CURVE_ORDERS, control.count), complex)
    for side in control.sides:
        coefficients[side, 0] = values.get(own._replace(name="states", part=side), 0)
        if (curve := values.get(own._replace(name="state_curve", part=side))) is not None:
            coefficients[side, : len(curve)] += curve @ curve_knots(control.count)
    if not coefficients.any():
        return control
    coefficients[:, 0] += 1
    orders = CURVE_ORDERS if coefficients[:, 1:].any() else 1
    return _with_errors(control, values.get(SPAN, np.zeros(2)), coefficients[:, :orders])


def _true_line(control: Control, values: Values, own: Term, grid: Grid) -> Control:
    """A delay control with its true step, its loss and the error of each bit of each line."""
    assert control.delay_s is not None
    side, lines, bits, set_s = control.sides[0], len(control.stuck), code_bits(control), set_delays_s(control)
    delay_s = control.delay_s.reshape(control.lines, -1)
    delay_s = delay_s + values.number(own._replace(name="delay_step", part=side)) * set_s
    of_bits = own._replace(name="delay_bits", part=side)
    if grid.sides == 1:
        bits_s = _by_part(values, of_bits, grid, (lines, len(bits)))
    else:
        bits_s = values.get(of_bits, np.zeros((lines, len(bits))))
    if bits_s.any():
        delay_s = delay_s + bits_s @ bits
    table = np.tile(control.table, len(delay_s) // control.lines)
    line = replace(control, table=table, delay_s=delay_s.ravel(), lines=len(delay_s))

    if not (loss_db := values.number(own._replace(name="delay_loss", part=side))) or not set_s.any():
        return line
    coefficients = np.ones((grid.sides, 1, control.count), complex)
    coefficients[list(control.sides)] = np.exp(-NEPER_PER_DB * loss_db * set_s / set_s.max())
    return _with_errors(line, np.zeros(2), coefficients)


def true_board(hardware: Hardware, values: Values, scene: Scene, index: int) -> Hardware:
    """The board of the scene's array with this index. Flaws that it has already stay, and these come on top."""
    grid, name = hardware.grid, scene.arrays[index].name
    if name not in values.arrays:
        return hardware
    size, phase_rad = (_by_part(values, Term(key, name), grid, hardware.gain.shape) for key in ("size", "phase"))
    line_phase_rad, delay_s = (
        _by_part(values, Term(key, name), grid, (grid.sides, grid.group_count)) for key in ("line_phase", "line_delay")
    )
    gain = (1 + size) * phasor(phase_rad + grid.spread(line_phase_rad))
    coupling = np.array([coupling_kernel(values, scene, index, side) for side in (0, 1)]) if index else np.zeros(1)
    if (known := hardware.flaws) is not None:
        gain, delay_s, coupling = gain * known.gain, delay_s + known.delay_s, coupling + known.coupling

    controls = tuple(
        _true_shifter(control, values, Term("", name, number=number), grid.sides)
        if control.delay_s is None
        else _true_line(control, values, Term("", name, number=number), grid)
        for number, control in enumerate(hardware.controls)
    )
    return replace(hardware, controls=controls, flaws=Flaws(scene.band.center_hz, gain, delay_s, coupling))
