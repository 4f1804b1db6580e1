"""Calibration over the air: measure one array, fit it, push the best beam, and keep that only if it measures better."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from risctl.bench.model import Bench
from risctl.errors import InputError
from risctl.lab.learning.findings import doubts
from risctl.lab.learning.learning import DIAGNOSE
from risctl.lab.learning.nulling import ROUNDS, Nuller, level_w
from risctl.lab.learning.outcome import destination, sole_writer
from risctl.lab.learning.probing import Pattern, Prober, Target
from risctl.lab.learning.records import probe_frequencies
from risctl.lab.learning.tuning import Tuning, level
from risctl.lab.learning.tuning_report import log_report
from risctl.lab.learning.tuning_run import REPEATS, Choices, Repeats, TuningRun, tuning_run
from risctl.lab.measuring.instruments import Readers
from risctl.lab.measuring.recording import Plan
from risctl.parsing.text import PathLike
from risctl.planning.limits import limits_with
from risctl.planning.path import MeasuredPath
from risctl.planning.results import Limit, unmet_limits
from risctl.progress import Progress

_LEAST_MARGIN_DB, _MOST_MARGIN_DB = 0.1, 0.5
"""A tuned beam may measure worse by four deviations of the readings' scatter, but always within these bounds."""
_NULL_MARGIN_DB = 10.0
"""A reading in a null is mostly noise, and scatters by this much."""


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


def _worse(run: TuningRun, minimise: bool, found: Repeats, before: Repeats, after: Repeats) -> str:
    """How the result measures worse than what there was, if it does so by more than its repeats scatter."""
    (target,), bench = run.prober.targets, run.bench
    if broken := _broken_limits(bench, after):
        return f"{broken[0]}; raise the limit, or lower the instrument's noise if that is what it reads"
    scatter_db = np.mean([np.var([level([one], target) for one in own], ddof=1) for own in (before, after)]) ** 0.5
    doubt_db = 4 * scatter_db * (2 / REPEATS) ** 0.5
    margin_db = float(np.clip(doubt_db, _LEAST_MARGIN_DB, _NULL_MARGIN_DB if minimise else _MOST_MARGIN_DB))
    for name, rival in (("the model's beam", before), ("the state that was found", found)):
        worse = (level(rival, target) - level(after, target)) * (-1 if minimise else 1)
        if worse > margin_db and not _broken_limits(bench, rival):
            remedy = run.more_readings() if worse < doubt_db else f"if nothing moved during the run, {DIAGNOSE}"
            return f"it measures {worse:.2f} dB worse than {name}; {remedy}"
    return ""


def _target(bench: Bench, array: str | None) -> Target:
    """By default the surface on the instrument's path."""
    bench.need_geometry("tuning")
    if array is None and len(bench.mounts) > 1:
        array = MeasuredPath.of(bench).scene.surfaces[0].name
    mount = bench.mount(array)
    return Target(mount, MeasuredPath.of(bench, mount.name if mount.index else None))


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

    By default an analyser takes at most 2N + 12 `readings`, or with delay lines 4N + 12 and at least 54; power alone
    takes 8N. The readings add to those that the bench's calibration was made from. The result goes to `output`, by
    default the file that the bench loads. A run that fails restores the boards. With `trust_wiring`, a wiring that
    the readings suspect is applied without a second place. A surface is left with the strongest beam that holds the
    users' limits, or to `minimise`, with the deepest null. If the bench's description has changed since its
    calibration was fitted, the earlier readings are dropped.
    """
    bench = bench.calibrated(bench.calibration.as_start())
    target = _target(here := _with_needed_instruments(bench, user, minimise, reader), array)
    prober, name, to_file = Prober(here, [target]), target.mount.name, destination(bench, output, save)
    if minimise and not target.mount.index:
        raise InputError("only a surface can be tuned for a null", "name one with --array")
    limited = [one.name for one in bench.scene.users if one.limit_w]
    nulls = bool(minimise or (limited and target.mount.index))
    if isinstance(reader, Mapping):
        reader = {key: read for key, read in reader.items() if key in [table.user for table in here.instruments]}
    plan = Plan(
        "tune", np.array([bench.scene.band.center_hz]) if power_only else probe_frequencies(bench), prober.boards
    )
    choices = Choices(power_only, readings, seed, progress, resume, check_lag, trust_wiring)
    with tuning_run(here, prober, plan, reader, choices, array=name, minimise=minimise) as run:
        found = run.measured({})
        as_found = {other: run.engine.boards.state.get(other) or ways[0] for other, ways in prober.others.items()}
        learnt = run.learnt(lambda known: target.best(known, as_found), later=ROUNDS * nulls)
        known = learnt.bench
        modelled: Pattern = prober.focused | as_found
        tuned: Pattern = target.best(known, as_found)
        if nulls:
            modelled = Nuller(target.path, name, run.frequencies_hz, minimise).proposed(modelled)
            tuned = Nuller(replace(target.path, bench=known), name, run.frequencies_hz, minimise).found(tuned, run.take)
        before, after = run.measured(modelled), run.measured(tuned)
        reason = run.objection(learnt) or _worse(run, minimise, found, before, after)
        if not reason and not minimise:
            learnt, reason = run.confirmed(learnt, [repeat[0] for repeat in after])
        if not reason and limited and not minimise and (unmet := unmet_limits(_unread_limits(known, tuned, after))):
            reason = f"by the model, {unmet}; raise the limit, or lower link.power"
        if not reason:
            run.engine.show(tuned)
            bench = run.keep(bench, learnt, to_file)
    tested, levels_dbm = learnt.check(here), _limited_dbm(here, after)
    tuning = Tuning.of(run, target, learnt, (found, before, after), bench, reason, tested.rms_db(tested.predicted))
    how = "not held" if minimise else "held by the model only"
    unread = [f"The limit of {one} is {how}." for one in limited if one not in levels_dbm and one != target.user]
    notes = [*tuning.notes, *learnt.notes, *doubts(learnt), *unread]
    tuning = replace(tuning, notes=notes, minimised=minimise, limited_dbm=levels_dbm)
    log_report(bench, run.engine.record.run, tuning.report())
    return tuning
