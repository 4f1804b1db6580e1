"""What `fit` and `tune` do with what was learnt: where it is saved, and what is said of it."""

import functools
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, TypeVar, cast

from drivers.errors import PortBusy
from drivers.locks import locked
from risctl.bench.calibration.contents import Calibration
from risctl.bench.calibration.files import read_calibration, save_calibration
from risctl.bench.model import Bench, stamp_of, with_stored_calibration
from risctl.bench.mounts import MOCK
from risctl.errors import InputError
from risctl.lab.diagnosis.wiring import Verdict
from risctl.parsing.text import PathLike, check_output

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def destination(bench: Bench, output: PathLike | None, save: bool) -> Path | None:
    """The checked file for the calibration, if there is to be one."""
    if not (save and (output or bench.has_file or bench.file.calibration)):
        return None
    if output is None and bench.file.calibration == "":
        message = f'{bench.path} has calibration = "", so it would not load the result'
        raise InputError(message, "remove that line, or pass -o FILE")
    check_output(path := Path(output or bench.calibration_path), bench.path, replaces="calibration")
    return path


def _follows(bench: Bench, path: Path) -> bool:
    """Whether the bench takes its calibration from this file."""
    return bench.calibration_stamp is not None and path.resolve() == bench.calibration_path.resolve()


def sole_writer(
    command: Callable[Concatenate[Bench, Arguments], Result],
) -> Callable[Concatenate[Bench, Arguments], Result]:
    """Makes a function with the keywords `output` and `save` lose no other run's result.

    It holds a lock on its calibration file while it runs, and starts from what that file has now, if another run has
    replaced it since the bench was loaded.
    """

    @functools.wraps(command)
    def alone(bench: Bench, *arguments: Any, **keys: Any) -> Result:
        with ExitStack() as held:
            if path := destination(bench, keys.get("output"), keys.get("save", True)):
                try:
                    held.enter_context(locked([f"calibration {path.resolve()}"]))
                except PortBusy:
                    raise InputError(f"another tune or fit is making {path}", "wait for it to finish") from None
                if _follows(bench, path) and (stamp := stamp_of(path)) not in ((), bench.calibration_stamp):
                    bench = with_stored_calibration(replace(bench, calibration_stamp=stamp), read_calibration(path))
            return command(bench, *arguments, **keys)

    return cast("Callable[Concatenate[Bench, Arguments], Result]", alone)


def _serials(bench: Bench, array: str, identities: Mapping[str, Mapping[str, Any]]) -> dict[str, str]:
    """The serial numbers of an array's boards: those that the bench demands, or that were reported at their address."""
    serials = {}
    for board in (board for board in bench.mounts[array].boards if board.address != MOCK):
        seen = identities.get(board.name, {})
        if serial := board.serial or (seen.get("serial") if seen.get("address") == board.address else None):
            serials[board.name] = serial
    return serials


def saved(
    bench: Bench,
    calibration: Calibration,
    path: Path | None,
    on_mock: bool,
    identities: Mapping[str, Mapping[str, Any]],
) -> Bench:
    """The bench with a calibration, which is tied to its description and its boards.

    `on_mock` says whether a mock gave any of the new readings. `identities` are the boards', as a logbook has them.
    """
    arrays = {
        name: replace(
            entry,
            on_mock=entry.on_mock or (on_mock and bench.mounts[name].is_mock),
            serials={**entry.serials, **_serials(bench, name, identities)},
        )
        for name, entry in calibration.arrays.items()
    }
    calibration = replace(calibration, arrays=arrays, description=bench.description(calibration))
    if path:
        save_calibration(calibration, path)
        if _follows(bench, path):
            bench = replace(bench, calibration_stamp=stamp_of(path))
    return bench.calibrated(calibration)


def wiring_notes(verdict: Verdict) -> list[str]:
    if not verdict.wirings:
        return []
    wiring, *others = verdict.wirings
    lines = [f"  {line}" for line in wiring.lines()]
    doubts = []
    if others:
        doubts.append(f"The readings cannot rule out the wiring {'; or '.join(w.in_words() for w in others)}.")
    if verdict.is_sure:
        said = f"The board is wired {wiring.in_words()}, which is not what its map says. These lines mend the map:"
        return [said, *lines, "Until then, the calibration corrects it.", *doubts]
    return [
        f"Suspicion: the wiring {wiring.in_words()} would explain the readings. So would a receiver that is not at its "
        "stated place, or whose line of sight is blocked. Nothing is changed for other directions.",
        *doubts,
        "To confirm it, tune again with the receiver 15° or more aside and up. If you know it to be so, run "
        "risctl tune --trust-wiring, or put these lines into the map:",
        *lines,
    ]
