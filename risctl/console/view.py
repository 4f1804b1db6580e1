"""The page's parts as HTML, by their ids. Jinja escapes every name."""

import zlib
from dataclasses import dataclass
from typing import Any

import jinja2
import numpy as np
from matplotlib.ticker import MaxNLocator

from risctl.bench.mounts import Mount
from risctl.console.controller import Controller, Problem
from risctl.console.preview import Outlook, Preview, code_counts
from risctl.errors import InputError
from risctl.files.image import Image
from risctl.lab.measuring.results import Measurement, curves_of
from risctl.report.plots import Curves
from risctl.report.sketch import View, marks, places_m, views
from sim.basics import Array, decibels
from sim.scene import Scene

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("risctl.console"), autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
)
_ROOM_WIDTH, _SHADES = 400, 8
_CHART_LEFT, _CHART_TOP, _CHART_WIDTH, _CHART_HEIGHT = 48, 10, 330, 120


def _points(pixels: Array) -> str:
    return " ".join(f"{x:.1f},{y:.1f}" for x, y in pixels.tolist())


@dataclass(frozen=True, eq=False)
class Frame:
    """A view of the room in pixels: `corner_m` is at the top left."""

    view: View
    corner_m: Array
    pixels_per_m: float
    height: int

    @classmethod
    def around(cls, view: View, places: Array) -> "Frame":
        span_m = np.ptp(places, axis=0).max()
        low, high = view.of(places).min(0) - 0.2 * span_m, view.of(places).max(0) + 0.2 * span_m
        scale = _ROOM_WIDTH / max((high - low) * (1, 1.25))
        left_m = (low[0] + high[0] - _ROOM_WIDTH / scale) / 2
        return cls(view, np.array([left_m, high[1]]), scale, round((high[1] - low[1]) * scale))

    def pixels(self, points_m: Array) -> Array:
        return np.asarray((self.view.of(points_m) - self.corner_m) * (self.pixels_per_m, -self.pixels_per_m))

    def holds(self, points_m: Array) -> bool:
        return bool(((self.pixels(points_m) >= 0) & (self.pixels(points_m) <= (_ROOM_WIDTH, self.height))).all())


def _framed_m(scene: Scene) -> Array:
    """A far base station is left outside, for the users would be too close together to drag."""
    places = places_m(scene)
    return places[1:] if np.ptp(places, axis=0).max() > 3 * np.ptp(places[1:], axis=0).max() else places


def _frames(scene: Scene) -> list[Frame]:
    return [Frame.around(view, _framed_m(scene)) for view in views(scene)]


def _ticks(values: Array, least_span: float) -> Array:
    low, high = float(np.nanmin(values)), float(np.nanmax(values))
    spare = max(least_span - (high - low), 0) / 2
    return np.asarray(MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(low - spare, high + spare))


def _chart(curves: Curves) -> dict[str, Any] | None:
    """A line that is under -200 dB throughout has no signal, and is left out. A null ends 80 dB under its peak."""
    lines = {name: np.maximum(line, line.max() - 80) for name, line in curves.lines.items() if line.max() > -200}
    if not lines:
        return None
    x_ticks, y_ticks = _ticks(curves.x, 1e-3), _ticks(np.array(list(lines.values())), 2)

    def across(x: Array) -> Array:
        return np.interp(x, x_ticks[[0, -1]], [_CHART_LEFT, _CHART_LEFT + _CHART_WIDTH])

    def down(y: Array) -> Array:
        return np.interp(y, y_ticks[[0, -1]], [_CHART_TOP + _CHART_HEIGHT, _CHART_TOP])

    return {
        "curves": curves,
        "x_ticks": [(f"{round(tick, 9):g}", at) for tick, at in zip(x_ticks, across(x_ticks).round(1), strict=True)],
        "y_ticks": [(f"{round(tick, 9):g}", at) for tick, at in zip(y_ticks, down(y_ticks).round(1), strict=True)],
        "lines": {name: _points(np.column_stack([across(curves.x), down(line)])) for name, line in lines.items()},
    }


def fingerprint(preview: Preview) -> int:
    """Send names the preview that its tab showed."""
    return zlib.crc32(b"".join(preview.image.registers.values()))


def _main_field(mount: Mount) -> str:
    """The last phase layer of the first side, which is where a beam's pattern shows."""
    pairs = list(zip(mount.layout.controls, mount.hardware.controls, strict=True))
    steering = [(placed, control) for placed, control in pairs if control.kind in ("phase", "state")] or pairs[:1]
    return [placed for placed, control in steering if control.sides == steering[0][1].sides][-1].field.name


