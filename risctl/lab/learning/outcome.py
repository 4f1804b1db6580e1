"""What `fit` and `tune` do with what was learnt: where it is saved, and what is said of it."""

from dataclasses import replace
from pathlib import Path

from risctl.bench.calibration.contents import Calibration
from risctl.bench.calibration.files import save_calibration
from risctl.bench.model import Bench
from risctl.errors import InputError
from risctl.lab.learning.wiring import Verdict
from risctl.parsing.text import PathLike, check_output


def destination(bench: Bench, output: PathLike | None, save: bool) -> Path | None:
    """The checked file for the calibration, if there is to be one."""
    if not (save and (output or bench.has_file or bench.file.calibration)):
        return None
    if output is None and bench.file.calibration == "":
        message = f'{bench.path} has calibration = "", so it would not load the result'
        raise InputError(message, "remove that line, or pass -o FILE")
    check_output(path := Path(output or bench.calibration_path), bench.path, replaces="risctl-calibration/")
    return path


def saved(bench: Bench, calibration: Calibration, path: Path | None, on_mock: bool) -> Bench:
    """The bench with a calibration. `on_mock` says whether a mock gave any of its new readings."""
    arrays = {
        name: replace(entry, on_mock=entry.on_mock or (on_mock and bench.mounts[name].is_mock))
        for name, entry in calibration.arrays.items()
    }
    calibration = replace(calibration, arrays=arrays)
    if path:
        save_calibration(calibration, path)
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
        "To confirm it, tune again with the receiver 15° or more aside and up. If you know it to be so, pass "
        "--trust-wiring, or put these lines into the map:",
        *lines,
    ]
