"""What a tab may ask for, and what is done about each request."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

from risctl.console.controller import Controller
from risctl.console.preview import Preview, code_counts
from risctl.console.view import Page
from risctl.errors import InputError, check_choice, located
from risctl.parsing.units import quantity

Axis = Literal["x", "y", "z"]
OnPreview = Literal["move", "choose", "edit", "take", "undo", "redo"]
OnBoards = Literal["send", "live", "design", "sweep", "tune", "stop"]
OnView = Literal["field", "hold", "run", "older", "own", "dismiss", "close", "rates"]


class Request(BaseModel):
    """`seen` and `reading` are the numbers of the preview and of the trace that were on show as the press began.

    A user moves to `place`, whose coordinates may be typed text, or `by` so many metres.
    `dragging` says that more moves are to come.
    """

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)
    do: OnPreview | OnBoards | OnView
    user: str = ""
    place: dict[Axis, str | float] = Field(default_factory=dict)
    by: dict[Axis, float] = Field(default_factory=dict)
    dragging: bool = False
    board: str = ""
    field: str = ""
    row: int | None = None
    column: int | None = None
    code: int | None = Field(None, ge=0, lt=1 << 32)
    run: int | None = None
    on: bool = False
    seen: int = -1
    reading: int | None = None


def _moved(preview: Preview, asked: Request) -> Preview:
    bench = preview.bench
    check_choice("user", asked.user, bench.users)
    axes: tuple[Axis, ...] = ("x", "y", "z")
    place = dict(zip(axes, bench.scene.users[bench.users.index(asked.user)].position_m, strict=True))
    for axis, typed in asked.place.items():
        with located(f"{axis} of {asked.user}"):
            place[axis] = quantity(typed, "length")

    def stepped(reach: float) -> Preview:
        steps = {axis: round(place[axis] + reach * step, 6) for axis, step in asked.by.items()}
        return preview.moved(asked.user, list((place | steps).values()))

    try:
        return stepped(1.0)
    except InputError:
        if not asked.by:
            raise
        return stepped(1.1)  # a step that ends in the plane of a surface goes a little past it


def _gesture(controller: Controller, tab: object, asked: Request) -> object:
    """What the moves that are undone together have in common: one drag, or one user's keyed or typed moves in a row.

    With Live on, each typed place is sent, and so is a step of its own.
    """
    kind = "drag" if asked.dragging else "keys" if asked.by else "typing"
    return None if kind == "typing" and controller.live is not None else (tab, asked.user, kind)


def _change_preview(controller: Controller, tab: object, asked: Request) -> None:
    match asked.do:
        case "move":
            controller.change(lambda preview: _moved(preview, asked), tab, _gesture(controller, tab, asked))
        case "choose":
            controller.change(lambda preview: preview.choosing(asked.user), tab)
        case "edit":
            cells = (asked.board, asked.field, asked.row, asked.column, asked.code)
            controller.change(lambda preview: preview.edited(*cells), tab)
        case "take":
            controller.changes.need_seen(tab, asked.seen)
            controller.change(controller.as_held, tab)
        case "undo":
            controller.undo(tab, asked.seen)
        case "redo":
            controller.redo(tab, asked.seen)


def _change_view(controller: Controller, page: Page, asked: Request) -> None:
    match asked.do:
        case "field":
            bench = controller.preview.bench
            check_choice("field", asked.field, code_counts(bench, bench.mount(asked.board).name))
            page.choose_field(controller.preview, asked.board, asked.field)
        case "hold":
            controller.listener.edit(lambda traces: traces.holding(asked.reading if asked.on else None))
        case "rates":
            controller.listener.rated = None
        case "run":
            page.lookup.chosen = asked.run
        case "older":
            page.listed_runs *= 4
        case "own":
            page.lists_own_runs = asked.on
        case "dismiss":
            controller.result = None
        case "close":
            controller.notices.close()
            page.heard_result = controller.result


def act(controller: Controller, page: Page, tab: object, asked: Request) -> None:
    """Carry out a request, or raise InputError. What reaches the boards must name the preview that the user saw."""
    page.is_dragging = asked.dragging
    typed_axis: str | None = next(iter(asked.place)) if len(asked.place) == 1 else None
    refused, page.refused_typing = page.refused_typing, None
    if asked.do != "choose":  # a drag ends with one, and what was wrong with the drag must stay on show
        controller.problem = None
    match asked.do:
        case "move" | "choose" | "edit" | "take" | "undo" | "redo":
            try:
                _change_preview(controller, tab, asked)
                if refused and typed_axis not in (None, refused[0]):  # the place is still not the one that was typed
                    typed_axis = refused[0]
                    raise refused[1]
            except InputError as error:
                controller.changes.refuse(error)
                page.refused_typing = (typed_axis, error) if typed_axis else None
                raise
        case "stop":
            controller.stop()
        case "send":
            controller.send(tab, asked.seen)
        case "live" if asked.on:
            controller.go_live(tab, asked.seen)
        case "live":
            controller.leave_live()
        case "design" | "sweep" | "tune":
            controller.start(asked.do, tab, asked.seen)
        case _:
            _change_view(controller, page, asked)