class Page:
    """`fields` has the field that is on show for each board. The frames stay put while a user is dragged."""

    def __init__(self, controller: Controller) -> None:
        self._controller, bench = controller, controller.preview.bench
        self.fields = {name: _main_field(mount) for name, mount in bench.mounts.items()}
        self._frames = _frames(bench.scene)
        self._parts: Any = _TEMPLATES.get_template("parts.html").module

    def whole(self, token: str) -> str:
        bench = self._controller.preview.bench
        order = sorted(range(len(bench.boards)), key=lambda number: bench.boards[number] == "bs")
        return _TEMPLATES.get_template("page.html").render(bench=bench, surfaces_first=order, token=token)

    def _room(self, preview: Preview, outlooks: dict[str, Outlook]) -> Any:
        scene, drawings = preview.bench.scene, []
        if not all(frame.holds(places_m(scene)[1:]) for frame in self._frames):
            self._frames = _frames(scene)
        for frame in self._frames:
            shapes = [
                (mark, frame.pixels(mark.points_m).round(1))
                for mark in marks(scene, 0.7 * _ROOM_WIDTH / frame.pixels_per_m)
            ]
            beams = {name: _points(frame.pixels(outlook.beam_m)) for name, outlook in outlooks.items()}
            drawings.append((frame, [(mark, _points(pixels), max(pixels.tolist())) for mark, pixels in shapes], beams))
        return self._parts.room(drawings, preview.user)

    def _beam(self, preview: Preview, outlooks: dict[str, Outlook]) -> Any:
        ghz = preview.bench.scene.band.frequencies_hz if not outlooks else next(iter(outlooks.values())).frequencies_hz
        gains = {name: outlook.gain_db for name, outlook in outlooks.items()}
        chart = _chart(Curves("Array gain across the band", "frequency (GHz)", "gain (dB)", ghz / 1e9, gains))
        return self._parts.beam(preview, outlooks, float(decibels(np.sqrt(preview.bench.scene.power_w * 1e3))), chart)

    def _codes(self, preview: Preview, name: str, registers: bytes | None) -> Array | None:
        if registers is None:
            return None
        bench, place = preview.bench, list(code_counts(preview.bench, name)).index(self.fields[name])
        try:
            codes = Image.of(bench, {name: registers}).coded(bench, name).codes[place]
        except InputError:
            return None
        return codes.reshape(bench.mounts[name].layout.controls[place].shape)

    def _board(self, preview: Preview, number: int, name: str, held: bytes | None) -> dict[str, Any]:
        counts, wanted = code_counts(preview.bench, name), preview.image.registers[name]
        mount, controller, field = preview.bench.mounts[name], self._controller, self.fields[name]
        states = [(b.name, controller.outcomes[b.name], controller.remedies.get(b.name)) for b in mount.boards]
        grids = (self._codes(preview, name, data) for data in (wanted, held))
        cells, found = (None if grid is None else grid.tolist() for grid in grids)
        shades = [round(code * (_SHADES - 1) / max(counts[field] - 1, 1)) for code in range(counts[field])]
        return {
            f"board-{number}": self._parts.board(number, mount, field, counts, states, controller.job),
            f"wanted-{number}": self._parts.wanted(number, name, field, cells, found, shades, wanted == held),
            f"held-{number}": self._parts.held(found, shades, states[0][1].state == "unverified"),
        }

    def parts(self) -> dict[str, str]:
        controller, preview = self._controller, self._controller.preview
        held = {} if controller.job and controller.job.name != "design" else preview.bench.joined(controller.held)
        found = {"held": preview.outlook(held), "preview": preview.outlook(preview.image.registers)}
        outlooks = {name: outlook for name, outlook in found.items() if outlook}
        trace = controller.trace
        parts = {
            "status": self._parts.status(controller, held == preview.image.registers, fingerprint(preview)),
            "controls": self._parts.controls(controller.live is not None, controller.job is not None),
            "progress": self._parts.progress(controller.job),
            "room": self._room(preview, outlooks),
            "place": self._parts.place(preview, preview.bench.scene.users[preview.path.user].position_m),
            "beam": self._beam(preview, outlooks),
            "trace": self._parts.trace(
                trace if isinstance(trace, Problem) else None,
                _chart(curves_of(trace)) if isinstance(trace, Measurement) else None,
                preview.bench.scene.users != controller.stated_users,
                preview.bench.instrument_user,
            ),
            "results": self._parts.results(controller.sweep and _chart(curves_of(controller.sweep)), controller.report),
        }
        for number, name in enumerate(preview.bench.boards):
            parts |= self._board(preview, number, name, held.get(name))
        return {name: str(part) for name, part in parts.items()}
