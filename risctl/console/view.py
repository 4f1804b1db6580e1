"""The page's parts as HTML, by their ids. Jinja escapes every name."""

import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from risctl.bench.mounts import Mount
from risctl.console import panels
from risctl.console.charts import chart, polyline
from risctl.console.controller import Controller
from risctl.console.lookup import Lookup
from risctl.console.panels import PARTS, TEMPLATES
from risctl.console.preview import Outlook, Preview, code_counts
from risctl.display import figure
from risctl.lab.measuring.results import Measurement
from risctl.parsing.units import with_prefix
from risctl.planning.results import Rates
from risctl.report.plots import Curves
from risctl.report.sketch import View, marks, places_m, views
from sim.basics import SIDES, Array, decibels
from sim.scene import Scene

_ROOM_WIDTH, _MOST_RUNS = 400, 12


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


def fingerprint(preview: Preview) -> int:
    """Send names the preview that its tab showed."""
    return zlib.crc32(b"".join(preview.image.registers.values()))


def _main_field(mount: Mount, side: int) -> str:
    """The last phase layer of this side, or else of any, which is where a beam's pattern shows."""
    pairs = list(zip(mount.layout.controls, mount.hardware.controls, strict=True))
    steering = [(placed, control) for placed, control in pairs if control.kind in ("phase", "state")] or pairs[:1]
    own = [placed for placed, control in steering if side in control.sides] or [steering[-1][0]]
    return own[-1].field.name


class Page:
    """`fields` has the field that is on show for each board. The frames stay put while a user is dragged."""

    def __init__(self, controller: Controller, lookup: Lookup, token: str) -> None:
        self._controller, self._lookup, bench = controller, lookup, controller.preview.bench
        self.token, self._bench = token, bench
        self.fields = {
            name: _main_field(mount, SIDES.index(controller.preview.side)) for name, mount in bench.mounts.items()
        }
        self._frames = _frames(bench.scene)

    def whole(self) -> str:
        bench = self._controller.preview.bench
        order = sorted(range(len(bench.boards)), key=lambda number: bench.boards[number] == "bs")
        return TEMPLATES.get_template("page.html").render(bench=bench, surfaces_first=order, token=self.token)

    def _room(self, preview: Preview, outlooks: dict[str, Outlook]) -> Any:
        scene, drawings = preview.bench.scene, []
        if not all(frame.holds(places_m(scene)[1:]) for frame in self._frames):
            self._frames = _frames(scene)
        for frame in self._frames:
            shapes = [
                (mark, frame.pixels(mark.points_m).round(1))
                for mark in marks(scene, 0.7 * _ROOM_WIDTH / frame.pixels_per_m)
            ]
            beams = {name: polyline(frame.pixels(outlook.beam_m)) for name, outlook in outlooks.items()}
            drawings.append((frame, [(mark, polyline(pixels), max(pixels.tolist())) for mark, pixels in shapes], beams))
        return PARTS.room(drawings, preview.user)

    def _beam(self, preview: Preview, outlooks: dict[str, Outlook]) -> Any:
        ghz = preview.bench.scene.band.frequencies_hz if not outlooks else next(iter(outlooks.values())).frequencies_hz
        gains = {name: outlook.gain_db for name, outlook in outlooks.items()}
        drawn = chart(Curves("", "frequency (GHz)", "array gain (dB)", ghz / 1e9, gains))
        return PARTS.beam(preview, outlooks, float(decibels(np.sqrt(preview.bench.scene.power_w * 1e3))), drawn)

    def _users(self, preview: Preview, held: dict[str, bytes]) -> Any:
        def cells(rates: Rates | None, user: str) -> list[str] | str:
            if rates is None or (user in rates.unserved and user not in rates.limits):
                return "not served" if rates else ""
            if limit := rates.limits.get(user):
                return f"{figure(limit.level_dbm, 1) or 'no signal'}: {'within' if limit.met else 'OVER'} its limit"
            bit_rate = with_prefix(float(f"{rates.bit_rate[user]:.3g}"), "bit/s")
            return [figure(rates.received_dbm[user], 1), figure(rates.sinr_db[user], 1), bit_rate]

        both = [self._lookup.rates(preview, registers) for registers in (preview.image.registers, held)]
        rows = {user: [cells(rates, user) for rates in both] for user in preview.bench.users}
        return PARTS.users(rows, preview.user)

    def _trace(self, preview: Preview) -> dict[str, Any]:
        controller, listener = self._controller, preview.bench.instrument_user
        number, trace = controller.reading
        if not isinstance(trace, Measurement):
            return {"trace": PARTS.trace(trace, None, False, listener) if trace else "", "history": "", "traces": ""}
        return {
            "trace": panels.trace(trace, preview.bench.scene.users != controller.stated_users),
            "history": panels.history(tuple(controller.history), trace.unit),
            "traces": PARTS.traces(
                {user: panels.trace_files(one) for user, one in trace.by_user.items()}, number, self.token
            ),
        }

    def _board(self, preview: Preview, number: int, name: str, held: bytes | None) -> dict[str, Any]:
        counts, wanted = code_counts(preview.bench, name), preview.image.registers[name]
        mount, controller, field = preview.bench.mounts[name], self._controller, self.fields[name]
        looked_at = () if controller.watching else mount.boards
        states = [(b.name, controller.outcomes[b.name], controller.remedies.get(b.name)) for b in looked_at]
        unverified = any(outcome.state == "unverified" for _, outcome, _ in states)
        shown = panels.Field(self._bench, name, field)
        return {
            f"board-{number}": PARTS.board(number, mount, field, counts, states, controller.job),
            f"wanted-{number}": panels.wanted(shown, number, wanted, held),
            f"held-{number}": panels.held(shown, held, unverified),
        }

    def parts(self) -> dict[str, str]:
        controller, preview = self._controller, self._controller.preview
        held, lookup = controller.shown_as_held, self._lookup
        found = {"held": preview.outlook(held), "preview": preview.outlook(preview.image.registers)}
        outlooks = {name: outlook for name, outlook in found.items() if outlook}
        parts = {
            "status": PARTS.status(controller, held == preview.image.registers, fingerprint(preview)),
            "controls": PARTS.controls(controller.live is not None, controller.job is not None, controller.watching),
            "progress": PARTS.progress(controller.job),
            "room": self._room(preview, outlooks),
            "place": PARTS.place(preview, preview.bench.scene.users[preview.path.user].position_m),
            "beam": self._beam(preview, outlooks),
            "users": self._users(preview, held),
            **self._trace(preview),
            "runs": PARTS.runs(lookup.runs[-_MOST_RUNS:], len(lookup.runs), lookup.followed, lookup.problem),
            "run": panels.run(lookup.followed) if lookup.followed else "",
            "results": PARTS.results(controller.sweep and panels.sweep(controller.sweep), controller.report),
        }
        for number, name in enumerate(preview.bench.boards):
            parts |= self._board(preview, number, name, held.get(name))
        return {name: str(part) for name, part in parts.items()}
