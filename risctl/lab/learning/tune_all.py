"""Tunes the bench as one system: every board moves, every instrument reads every chain, and one fit takes it all."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from risctl.bench.model import Bench
from risctl.display import Shown, Summary, decimals, figure, some, table
from risctl.errors import InputError
from risctl.files.image import Image
from risctl.lab.learning.findings import doubts, part_name
from risctl.lab.learning.learning import DIAGNOSE
from risctl.lab.learning.outcome import destination, sole_writer
from risctl.lab.learning.probing import Prober, Target
from risctl.lab.learning.records import probe_frequencies
from risctl.lab.learning.tuning import Tuning, readings_in_words
from risctl.lab.learning.tuning_report import log_report, tuning_report
from risctl.lab.learning.tuning_run import Choices, Repeats, tuning_run
from risctl.lab.measuring.instruments import Readers, readable_pairs
from risctl.lab.measuring.rates import RateMeter, rates_on
from risctl.lab.measuring.rates_report import MeasuredRates
from risctl.lab.measuring.recording import Plan
from risctl.parsing.text import PathLike
from risctl.planning.compile import best_effort
from risctl.planning.design import design
from risctl.planning.path import MeasuredPath
from risctl.planning.results import Compiled, unmet_limits
from risctl.progress import Progress
from sim.channel.sight import path_gain
from sim.rates import Objective

_LIMIT_MARGIN = 2.0
"""The tuned design keeps each limit by this factor of power, so that an error of the model does not break it."""
_WORSE_SHARE = 0.02
"""A tuned design may measure worse by this share of the objective, beside three deviations of the readings."""
_BROKEN_SHARE = 0.1
"""A promise is broken if it is missed by this share of the users' mean rate, beside three times its stated error."""
_NO_RATES = "The rates were not measured. That needs a board on each array, and every chain's phase at every user."


@dataclass(frozen=True, eq=False, repr=False)
class Tunings(Shown):
    """One run's results, with an entry in `steps` for each side and chain, by names such as "ris, reflect side".

    If it is `kept`, the boards hold `image` and `bench` has the calibration; otherwise nothing has changed, and
    `reason` says why. `rates` were measured with that image, and have those of the design before tuning as `before`.
    They are None unless the design can be set, and every chain read at every user. `readings` counts the sweeps.
    """

    steps: dict[str, Tuning]
    bench: Bench = field(repr=False)
    image: Image = field(repr=False)
    rates: MeasuredRates | None
    readings: int
    notes: list[str]

    @property
    def _first(self) -> Tuning:
        return next(iter(self.steps.values()))

    @property
    def kept(self) -> bool:
        return self._first.kept

    @property
    def reason(self) -> str:
        return self._first.reason

    def _brief(self) -> str:
        return f"{some(self.steps)}; {'kept' if self.kept else 'not kept'}"

    def _rates_table(self, rates: MeasuredRates) -> Summary:
        assert rates.before is not None
        columns = {
            "promised before": rates.before.predicted,
            "measured before": rates.before,
            "promised": rates.predicted,
            "measured": rates,
        }
        digits = decimals(rates.sum_rate)
        rows = zip([*rates.user_rates, "sum"], *(column.printed(digits) for column in columns.values()), strict=True)
        return table("Rates before and after tuning (bit/s/Hz, summed over the subcarriers)", ["user", *columns], rows)

    def tables(self) -> list[Summary]:
        first, steps = self._first, self.steps.values()
        header = [f"measured ({first.unit})", "as found", "by the model", "after tuning"]
        rows = ([name, *map(figure, (s.found_db, s.before_db, s.after_db))] for name, s in self.steps.items())
        notes = [
            f"It took {readings_in_words(self.readings, first.lag_readings)}.",
            f"Patterns that the fit did not see are predicted to {first.held_out_rms_db:.2f} dB rms.",
            *dict.fromkeys(note for step in steps for note in step.notes),
            *(f"Dead on {name} (row, col): {some(s.dead, 30)}." for name, s in self.steps.items() if s.dead and s.kept),
            *self.notes,
        ]
        if not self.kept:
            notes.append(f"Not kept, since {self.reason}. The boards and the calibration are as before.")
        return [
            table("Tuning the whole bench", header, rows, notes),
            *map(self._rates_table, filter(None, [self.rates])),
        ]

    def report(self) -> dict[str, Any]:
        """The tables, and what was found of the cells and lines of each side and chain, as plain data."""
        headline = "Tuning the whole bench " + ("was kept." if self.kept else f"was not kept: {self.reason}.")
        tables, parts = list(map(asdict, self.tables())), {}
        for name, step in self.steps.items():
            own = tuning_report("", [], self.bench if self.kept else None, step.array, step.part)
            tables += [lines | {"title": f"{lines['title']} of {name}"} for lines in own["tables"]]
            parts[name] = own["found"]
        return {"headline": headline, "tables": tables, "found": {}, "parts": parts}


