"""The page's parts as HTML, by their ids. Jinja escapes every name."""

from typing import Any

import numpy as np

from risctl.bench.mounts import Mount
from risctl.console import panels
from risctl.console.charts import chart
from risctl.console.controller import Controller
from risctl.console.grids import Field
from risctl.console.lookup import Lookup
from risctl.console.panels import PARTS, TEMPLATES
from risctl.console.preview import Outlook, Preview, code_counts
from risctl.console.room import frames_for, picture
from risctl.console.traces import Trace
from risctl.display import figure
from risctl.errors import InputError
from risctl.lab.measuring.runs import CONSOLE_COMMAND
from risctl.parsing.units import with_prefix
from risctl.planning.results import Rates, why_unserved
from risctl.report.plots import Curves
from sim.basics import SIDES, decibels

_FIRST_RUNS = 25


def _main_field(mount: Mount, side: int) -> str:
    """The last phase layer of this side, or else of any, which is where a beam's pattern shows."""
    pairs = list(zip(mount.layout.controls, mount.hardware.controls, strict=True))
    steering = [(placed, control) for placed, control in pairs if control.kind in ("phase", "state")] or pairs[:1]
    own = [placed for placed, control in steering if side in control.sides] or [steering[-1][0]]
    return own[-1].field.name


