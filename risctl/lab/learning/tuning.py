"""The result of tuning one side of a surface, or one chain of the base station."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from risctl.bench.model import Bench
from risctl.display import Shown, Summary
from risctl.files.readings import mean_level, unit_of
from risctl.lab.diagnosis.wiring import Verdict
from risctl.lab.learning.findings import findings, fitted_terms
from risctl.lab.learning.learning import Learnt
from risctl.lab.learning.outcome import wiring_notes
from risctl.lab.learning.probing import Target
from risctl.lab.learning.tuning_report import tuning_report
from risctl.lab.learning.tuning_run import Repeats, TuningRun
from sim.model.terms.cells import dead_cells, line_delays_s


def level(repeats: Repeats, target: Target) -> float:
    """The mean level, in dB or dBm, at a side's user, or from a chain."""
    readings = [reading for step in repeats for reading in step]
    own = (
        one for one in readings if (one.user == target.user if target.mount.index else one.chain == target.path.chain)
    )
    return float(mean_level(np.concatenate([reading.values for reading in own])))


def readings_in_words(count: int, for_lag: int) -> str:
    return f"{count - for_lag} readings" + f", and {for_lag} more to check for lag" * bool(for_lag)


@dataclass(frozen=True, eq=False, repr=False)
class Tuning(Shown):
    """Measured levels, in dB of S or in dBm: as `found`, in focus by the model (`before`), and `after` tuning.

    `dead` lists (row, col) of each dead element, and `delay_errors_s` each delay line's error. If `kept`,
    the boards hold the tuned state and `bench` has the calibration; otherwise nothing has changed,
    and `reason` says why.
    """

    array: str
    found_db: float
    before_db: float
    after_db: float
    unit: str
    kept: bool
    reason: str
    readings: int
    dead: list[tuple[int, int]]
    delay_errors_s: list[float]
    bench: Bench = field(repr=False)
    echoes: bool
    """Whether the path has more than the stated line of sight. That part is kept for this user's place only."""
    wiring: str
    """The wiring in words that the readings speak for, if the map has another; `layout_lines` would mend the map."""
    layout_lines: list[str]
    other_wirings: list[str]
    """Further wirings that this geometry cannot tell from `wiring`."""
    wiring_applied: bool = False
    """Whether `wiring` is confirmed, and so corrected. Otherwise it is a suspicion."""
    fitted: list[str] = field(default_factory=list)
    held_out_rms_db: float = math.nan
    notes: list[str] = field(default_factory=list)
    minimised: bool = False
    limited_dbm: dict[str, float] = field(default_factory=dict)
    """What was read after tuning at each limited user with an instrument."""
    part: int = 0
    """The side, or the chain, that was tuned."""
    lag_readings: int = 0
    """How many of the `readings` went to the check for lag. Those are not logged."""

    @classmethod
    def of(
        cls,
        run: TuningRun,
        target: Target,
        learnt: Learnt,
        states: Sequence[Repeats],
        bench: Bench,
        reason: str,
        error_db: float,
    ) -> "Tuning":
        """From the `states` as found, before and after; `error_db` is that of the patterns that the fit did not see."""
        values, own = learnt.bench.calibration.values, target.own
        cols, first_row = target.mount.layout.grid.shape[1], 0 if target.mount.index else own.part
        verdict, found = learnt.verdicts.get(own.array, Verdict()), findings(learnt)
        fitted, wirings = fitted_terms(learnt.estimate.shown), verdict.wirings
        found_db, before_db, after_db = (level(repeats, target) for repeats in states)
        return cls(
            array=own.array,
            found_db=found_db,
            before_db=before_db,
            after_db=after_db,
            unit=unit_of(states[0][0][0].values),
            kept=not reason,
            reason=reason,
            readings=run.reading_count,
            dead=[(int(n) // cols + first_row, int(n) % cols) for n in dead_cells(values, own)],
            delay_errors_s=line_delays_s(values, own).tolist(),
            bench=bench,
            echoes=bool({"echoes", "position"} & set(fitted)),
            wiring=wirings[0].in_words() if wirings else "",
            layout_lines=wirings[0].lines() if wirings else [],
            other_wirings=[wiring.in_words() for wiring in wirings[1:]],
            wiring_applied=bool(wirings) and verdict.is_sure,
            fitted=fitted,
            held_out_rms_db=error_db,
            notes=[*([found[own]] if own in found and not reason else []), *wiring_notes(verdict)],
            part=own.part,
            lag_readings=run.engine.spent,
        )

    def _brief(self) -> str:
        return f"{self.array} {self.after_db - self.before_db:+.2f} dB, {'kept' if self.kept else 'not kept'}"

    def tables(self) -> list[Summary]:
        levels = {
            "as found": self.found_db,
            "null by the model" if self.minimised else "in focus by the model": self.before_db,
            "after tuning": self.after_db,
        }
        change = f"{self.after_db - self.before_db:+.2f} dB in {readings_in_words(self.readings, self.lag_readings)}"
        notes = [f"{'Change' if self.minimised else 'Gain'} from tuning: {change}."]
        notes += [f"Measured at {user}, who has a limit: {level:.2f} dBm." for user, level in self.limited_dbm.items()]
        if self.kept:
            notes.append(f"Dead elements (row, col): {', '.join(map(str, self.dead)) or 'none'}.")
        notes.append(f"Patterns that the fit did not see are predicted to {self.held_out_rms_db:.2f} dB rms.")
        if self.echoes and self.kept:
            notes.append("Echoes, or an error of position, were found; they count for this user's place only.")
        notes += self.notes
        if not self.kept:
            notes.append(f"Not kept, since {self.reason}. The boards and the calibration are as before.")
        rows = [[state, f"{level:.2f}"] for state, level in levels.items()]
        return [Summary(f"Tuning {self.array}", ["state", f"measured ({self.unit})"], rows, notes)]

    def report(self) -> dict[str, Any]:
        """The tables and what was found of the cells, as plain data."""
        change = f"Tuning {self.array} gave {self.after_db - self.before_db:+.2f} dB"
        headline = f"{change}, and was kept." if self.kept else f"{change}, but was not kept: {self.reason}."
        return tuning_report(headline, self.tables(), self.bench if self.kept else None, self.array, self.part)
