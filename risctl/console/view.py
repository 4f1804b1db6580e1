"""The page's parts as HTML, by their ids. Jinja escapes every name."""

from typing import Any

import numpy as np

from risctl.bench.mounts import Mount
from risctl.console import panels
from risctl.console.ages import PATIENCE_S
from risctl.console.charts import chart
from risctl.console.controller import Snapshot
from risctl.console.grids import Field
from risctl.console.lookup import Found, Lookup
from risctl.console.panels import PARTS, TEMPLATES
from risctl.console.preview import Outlook, Preview, code_counts
from risctl.console.results import Result
from risctl.console.room import frames_for, picture
from risctl.console.traces import Trace
from risctl.console.users import user_parts
from risctl.errors import InputError
from risctl.lab.measuring.runs import CONSOLE_COMMAND
from risctl.report.plots import Curves
from sim.basics import decibels

_FIRST_RUNS = 25


def _main_field(mount: Mount, side: int) -> str:
    """The last phase layer of this side, or else of any, which is where a beam's pattern shows."""
    pairs = list(zip(mount.layout.controls, mount.hardware.controls, strict=True))
    steering = [(placed, control) for placed, control in pairs if control.kind in ("phase", "state")] or pairs[:1]
    own = [placed for placed, control in steering if side in control.sides] or [steering[-1][0]]
    return own[-1].field.name


def _side_of(preview: Preview, board: str) -> int:
    """The side of this board on which the chosen user stands. The base station has only one."""
    mount = preview.bench.mounts[board]
    return int(preview.bench.scene.sides[mount.surface_index, preview.path.user]) if mount.index else 0


def _state_of(state: Snapshot, trace: Trace) -> str:
    """In words, what a trace is of. Only one that is being kept up says that it is of what the boards hold."""
    if state.traces.on_hold:
        return f"on hold since {trace.clock}"
    if state.job and state.job.has_boards:
        return f"at {trace.clock}, before the {state.job.name}"
    if state.traces.is_paused or trace.answer.age.is_overdue or trace.registers != state.held:
        return f"at {trace.clock}; no newer reading yet"
    return "with what the boards hold"


