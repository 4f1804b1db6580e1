"""From a fitted map to the model of its cells in a band."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from risctl.errors import LOG, InputError, located
from risctl.maps.faults import faulty_cells
from risctl.maps.layout import Layout, Placed, Tile
from risctl.maps.placing import element_index
from risctl.parsing.units import with_prefix
from sim.basics import SIDES, Array
from sim.model.hardware import Control, Hardware
from sim.scene import Band


def _in_band(table: Array, table_hz: Array | None, band: Band, what: str) -> tuple[Array, Array]:
    """The part of a table that the band needs. One point stands for a band that includes it."""
    if table_hz is None:
        return table, np.array([band.center_hz])
    low, high = band.frequencies_hz[[0, -1]]
    if len(table_hz) == 1 and abs(table_hz[0] - band.center_hz) <= band.bandwidth_hz / 2:
        return table, table_hz
    if low < table_hz[0] * (1 - 1e-9) or high > table_hz[-1] * (1 + 1e-9):
        ends = [with_prefix(float(f), "Hz") for f in (table_hz[0], table_hz[-1], low, high)]
        raise InputError(
            "{} covers {} to {}, but the subcarriers run from {} to {}".format(what, *ends),
            "move the band, or extend the map",
        )
    part = slice(max(int(np.searchsorted(table_hz, low, "right")) - 1, 0), int(np.searchsorted(table_hz, high)) + 1)
    return table[:, part], table_hz[part]


def _tiles(layout: Layout) -> Sequence[Tile]:
    """A map's dead and stuck elements are those of each board."""
    slots = tuple(np.arange(len(placed.position)) for placed in layout.placed)
    return layout.tiles or [Tile(layout, np.arange(layout.grid.size), slots)]


def _columns(layout: Layout, placed: Placed) -> Array:
    """The columns of a field's table for its control: where each line was measured, every tile has the same lines."""
    field, number = placed.field, layout.placed.index(placed)
    if field.lines == 1:
        return np.arange(len(field.raw))
    line_of = np.empty(len(placed.position), int)
    for tile in _tiles(layout):
        if len(slots := tile.slots[number]) != field.lines:
            message = f"field[{field.name}] has a table of {field.lines} delay lines, but the board has {len(slots)}"
            raise InputError(message, "correct the bench's `subsurfaces`, or the map's `delays`")
        line_of[slots] = np.arange(field.lines)
    return np.asarray(line_of[:, None] * len(field.raw) + np.arange(len(field.raw))).ravel()


def _within_reach(control: Control, placed: Placed) -> Control:
    """The control as its faults leave it, so that the rounding asks only for codes that can act."""
    if (maps := placed.code_maps) is None:
        return control
    acts, codes = np.take_along_axis(maps.acting, maps.written, 1), np.arange(control.count)
    is_still = (acts == acts[:, :1]).all(1)
    control = replace(control, stuck=np.where(is_still[maps.row], acts[maps.row, 0], control.stuck))
    if (is_reached := (acts == codes) | is_still[:, None]).all():
        return control
    if control.delay_s is None:
        return replace(control, table=control.table[:, :, acts[0]]) if len(acts) == 1 else control
    lines, side = len(maps.row), np.isin(np.arange(len(control.table)), control.sides)[:, None, None]
    table, delay_s = (np.tile(part, lines // control.lines) for part in (control.table, control.delay_s))
    return replace(control, table=table * (is_reached[maps.row].ravel() | ~side), delay_s=delay_s, lines=lines)


def control_of(layout: Layout, placed: Placed, band: Band) -> Control:
    field, grid, kind = placed.field, layout.grid, placed.field.spec.controls
    part, table_hz = _in_band(field.table, field.table_hz, band, f"field[{field.name}]")
    columns = _columns(layout, placed)
    table = np.ones((grid.sides, part.shape[1], len(columns)), complex)
    table[list(field.sides)] = part[:, :, columns]
    stuck = np.full(len(placed.position), -1)
    delays = field.values[columns] if kind == "delay" and field.values is not None else None
    if delays is not None and not grid.has_delays:
        stuck[:] = delays[: len(field.raw)].argmin()
    for entry in (entry for entry in layout.map.file.stuck if entry.field == field.name):
        number = layout.placed.index(placed)
        for tile in _tiles(layout):
            own = element_index([entry.element], tile.layout.placed[number].shape, "stuck.element")
            stuck[tile.slots[number][own]] = field.codes_of(np.array([entry.code]))
    assert kind != "constant"
    return Control(
        "amplitude" if kind == "split" else kind,
        field.sides,
        table,
        table_hz,
        stuck,
        None if field.per == "element" else grid.in_blocks(placed.shape),
        field.spec.layer,
        delays,
        len(columns) // len(field.raw),
    )


def _passive(hardware: Hardware, name: str) -> Hardware:
    """A surface's cells scaled, with a warning, if some code would give more energy than arrives."""
    energy = np.abs(hardware.gain).max(1)[:, None, None] ** 2
    shared = [np.abs(c.table) ** 2 for c in hardware.controls if len(c.sides) == 2]
    for control in hardware.controls:
        if len(control.sides) == 1:
            energy = energy * (np.abs(control.table) ** 2).max((1, 2), keepdims=True)
    for table in sorted(shared, key=lambda t: float(t.sum(0).max()), reverse=True)[:-1]:
        energy = energy * table.max((1, 2), keepdims=True)
    if shared:
        energy = energy * min(shared, key=lambda t: float(t.sum(0).max()))
    peak = float(energy.max() if hardware.shares_energy_freely else energy.sum(0).max())
    if peak <= 1 + 1e-9:
        return hardware
    if peak > 1.005:  # below that it is the rounding of numbers such as 3 dB
        hint = "; set fixed_split if the cell divides its energy" if hardware.gain.any(1).all() and not shared else ""
        LOG.warning(
            "map %s gives up to %.2f dB more energy than arrives, so it is scaled down by that%s",
            name,
            10 * np.log10(peak),
            hint,
        )
    return replace(hardware, gain=hardware.gain / np.sqrt(peak))


def hardware_for(layout: Layout, band: Band) -> Hardware:
    file, grid = layout.map.file, layout.grid
    with located(layout.map.path.name):
        if file.band:
            _in_band(np.ones((1, 2, 1)), np.sort(file.band), band, "its band")
        gain = np.zeros((grid.sides, grid.size))
        gain[list(layout.map.sides)] = 10 ** (-file.loss_db / 20)
        if file.fixed_split is not None:
            gain *= np.sqrt([[file.fixed_split], [1 - file.fixed_split]])
        for tile in _tiles(layout):
            gain[:, tile.elements[element_index(file.layout.dead, tile.layout.grid.shape, "layout.dead")]] = 0
        for fault in (fault for fault in layout.faults if fault.kind == "dead"):
            gain[SIDES.index(fault.side) % grid.sides if fault.side else slice(None), faulty_cells(layout, fault)] = 0
        controls = tuple(_within_reach(control_of(layout, placed, band), placed) for placed in layout.controls)
        hardware = Hardware(grid, controls, gain)
    return hardware if grid.sides == 1 else _passive(hardware, file.name)