def _targets(bench: Bench, pairs: Sequence[tuple[str, int]]) -> Iterator[Target]:
    """Each side that an instrument faces, at the user who hears it best; and then each chain that one reads."""
    scene, gains = bench.scene, path_gain(bench.scene)

    def path(user: str, chain: int, surface: int) -> MeasuredPath:
        return MeasuredPath(bench.listening_at(user), chain, surface, bench.users.index(user))

    for mount in (mount for mount in bench.mounts.values() if mount.index):
        paths = [path(user, chain, mount.surface_index) for user, chain in pairs]
        for side in (0, 1):
            facing = [one for one in paths if scene.reach[one.surface, one.user] and one.scene.sides[0, 0] == side]
            yield from [Target(mount, max(facing, key=lambda one: gains[one.surface, one.user]))] if facing else ()
    for chain in sorted({chain for _, chain in pairs}) if scene.bs.name in bench.mounts else ():
        paths = [path(user, chain, surface) for user, own in pairs if own == chain for surface in range(len(gains))]
        yield Target(bench.mounts[scene.bs.name], max(paths, key=lambda one: gains[one.surface, one.user]))


def _shows_rates(bench: Bench, pairs: Sequence[tuple[str, int]]) -> bool:
    """Whether every chain is read at every user, and no array without a board has to be set for the design."""
    scene = bench.scene
    is_fixed = scene.bs.grid.size == 1 or scene.bs.rf_chains == len(scene.surfaces) == 1
    unset = {array.name for array in (scene.surfaces if is_fixed else scene.arrays)} - bench.mounts.keys()
    return len(set(pairs)) == len(bench.users) * scene.bs.rf_chains and not unset


def _designed(bench: Bench) -> Compiled:
    users = tuple(replace(user, limit_w=user.limit_w and user.limit_w / _LIMIT_MARGIN) for user in bench.scene.users)
    strict = replace(bench, scene=replace(bench.scene, users=users))
    return best_effort(strict, design(strict).settings, bench.objective, "aware")


def _shortfall(bench: Bench, rates: MeasuredRates) -> str:
    """How the measured rates speak against the tuned design, if they do."""
    if not rates.limits_met:
        return f"{unmet_limits(rates.limits)}; `risctl tune` deepens a null over the air"
    assert rates.before is not None
    objective = Objective.of(bench.scene, bench.objective)
    after = objective.value(np.array([rate + 3 * rates.uncertainty[user] for user, rate in rates.user_rates.items()]))
    before = objective.value(np.array(list(rates.before.user_rates.values())))
    if after < (1 - _WORSE_SHARE) * before and rates.before.limits_met:
        return f"its rates measure {100 * (1 - after / before):.0f} % lower than those of the design before; {DIAGNOSE}"
    promise = rates.predicted
    served = [rate for user, rate in promise.user_rates.items() if user not in promise.unserved]
    for user, rate in rates.user_rates.items():
        error = math.hypot(rates.uncertainty[user], promise.uncertainty.get(user, 0))
        if promise.user_rates[user] - rate > _BROKEN_SHARE * np.mean(served or [0]) + 3 * error:
            missed = f"{user} measures {rate:.3g} bit/s/Hz, far under the promised {promise.user_rates[user]:.3g}"
            return f"{missed}; if nothing moved during the run, {DIAGNOSE}"
    return ""


