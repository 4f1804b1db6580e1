"""A board's codes, or what a tune found of its cells, as the data that the page's <cell-grid> draws."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib import colormaps

from risctl.bench.model import Bench
from risctl.errors import InputError
from risctl.maps.fields import describe_code
from risctl.maps.layout import Placed
from sim.basics import Array
from sim.model.hardware import Control

_SCALE_STEPS = 24
_DEAD_COLOUR = "#dc2626"


@dataclass(frozen=True)
class Scale:
    """Colours for the values from `low` to `high`. `palette` names one of Matplotlib's colour maps."""

    palette: str
    low: float
    high: float
    unit: str

    def colours(self, values: Array) -> list[str]:
        shares = (np.asarray(values, float) - self.low) / ((self.high - self.low) or 1)
        return [
            "#{:02x}{:02x}{:02x}".format(*rgb) for rgb in colormaps[self.palette](shares, bytes=True)[:, :3].tolist()
        ]

    @property
    def steps(self) -> list[str]:
        return self.colours(np.linspace(self.low, self.high, _SCALE_STEPS))


def _grid(cells: Array, labels: Sequence[object], colours: Sequence[str], words: Sequence[str]) -> dict[str, Any]:
    """Each of the `cells` (rows, columns) is an index into the three lists."""
    return {"cells": cells.tolist(), "keys": list(zip(labels, colours, words, strict=True))}


@dataclass(frozen=True)
class Field:
    """One field of one board."""

    bench: Bench
    board: str
    name: str

    @cached_property
    def _controls(self) -> list[tuple[Placed, Control]]:
        mount = self.bench.mounts[self.board]
        return list(zip(mount.layout.controls, mount.hardware.controls, strict=True))

    @cached_property
    def _number(self) -> int:
        return [placed.field.name for placed, _ in self._controls].index(self.name)

    @cached_property
    def _meanings(self) -> tuple[Array, str, list[str]]:
        """Each code's value as one number, that number's unit, and each code's value in words."""
        placed, control = self._controls[self._number]
        center_hz = self.bench.scene.band.center_hz
        factor = control.factor(np.array([center_hz]))[:, 0]
        described = [describe_code(placed.field, factor, code) for code in range(control.count)]
        if control.delay_s is not None:
            described = [(delay_s * 1e12, "ps") for delay_s in control.mean_delay_s.tolist()]
        words = [f"{value} ({unit})" if isinstance(value, str) else f"{value:.4g} {unit}" for value, unit in described]
        words = [text.replace(" deg", "°") for text in words]
        if placed.field.spec.volts:
            words = [
                f"{text}, {placed.field.volts(raw):.2f} V" for text, raw in zip(words, placed.field.raw, strict=True)
            ]
        if (phases_deg := control.phases_deg(center_hz)) is not None:
            return phases_deg, "phase", words
        if isinstance(described[0][0], str):
            return np.arange(control.count), "code", words
        return np.array([value for value, _ in described]), described[0][1].replace("deg", "°"), words

    @cached_property
    def scale(self) -> Scale:
        """A phase lies on a circle of colours, and anything else runs from light to dark."""
        values, unit, _ = self._meanings
        if unit == "phase":
            return Scale("twilight", 0, 360, "°")
        finite = values[np.isfinite(values)]
        return Scale("Blues", float(finite.min()), float(finite.max()), unit)

    def _codes(self, registers: bytes | None) -> Sequence[Array] | None:
        try:
            return None if registers is None else self.bench.mounts[self.board].layout.unpack(registers)
        except InputError:
            return None

    def _blocks(self, codes: Sequence[Array]) -> dict[str, Any]:
        """On a field of cells: how the delay lines part them into blocks, and each line's delay in words."""
        placed, control = self._controls[self._number]
        grid = self.bench.mounts[self.board].layout.grid
        for (_, line), line_codes in zip(self._controls, codes, strict=True):
            if line.delay_s is not None and set(line.sides) & set(control.sides) and placed.shape == grid.shape:
                delays_ps = line.delay_s[line.columns(line_codes)] * 1e12
                return {
                    "blocks": grid.groups,
                    "lines": [f"delay line {n}: {ps:.4g} ps" for n, ps in enumerate(delays_ps)],
                }
        return {}

    def grid(self, registers: bytes | None, beside: bytes | None = None) -> dict[str, Any] | None:
        """None if the registers are unknown, or no codes. Cells that differ from the registers `beside` are marked."""
        if (codes := self._codes(registers)) is None:
            return None
        own, (values, _, words) = codes[self._number], self._meanings
        present, cells = np.unique(own, return_inverse=True)
        texts = [f"code {code}, {words[code]}" for code in present]
        shape = self._controls[self._number][0].shape
        grid = _grid(cells.reshape(shape), present.tolist(), self.scale.colours(values[present]), texts)
        if (others := self._codes(beside)) is not None:
            grid["marked"] = np.flatnonzero(others[self._number] != own).tolist()
        return grid | self._blocks(codes)


def found_cells(report: dict[str, Any]) -> list[tuple[str, dict[str, Any], Scale]]:
    """From a tune's report, the maps of the cells' gains and of their phases, each with its title and its scale."""
    gain_db, phase_deg = (np.array(report[key], float) for key in ("gain_db", "phase_deg"))
    is_dead = np.isnan(gain_db).ravel()
    texts = [
        "dead" if dead else f"{db:+.1f} dB, {deg:+.0f}°"
        for dead, db, deg in zip(is_dead, gain_db.ravel(), phase_deg.ravel(), strict=True)
    ]
    maps = []
    for title, values, unit in (("Gain of each cell", gain_db, "dB"), ("Phase error of each cell", phase_deg, "°")):
        reach = float(np.ceil(np.nanmax(np.abs(values), initial=1)))
        scale = Scale("PuOr" if unit == "dB" else "BrBG", -reach, reach, unit)
        colours = np.where(is_dead, _DEAD_COLOUR, scale.colours(np.nan_to_num(values.ravel()))).tolist()
        grid = _grid(np.arange(values.size).reshape(values.shape), np.where(is_dead, "×", "").tolist(), colours, texts)
        maps.append((title, grid | {"blocks": report["blocks"]}, scale))
    return maps