class Page:
    """What is on show, for all tabs alike: `fields` has each board's field, and `listed_runs` counts the runs."""

    def __init__(self, controller: Controller, lookup: Lookup, token: str) -> None:
        self._controller, self.lookup, bench = controller, lookup, controller.preview.bench
        self.token = token
        self.fields = {
            name: _main_field(mount, SIDES.index(controller.preview.side)) for name, mount in bench.mounts.items()
        }
        self._grids = {(b, name): Field(bench, b, name) for b in bench.boards for name in code_counts(bench, b)}
        self._frames = frames_for(bench.scene, [], False)
        self.listed_runs, self.lists_own_runs, self.is_dragging = _FIRST_RUNS, False, False
        self.refused_typing: tuple[str, InputError] | None = None
        """The coordinate that was just typed and refused, with the reason."""

    def whole(self) -> str:
        bench = self._controller.preview.bench
        order = sorted(range(len(bench.boards)), key=lambda number: bench.boards[number] == "bs")
        return TEMPLATES.get_template("page.html").render(bench=bench, surfaces_first=order, token=self.token)

    def _room(self, preview: Preview, outlooks: dict[str, Outlook]) -> Any:
        scene, beams_m = preview.bench.scene, {name: outlook.beam_m for name, outlook in outlooks.items()}
        self._frames = frames_for(scene, self._frames, self.is_dragging)
        return PARTS.room([picture(frame, scene, beams_m) for frame in self._frames], preview.user)

    def _beam(self, preview: Preview, outlooks: dict[str, Outlook]) -> Any:
        ghz = preview.bench.scene.band.frequencies_hz if not outlooks else next(iter(outlooks.values())).frequencies_hz
        gains = {name: outlook.gain_db for name, outlook in outlooks.items()}
        drawn = chart(Curves("", "frequency (GHz)", "array gain (dB)", ghz / 1e9, gains))
        return PARTS.beam(preview, outlooks, float(decibels(np.sqrt(preview.bench.scene.power_w * 1e3))), drawn)

    def _users(self, preview: Preview, held: dict[str, bytes], is_held_known: bool) -> dict[str, Any]:
        def cells(rates: Rates | None, user: str) -> list[str] | str:
            if rates is None or (user in rates.unserved and user not in rates.limits):
                return "not served" if rates else ""
            if limit := rates.limits.get(user):
                return f"{figure(limit.level_dbm, 1) or 'no signal'}: {'within' if limit.met else 'OVER'} its limit"
            bit_rate = with_prefix(float(f"{rates.bit_rate[user]:.3g}"), "bit/s")
            return [figure(rates.received_dbm[user], 1), figure(rates.sinr_db[user], 1), bit_rate]

        both = [self.lookup.rates(preview, registers) for registers in (preview.image.registers, held)]
        rows = {user: [cells(rates, user) for rates in both] for user in preview.bench.users}
        bench = preview.bench
        unserved: dict[tuple[str, str], list[str]] = {}
        for column, rates in zip(("the preview", "the boards"), both, strict=True):
            for user in [user for user in rates.unserved if user not in rates.limits] if rates else ():
                reason = why_unserved(bench.scene, bench.users.index(user), bench.objective)
                unserved.setdefault((user, reason.replace("--objective", "the objective")), []).append(column)
        is_shared_anew = len(rows) > 1 and preview.bench.scene.users != self._controller.stated_users
        notes = PARTS.user_notes(unserved, is_shared_anew)
        return {"users": PARTS.users(rows, preview.user, is_held_known), "user-notes": notes}

    def _state_of(self, trace: Trace) -> str:
        """In words, what a trace is of. Only one that is being kept up says that it is of what the boards hold."""
        controller = self._controller
        if controller.traces.on_hold:
            return f"on hold since {trace.clock}"
        if controller.job and controller.job.has_boards:
            return f"at {trace.clock}, before the {controller.job.name}"
        if controller.traces.is_paused or trace.registers != controller.shown_as_held:
            return f"at {trace.clock}; no newer reading yet"
        return "with what the boards hold"

    def _trace(self) -> dict[str, Any]:
        controller, traces = self._controller, self._controller.traces
        trouble = PARTS.no_reading(controller.reading_problem)
        if (trace := traces.shown) is None:
            return {"no-reading": trouble, "trace": "", "history": ""}
        is_moved = trace.bench.scene.users != controller.stated_users
        charts, is_on_hold = panels.trace_charts(trace), traces.on_hold is not None
        return {
            "no-reading": trouble,
            "trace": PARTS.trace(trace, charts, self._state_of(trace), is_on_hold, is_moved, self.token),
            "history": panels.history(tuple(traces.history), trace.result.unit),
        }

    def _runs(self) -> dict[str, Any]:
        lookup, followed = self.lookup, self.lookup.followed
        runs = [run for run in lookup.runs if self.lists_own_runs or run.command != CONSOLE_COMMAND]
        with_report = lookup.chosen is not None or self._controller.result is None
        return {
            "runs": PARTS.runs(runs[-self.listed_runs :], len(runs), lookup, self.lists_own_runs),
            "run": panels.run(followed, with_report) if followed else "",
        }

    def _board(self, preview: Preview, number: int, name: str, held: bytes | None) -> dict[str, Any]:
        counts, wanted = code_counts(preview.bench, name), preview.image.registers[name]
        mount, controller, field = preview.bench.mounts[name], self._controller, self.fields[name]
        looked_at = () if controller.watching else mount.boards
        states = [
            (b.name, controller.boards.outcomes[b.name], controller.boards.remedies.get(b.name)) for b in looked_at
        ]
        unverified = any(outcome.state == "unverified" for _, outcome, _ in states)
        shown = self._grids[name, field]
        return {
            f"board-{number}": PARTS.board(number, mount, field, counts, states, controller.job),
            f"wanted-{number}": panels.wanted(shown, number, wanted, held),
            f"held-{number}": panels.held(shown, number, held, unverified),
            f"scale-{number}": panels.scale(shown),
        }

    def parts(self) -> dict[str, str]:
        controller = self._controller
        change = controller.changes.number  # read first, so that it is never newer than the preview that is drawn
        preview, held = controller.preview, controller.shown_as_held
        states = {"held": held, "preview": preview.image.registers}
        outlooks = {name: found for name, state in states.items() if (found := preview.outlook(state))}
        parts = {
            "status": PARTS.status(controller, held == preview.image.registers, change),
            "controls": PARTS.controls(controller),
            "messages": PARTS.messages(controller),
            "room": self._room(preview, outlooks),
            "place": PARTS.place(preview, preview.bench.scene.users[preview.path.user].position_m),
            "beam": self._beam(preview, outlooks),
            **self._users(preview, held, "held" in outlooks),
            **self._trace(),
            **self._runs(),
            "results": panels.result(controller.result, "last") if controller.result else "",
        }
        for number, name in enumerate(preview.bench.boards):
            parts |= self._board(preview, number, name, held.get(name))
        return {name: str(part) for name, part in parts.items()}
