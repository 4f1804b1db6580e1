"""Calibration over the air: measure one array, fit it, push the best beam, and keep that only if it measures better."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from risctl.bench.model import Bench
from risctl.display import Shown, Summary
from risctl.errors import LOG, InputError
from risctl.files.readings import mean_level, unit_of
from risctl.lab.boards.opening import identities
from risctl.lab.learning.findings import dead_cells, findings, fitted_terms, limits, line_delays_s
from risctl.lab.learning.learning import Learner, Learnt
from risctl.lab.learning.nulling import ROUNDS, Pattern, level_w
from risctl.lab.learning.outcome import destination, saved, sole_writer, wiring_notes
from risctl.lab.learning.probing import Prober
from risctl.lab.learning.records import probe_frequencies
from risctl.lab.learning.tuning_report import log_report, tuning_report
from risctl.lab.learning.tuning_run import REPEATS, Repeats, TuningRun
from risctl.lab.learning.wiring import Verdict
from risctl.lab.measuring.contrast import made_for
from risctl.lab.measuring.engine import experiment
from risctl.lab.measuring.instruments import Readers
from risctl.lab.measuring.recording import Plan
from risctl.parsing.text import PathLike
from risctl.planning.limits import limits_with
from risctl.planning.path import MeasuredPath
from risctl.planning.results import Limit, unmet_limits
from risctl.progress import Progress
from sim.learning.probing import Probes, sweeps_needed
from sim.learning.unknowns import MOST_CELLS
from sim.model.terms import Term

_CHECKS = 12
"""The readings beside the patterns, unless the check for lag needs more."""
_MOST_VARIANCE = 0.5
"""With more noise than this on each cell's share, over that share's square, the readings show no single cell."""
_MOST_POWER_CELLS = 2048
_LEAST_MARGIN_DB, _MOST_MARGIN_DB = 0.1, 0.5
_NULL_MARGIN_DB = 10.0
"""A reading in a null is mostly noise, and scatters by this much."""
_NOISY_DB = 1.0
_FIT_S_PER_ENTRY, _FIT_BYTES_PER_ENTRY = 2.5e-6, 22
"""What the fit of a very large array takes for each cell in each pattern, as measured on one core."""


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

    def _brief(self) -> str:
        return f"{self.array} {self.after_db - self.before_db:+.2f} dB, {'kept' if self.kept else 'not kept'}"

    def tables(self) -> list[Summary]:
        levels = {
            "as found": self.found_db,
            "null by the model" if self.minimised else "in focus by the model": self.before_db,
            "after tuning": self.after_db,
        }
        change = f"{self.after_db - self.before_db:+.2f} dB in {self.readings} readings"
        notes = [f"{'Change' if self.minimised else 'Gain'} from tuning: {change}."]
        notes += [f"Measured at {user}, who has a limit: {level:.2f} dBm." for user, level in self.limited_dbm.items()]
        notes.append(f"Dead elements (row, col): {', '.join(map(str, self.dead)) or 'none'}.")
        notes.append(f"Patterns that the fit did not see are predicted to {self.held_out_rms_db:.2f} dB rms.")
        if self.echoes:
            notes.append("Echoes, or an error of position, were found; they count for this user's place only.")
        notes += self.notes
        if not self.kept:
            notes.append(f"Not kept, since {self.reason}. The boards and the calibration are as before.")
        summary = Summary(
            f"Tuning {self.array}",
            ["state", f"measured ({self.unit})"],
            [[k, f"{v:.2f}"] for k, v in levels.items()],
            notes,
        )
        return [summary]

    def report(self, part: int) -> dict[str, Any]:
        """The tables and what was found of the cells, as plain data. `part` is the side or the chain that was tuned."""
        change = f"Tuning {self.array} gave {self.after_db - self.before_db:+.2f} dB"
        headline = f"{change}, and was kept." if self.kept else f"{change}, but was not kept: {self.reason}."
        return tuning_report(headline, self.tables(), self.bench if self.kept else None, self.array, part)


def _pattern_count(probes: Probes, power_only: bool, readings: int | None, spent: int) -> int:
    """The number of patterns to show, if `spent` of the allowed readings go to the checks before and after."""
    count = probes.slot_count
    if power_only and count > _MOST_POWER_CELLS:
        raise InputError(f"tuning by power alone is limited to {_MOST_POWER_CELLS} elements", "use a network analyser")
    order = sweeps_needed(count)
    least, most = (2 * count + _CHECKS, 64 * count) if power_only else (order, 64 * order + _CHECKS)
    if readings is not None and not least <= readings <= most:
        raise InputError(f"{readings} readings do not suit {count} elements", f"give {least} to {most}")
    if power_only:
        return max((readings or 8 * count) - spent, 2 * count)
    if readings or probes.delay_bits:
        return max((readings or 2 * count + 2 * min(probes.delay_bits, count) + _CHECKS) - spent, count + 1)
    # All of the Hadamard matrix is best. A long check for lag takes some rows, while enough stay to test the fit.
    wanted = max(order + _CHECKS - spent, order - 2)
    room = max(2 * count + _CHECKS - spent, 4 * count // 3)
    return max(min(wanted, room), count + 1)


def _warn_of_size(cells: int, patterns: int) -> None:
    """States what tuning a very large array costs, before its first pattern is shown."""
    if cells > MOST_CELLS:
        entries = cells * patterns
        LOG.warning(
            "tuning %s elements takes %s readings; fitting them then needs about %.0f min and %.1f GB of memory",
            f"{cells:,}",
            f"{patterns:,}",
            math.ceil(entries * _FIT_S_PER_ENTRY / 60),
            entries * _FIT_BYTES_PER_ENTRY / 1e9,
        )


def _level(repeats: Repeats) -> float:
    """The mean level that the first instrument read, in dB or dBm."""
    return float(mean_level(np.concatenate([readings[0].values for readings in repeats])))


def _too_noisy(learnt: Learnt, cells: int, patterns: int) -> tuple[bool, str]:
    """Whether the readings' noise hides each cell's share; and the words that say so, with the remedy."""
    unexplained = min(learnt.estimate.misfits[max(learnt.new_runs)], 0.999)
    values = sum(
        r.measured.size * (1 if np.iscomplexobj(r.measured) else 0.5)
        for r in learnt.records
        if r.run in learnt.new_runs
    )
    variance = unexplained / (1 - unexplained) * cells / values
    needed = (patterns + 2) * 2 ** math.ceil(math.log2(np.clip(variance / 0.2, 2, 8))) + _CHECKS
    words = (
        "the readings are too noisy to show one element's share; "
        f"raise the power, narrow if_bandwidth, or take more with --readings {needed}"
    )
    return variance > _MOST_VARIANCE, words


def _limited_dbm(bench: Bench, repeats: Repeats) -> dict[str, float]:
    """The measured level of each limited user that has an instrument."""
    levels_w = np.mean([[level_w(bench, reading.values) for reading in readings] for readings in repeats], axis=0)
    return {one.user: _dbm(level) for one, level in zip(repeats[0][1:], levels_w[1:], strict=True)}


def _dbm(power_w: float) -> float:
    return 10 * math.log10(max(power_w, 1e-33) * 1e3)


def _broken_limits(bench: Bench, repeats: Repeats) -> list[str]:
    limits_dbm = {user.name: _dbm(user.limit_w) for user in bench.scene.users if user.limit_w}
    return [
        f"{user} reads {level:.1f} dBm, over its limit of {limits_dbm[user]:.1f} dBm"
        for user, level in _limited_dbm(bench, repeats).items()
        if level > limits_dbm[user]
    ]


def _unread_limits(bench: Bench, state: Pattern, read: Repeats) -> dict[str, Limit]:
    """The model's levels at the users with a limit who have no instrument."""
    limits = limits_with(MeasuredPath.of(bench), state)
    return {user: limit for user, limit in limits.items() if user not in {reading.user for reading in read[0]}}