class Page:
    """What is on show, for all tabs alike. `listed_runs` counts the runs, and `heard_result` needs no more notice."""

    def __init__(self, first: Snapshot, lookup: Lookup, token: str) -> None:
        self._bench, self._watching = (bench := first.preview.bench), first.watching
        self.lookup, self.token = lookup, token
        self._fields: dict[tuple[str, int], str] = {}
        """The field that was picked for a board, by the side on which the chosen user stood."""
        self._grids = {(b, name): Field(bench, b, name) for b in bench.boards for name in code_counts(bench, b)}
        self._frames = frames_for(bench.scene, [], False)
        self.listed_runs, self.lists_own_runs, self.is_dragging = _FIRST_RUNS, False, False
        self.heard_result: Result | None = None
        self.refused_typing: tuple[str, InputError] | None = None
        """The coordinate that was just typed and refused, with the reason."""

    def choose_field(self, preview: Preview, board: str, field: str) -> None:
        self._fields[board, _side_of(preview, board)] = field

    def whole(self) -> str:
        order = sorted(range(len(self._bench.boards)), key=lambda number: self._bench.boards[number] == "bs")
        page = TEMPLATES.get_template("page.html")
        return page.render(bench=self._bench, surfaces_first=order, watching=self._watching, token=self.token)

    def _room(self, preview: Preview, outlooks: dict[str, Outlook]) -> Any:
        scene, beams_m = preview.bench.scene, {name: outlook.beam_m for name, outlook in outlooks.items()}
        self._frames = frames_for(scene, self._frames, self.is_dragging)
        return PARTS.room([picture(frame, scene, beams_m) for frame in self._frames], preview.user)

    def _beam(self, preview: Preview, outlooks: dict[str, Outlook]) -> Any:
        ghz = preview.bench.scene.band.frequencies_hz if not outlooks else next(iter(outlooks.values())).frequencies_hz
        gains = {name: outlook.gain_db for name, outlook in outlooks.items()}
        drawn = chart(Curves("", "frequency (GHz)", "array gain (dB)", ghz / 1e9, gains))
        return PARTS.beam(preview, outlooks, float(decibels(np.sqrt(preview.bench.scene.power_w * 1e3))), drawn)

    def _trace(self, state: Snapshot) -> dict[str, Any]:
        traces, trace = state.traces, state.traces.shown
        is_overdue = not traces.recent or traces.recent[-1].answer.age.is_overdue
        silent_s = state.reading_s if is_overdue and state.reading_s >= PATIENCE_S else 0
        trouble = PARTS.no_reading(state.reading_problem, silent_s)
        if trace is None:
            return {"no-reading": trouble, "trace": "", "history": ""}
        is_moved = trace.bench.scene.users != self._bench.scene.users
        charts, is_on_hold = panels.trace_charts(trace), traces.on_hold is not None
        return {
            "no-reading": trouble,
            "trace": PARTS.trace(trace, charts, _state_of(state, trace), is_on_hold, is_moved, self.token),
            "history": panels.history(traces.history, trace.result.user, trace.result.unit),
        }

    def _runs(self, state: Snapshot, found: Found) -> dict[str, Any]:
        runs = [run for run in found.runs if self.lists_own_runs or run.command != CONSOLE_COMMAND]
        is_chosen = self.lookup.chosen is not None
        return {
            "runs": PARTS.runs(runs[-self.listed_runs :], len(runs), found, is_chosen, self.lists_own_runs),
            "run": panels.run(found.followed, is_chosen or state.result is None) if found.followed else "",
        }

    def _board(self, state: Snapshot, number: int, name: str, held: bytes | None) -> dict[str, Any]:
        preview, side = state.preview, _side_of(state.preview, name)
        mount, counts = preview.bench.mounts[name], code_counts(preview.bench, name)
        field = self._fields.get((name, side)) or _main_field(mount, side)
        outcomes = {} if state.watching else {board.name: state.boards.outcomes[board.name] for board in mount.boards}
        title = "Last read back" if state.read_back.is_overdue and not state.watching else "On the board"
        if any(outcome.state == "unverified" for outcome in outcomes.values()):
            title = "Last sent"
        shown = self._grids[name, field]
        return {
            f"board-{number}": PARTS.board(number, mount, field, counts, outcomes, state),
            f"wanted-{number}": panels.wanted(shown, number, preview.image.registers[name], held),
            f"held-{number}": panels.held(shown, number, held, title),
            f"scale-{number}": panels.scale(shown),
        }

    def frame(self, state: Snapshot) -> dict[str, str]:
        """The buttons and the messages, which must get through even if the rest cannot be drawn."""
        news = None if state.result is self.heard_result else state.result
        return {"controls": str(PARTS.controls(state)), "messages": str(PARTS.messages(state, news))}

    def parts(self, state: Snapshot) -> dict[str, str]:
        preview, held, found = state.preview, state.held, self.lookup.found
        both = {"held": held, "preview": preview.image.registers}
        outlooks = {name: outlook for name, registers in both.items() if (outlook := preview.outlook(registers))}
        parts = {
            "status": PARTS.status(state, held == preview.image.registers, PATIENCE_S),
            **self.frame(state),
            "room": self._room(preview, outlooks),
            "place": PARTS.place(preview, preview.bench.scene.users[preview.path.user].position_m),
            "beam": self._beam(preview, outlooks),
            **user_parts(state, found, "held" in outlooks, preview.bench.scene.users != self._bench.scene.users),
            **self._trace(state),
            **self._runs(state, found),
            "results": panels.result(state.result, "last") if state.result else "",
        }
        for number, name in enumerate(preview.bench.boards):
            parts |= self._board(state, number, name, held.get(name))
        return {name: str(part) for name, part in parts.items()}