@sole_writer
def tune_all(
    bench: Bench,
    *,
    reader: Readers | None = None,
    output: PathLike | None = None,
    save: bool = True,
    power_only: bool = False,
    readings: int | None = None,
    seed: int = 0,
    progress: Progress | None = None,
    resume: bool = True,
    check_lag: bool = True,
    trust_wiring: bool = False,
) -> Tunings:
    """Calibrate all boards in one run, and leave them with the bench's design. The options are those of `tune`.

    The run is kept whole, or the boards are restored and nothing is saved. It ends by measuring the users' rates.
    """
    bench = bench.calibrated(bench.calibration.as_start())
    chosen = Choices(power_only, readings, seed, progress, resume, check_lag, trust_wiring)
    bench.need_geometry("tuning")
    bench.need_boards()
    pairs, to_file = readable_pairs(bench, reader), destination(bench, output, save)
    if not (targets := [target for target in _targets(bench, pairs) if target.slot_count > 1]):
        raise InputError(f"{bench.path} has no board that an instrument hears", "add an [[instrument]] for a user")
    prober, old = Prober(bench, targets), _designed(bench)
    has_rates = _shows_rates(bench, pairs) and not chosen.power_only
    band_hz = bench.scene.band.frequencies_hz if has_rates else probe_frequencies(bench)
    plan = Plan(
        "tune --all", np.array([bench.tone_hz]) if chosen.power_only else band_hz, bench.boards, every_chain=True
    )
    with tuning_run(bench, prober, plan, reader, chosen) as run:
        found = run.measured({})
        run.engine.show(old.image.registers)
        learnt = run.learnt(lambda known: _designed(known).image.registers)
        new = _designed(learnt.bench)
        before: Repeats = run.measured(old.image.registers)
        after, rates = run.measured(new.image.registers), None
        learnt, missed = run.confirmed(learnt, after[0])
        if has_rates and not run.power_only:
            rates = rates_on(run.engine, RateMeter(learnt.bench, new.image))
            rates = replace(rates, before=RateMeter(bench, old.image).rates(before))
        reason = run.objection(learnt) or missed
        if not (reason := reason or (_shortfall(bench, rates) if rates else _broken_by_model(new))):
            run.engine.show(new.image.registers)
            bench = run.keep(bench, learnt, to_file)
    tested, steps = learnt.check(run.bench), {}
    for target in targets:
        step = Tuning.of(run, target, learnt, (found, before, after), bench, reason, tested.rms_db(tested.predicted))
        steps[part_name(target.own, bool(target.mount.index))] = step
    unread = [] if rates else [_NO_RATES]
    result = Tunings(steps, bench, new.image, rates, run.reading_count, [*learnt.notes, *doubts(learnt), *unread])
    log_report(bench, run.engine.record.run, result.report())
    return result


def _broken_by_model(designed: Compiled) -> str:
    """A design that misses the margin on a limit may still keep the limit itself."""
    margin_db = 10 * np.log10(_LIMIT_MARGIN)
    limits: Mapping[str, Any] = {
        user: replace(one, limit_dbm=one.limit_dbm + margin_db, met=one.level_dbm <= one.limit_dbm + margin_db)
        for user, one in designed.limits.items()
    }
    return f"by the model, {unmet}; raise the limit, or lower link.power" if (unmet := unmet_limits(limits)) else ""