def _reason_to_reject(bench: Bench, noisy: str, minimise: bool, found: Repeats, before: Repeats, after: Repeats) -> str:
    """Why the result must not be kept, if so. A level is worse only by more than its repeats scatter."""
    if broken := _broken_limits(bench, after):
        return f"{broken[0]}; raise the limit, or lower the instrument's noise if that is what it reads"
    scatter_db = np.mean([np.var([_level([one]) for one in repeats], ddof=1) for repeats in (before, after)]) ** 0.5
    most_db = _NULL_MARGIN_DB if minimise else _MOST_MARGIN_DB
    margin_db = float(np.clip(4 * scatter_db * (2 / REPEATS) ** 0.5, _LEAST_MARGIN_DB, most_db))
    for name, rival in (("the model's beam", before), ("the state that was found", found)):
        worse = (_level(rival) - _level(after)) * (-1 if minimise else 1)
        if worse > margin_db and not _broken_limits(bench, rival):
            remedy = "if something moved during the run, run it again; else raise instrument.settle"
            return f"it measures {worse:.2f} dB worse than {name}; {noisy if scatter_db > _NOISY_DB else remedy}"
    return ""


def _with_needed_instruments(bench: Bench, user: str | None, minimise: bool, reader: Readers | None) -> Bench:
    """The bench with the instrument whose level is tuned, and after it those of the users whose limits are held."""
    limited = [one.name for one in bench.scene.users if one.limit_w]
    heard = list(reader) if isinstance(reader, Mapping) else [t.user or bench.users[0] for t in bench.instruments]
    if user is None and len(heard) > 1:
        user = next((name for name in heard if (name in limited) == minimise), None)
    first = bench.listening_at(user or (heard[0] if isinstance(reader, Mapping) else None))
    if minimise:
        return first
    if first.instrument_user in limited:
        hint = "pass --minimise, or add an [[instrument]] for a user who is served"
        raise InputError(f"{bench.path}: {first.instrument_user} has a limit, so no beam is tuned toward it", hint)
    guards = [name for name in heard if name in limited and not callable(reader)]
    return bench.with_instruments([first.instrument, *(bench.listening_at(name).instrument for name in guards)])


@sole_writer
def tune(
    bench: Bench,
    array: str | None = None,
    *,
    power_only: bool = False,
    reader: Readers | None = None,
    readings: int | None = None,
    output: PathLike | None = None,
    save: bool = True,
    seed: int = 0,
    progress: Progress | None = None,
    user: str | None = None,
    resume: bool = True,
    check_lag: bool = True,
    trust_wiring: bool = False,
    minimise: bool = False,
) -> Tuning:
    """Calibrate one side of a surface, or one chain of `bs`, on the path to the instrument's user.

    By default an analyser takes at most 2N + 12 `readings`, or 4N + 12 if the array has delay lines, and power alone
    takes 8N. The readings add to those that the bench's calibration was made from. The result goes to `output`, by
    default the file that the bench loads. A run that fails restores the boards. With `trust_wiring`, a wiring that
    the readings suspect is applied without a second place. A surface is left with the strongest beam that holds the
    users' limits, or to `minimise`, with the deepest null. If the bench's description has changed since its
    calibration was fitted, the earlier readings are dropped.
    """
    bench = bench.calibrated(bench.calibration.as_start())
    prober = Prober(here := _with_needed_instruments(bench, user, minimise, reader), array)
    name, to_file, limited = (
        prober.mount.name,
        destination(bench, output, save),
        [u.name for u in bench.scene.users if u.limit_w],
    )
    if minimise and not prober.mount.index:
        raise InputError("only a surface can be tuned for a null", "name one with --array")
    nulls = bool(minimise or (limited and prober.mount.index))
    if isinstance(reader, Mapping):
        reader = {key: read for key, read in reader.items() if key in [table.user for table in here.instruments]}
    frequencies = np.array([bench.scene.band.center_hz]) if power_only else probe_frequencies(bench)
    arguments = {"array": name, "power_only": power_only, "readings": readings, "seed": seed, "minimise": minimise}
    plan = Plan("tune", frequencies, prober.boards, arguments, resumable=resume, check_lag=check_lag)
    with experiment(here, plan, reader, progress) as engine:
        run = TuningRun(
            engine, prober, frequencies, power_only, Learner(here, trust_wiring, lambda: engine.boards.wait(0))
        )
        engine.check_lag(
            lambda heard: [{**prober.focused, **one} for one in made_for(here.listening_at(heard), [name])]
        )
        run.recheck()
        found = run.measured({})
        as_found = {other: engine.boards.state.get(other) or ways[0] for other, ways in prober.others.items()}
        checks = 3 * REPEATS + (ROUNDS if nulls else 0)
        spent = engine.spent + (checks if readings else 3 * REPEATS)
        patterns = _pattern_count(prober.probes, run.power_only, readings, spent)
        _warn_of_size(prober.probes.slot_count, patterns)
        engine.total = engine.taken + patterns + checks - REPEATS
        learnt = run.learnt(patterns, as_found, np.random.default_rng(seed))
        known = learnt.bench
        modelled: Pattern = prober.focused | as_found
        tuned: Pattern = prober.best(known, as_found)
        if nulls:
            modelled = run.nuller(here, minimise).proposed(modelled)
            tuned = run.nuller(known, minimise).found(tuned, run.take)
        before, after = run.measured(modelled), run.measured(tuned)
        too_noisy, noisy = _too_noisy(learnt, prober.probes.slot_count, patterns)
        reason = (
            noisy if too_noisy else learnt.refusal or _reason_to_reject(here, noisy, minimise, found, before, after)
        )
        if not reason and limited and not minimise and (unmet := unmet_limits(_unread_limits(known, tuned, after))):
            reason = f"by the model, {unmet}; raise the limit, or lower link.power"
        if not reason:
            bench = saved(bench, learnt.bench.calibration, to_file, True, identities(bench, engine.boards.session))
            engine.boards.keep()
    wiring, tested, fitted = (
        learnt.verdicts.get(name, Verdict()),
        learnt.check(here),
        fitted_terms(learnt.estimate.shown),
    )
    cols, offset = prober.mount.layout.grid.shape[1], 0 if prober.mount.index else prober.path.chain
    values, own, wirings = known.model.values, Term("", name, prober.side + offset), wiring.wirings
    dead = dead_cells(values, own)
    levels_dbm, how = _limited_dbm(here, after), "not held" if minimise else "held by the model only"
    unread = [user for user in limited if user not in levels_dbm and user != here.instrument_user]
    tuning = Tuning(
        array=name,
        found_db=_level(found),
        before_db=_level(before),
        after_db=_level(after),
        unit=unit_of(found[0][0].values),
        kept=not reason,
        reason=reason,
        readings=engine.taken + engine.spent,
        dead=[(int(n) // cols + offset, int(n) % cols) for n in dead],
        delay_errors_s=line_delays_s(values, own).tolist(),
        bench=bench,
        echoes=bool({"echoes", "position"} & set(fitted)),
        wiring=wirings[0].in_words() if wirings else "",
        layout_lines=wirings[0].lines() if wirings else [],
        other_wirings=[wiring.in_words() for wiring in wirings[1:]],
        wiring_applied=bool(wirings) and wiring.is_sure,
        fitted=fitted,
        held_out_rms_db=tested.rms_db(tested.predicted),
        notes=[
            *findings(learnt),
            *learnt.notes,
            *limits(learnt, is_tune=True),
            *wiring_notes(wiring),
            *(f"The limit of {user} is {how}." for user in unread),
        ],
        minimised=minimise,
        limited_dbm=levels_dbm,
    )
    log_report(bench, engine.record.run, tuning.report(own.part))
    return tuning
