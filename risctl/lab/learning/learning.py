"""From new readings and a bench's calibration to the next calibration. `fit` and `tune` both come here."""

import itertools
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from risctl.bench.calibration.contents import CalibratedArray, Record
from risctl.bench.model import Bench
from risctl.display import some
from risctl.lab.learning.checking import Check, check, odd_readings
from risctl.lab.learning.records import RUN_VALUES, Recorder, Taken, sweeps_of, with_test
from risctl.lab.learning.wiring import Verdict, other_orders, verdict, written_wiring
from risctl.progress import Progress
from sim.learning.estimate import Estimate, estimate
from sim.model.room import SHARING_PLACES
from sim.model.terms import Values

_MOST_VALUES = 5 * RUN_VALUES
"""A calibration keeps its latest runs up to this many fitted values, so that no fit takes much longer than the last."""
_POOR = 0.03
"""A run is fitted poorly if this share of its readings' variance stays unexplained."""
_MENDED = 0.3
"""Runs disagree if taking them apart leaves no more than this share of what was unexplained."""
_LEAST_TO_HALVE = 40
_USUAL_STEPS = 40


@dataclass(frozen=True, eq=False)
class Learnt:
    """A `bench` with a new calibration, and the `estimate` behind it. `notes` say what was left out, and why.

    If the readings contradict themselves, `refusal` says how, and the calibration must not be kept.
    """

    bench: Bench
    estimate: Estimate
    new_runs: Collection[int]
    verdicts: dict[str, Verdict] = field(default_factory=dict)
    notes: Sequence[str] = ()
    refusal: str = ""

    @property
    def records(self) -> Sequence[Record]:
        return self.bench.calibration.records

    @property
    def misfit(self) -> float:
        """The largest share of any run's variance that the model leaves unexplained."""
        return max(self.estimate.misfits.values())

    def check(self, before: Bench) -> Check:
        tested = [record for record in self.records if record.run in self.new_runs and not record.superseded]
        return check(self.bench, before, self.records, tested)


def _latest(records: Sequence[Record], new_runs: Collection[int]) -> list[Record]:
    """The new runs, and as many of the latest earlier ones as there is room for."""
    kept, room = set(new_runs), _MOST_VALUES
    for run in sorted({record.run for record in records}, reverse=True):
        room -= min(sum(record.measured.size for record in records if record.run == run), RUN_VALUES)
        if room >= 0:
            kept.add(run)
    return [record for record in records if record.run in kept]


def step_counter(progress: Progress | None) -> Callable[[], None]:
    """What a fit calls at each step. The number of steps is not known beforehand, so the end recedes as they pass."""
    steps = itertools.count(1)

    def tick() -> None:
        if progress:
            done = next(steps)
            progress(done, max(_USUAL_STEPS, done + done // 3))

    return tick


class Learner:
    """Fits a bench to its calibration's records and some new readings. `tick` is called at each step of a fit."""

    def __init__(self, bench: Bench, trust_wiring: bool = False, tick: Callable[[], object] = lambda: None) -> None:
        self._bench, self._trust_wiring, self._tick, self.recorder = bench, trust_wiring, tick, Recorder(bench)

    def _fitted(self, bench: Bench, records: Sequence[Record], new_runs: Collection[int]) -> Learnt:
        """One fit, which starts from the values of this bench's calibration."""
        old, sweeps = bench.calibration, list(sweeps_of(bench, records))
        found = estimate(bench.model, sweeps, old.inherited, other_orders(bench), self._tick)
        arrays = {}
        for name, mount in bench.mounts.items():
            if name in found.model.values.arrays or name in old.arrays:
                arrays[name] = old.arrays.get(name, CalibratedArray(mount.layout.map_id, bench.scene.band.center_hz))
        calibration = replace(old, arrays=arrays, values=found.model.values, spread=found.spread, records=records)
        return Learnt(bench.calibrated(calibration), found, new_runs)

    def _fitted_from_scratch(self, records: Sequence[Record], new_runs: Collection[int]) -> Learnt:
        """A fit that takes over no first guess from an earlier one."""
        old = self._bench.calibration
        return self._fitted(self._bench.calibrated(replace(old, values=old.inherited)), records, new_runs)

    def _resolve_disagreeing_runs(self, learnt: Learnt, names: dict[int, str]) -> Learnt:
        """Where the latest run at a place disagrees with earlier ones, it alone speaks for that place."""
        latest = {record.where: record.run for record in sorted(learnt.records, key=lambda record: record.run)}
        last = max(latest.values())
        apart = [replace(r, superseded=r.superseded or r.run < latest[r.where]) for r in learnt.records]
        alone = [record for record in learnt.records if record.run == last]
        trials = []
        if earlier := {r.run for r, s in zip(apart, learnt.records, strict=True) if r.superseded > s.superseded}:
            trials.append((apart, earlier, "the receiver or the room has changed, so they now tell only of the boards"))
        cells = min(self._bench.mounts[name].layout.grid.size for record in alone for name in record.registers)
        if len(alone) < len(learnt.records) and sum(len(record.ages) for record in alone) > cells:
            earlier = {record.run for record in learnt.records} - {last}
            trials.append((alone, earlier, "the boards or the cables have changed, so they are left out"))
        for records, runs, why in trials:
            if (trial := self._fitted_from_scratch(records, learnt.new_runs)).misfit < _MENDED * learnt.misfit:
                named = some(dict.fromkeys(names.get(run, "those of the calibration") for run in sorted(runs)))
                return replace(trial, notes=[f"Earlier readings ({named}) disagree with the latest: {why}."])
        return learnt

    def _refuse_disagreeing_halves(self, learnt: Learnt, names: dict[int, str]) -> Learnt:
        """Refuses a run whose two halves each fit far better alone than they do together."""
        run = max(learnt.new_runs, key=lambda run: learnt.estimate.misfits.get(run, 0))
        own = [record for record in learnt.records if record.run == run]
        if max((len(record.ages) for record in own), default=0) < _LEAST_TO_HALVE or len({r.where for r in own}) > 1:
            return learnt
        halves, spare = [], max(record.run for record in learnt.records) + 1
        for record in own:
            is_early = record.ages > np.median(record.ages)
            halves += [record.only(~is_early), replace(record.only(is_early), run=spare, superseded=True)]
        misfits = self._fitted_from_scratch(halves, learnt.new_runs).estimate.misfits
        if min(misfits.values()) >= _MENDED**2 * learnt.estimate.misfits[run]:
            return learnt
        refusal = f"the two halves of {names[run]} disagree, as if something moved; fit each part on its own"
        return replace(learnt, refusal=refusal)

    def _without_outliers(self, learnt: Learnt, taken: Sequence[Taken]) -> Learnt:
        """The fit again without the readings that lie far off it, if they are scattered as glitches are.

        Odd readings that follow each other mean that a part of the run disagrees with the rest, and the run is refused.
        """
        superseded = {record.run for record in learnt.records if record.superseded}
        counted = {record.run for record in learnt.records} - superseded
        if not (odd := odd_readings(learnt.bench, self.recorder, [one for one in taken if one.run in counted])):
            return learnt
        notes = list(learnt.notes)
        for source in dict.fromkeys(one.source for one in odd):
            own = [one for one in odd if one.source == source]
            if len(own) >= 8 and np.median(np.diff([one.order for one in own])) <= 2:
                refusal = f"{own[0].label} to {own[-1].label} of {source} disagree with the rest, as if something moved"
                return replace(learnt, refusal=f"{refusal}; fit each part on its own")
            notes.append(f"Left out as odd, in {source}: {some((one.label for one in own), 30)}.")
        left_out = set(odd)
        held_out = {
            (r.where, p) for r in learnt.records for p, held in zip(r.patterns(), r.held_out, strict=True) if held
        }
        records = [
            replace(
                r, superseded=r.run in superseded, held_out=np.array([(r.where, p) in held_out for p in r.patterns()])
            )
            for r in self.recorder.records(
                [one for one in taken if one not in left_out and one.run in counted | superseded]
            )
        ]
        old = [record for record in learnt.records if record.run not in learnt.new_runs]
        return replace(self._fitted(learnt.bench, [*old, *records], learnt.new_runs), notes=notes)

    def _rewired(self, learnt: Learnt) -> Learnt:
        """The result with each confirmed wiring applied. That moves the cells, so the surface is fitted anew."""
        verdicts = {}
        for name, mount in self._bench.mounts.items():
            if not mount.index or name not in learnt.bench.calibration.arrays:
                continue
            verdicts[name] = found = verdict(learnt.bench, name, learnt.estimate, learnt.new_runs, self._trust_wiring)
            calibration, entry = learnt.bench.calibration, learnt.bench.calibration.arrays[name]
            if found.is_sure and found.wirings:
                wiring = None if found.wirings[0] == written_wiring(mount) else found.wirings[0]
                rest = calibration.without([name])
                arrays = {**rest.arrays, name: replace(entry, wiring=wiring, wiring_confirmed=True)}
                again = self._fitted(
                    learnt.bench.calibrated(replace(rest, arrays=arrays)), learnt.records, learnt.new_runs
                )
                learnt, verdicts[name] = replace(again, notes=learnt.notes), found if wiring else Verdict()
            elif found.is_sure:
                arrays = {**calibration.arrays, name: replace(entry, wiring_confirmed=True)}
                learnt = replace(learnt, bench=learnt.bench.calibrated(replace(calibration, arrays=arrays)))
        return replace(learnt, verdicts=verdicts)

    def learn(self, taken: Sequence[Taken], may_have_moved: bool = True) -> Learnt:
        """The calibration after these new readings, whose runs' numbers follow those of the calibration's records."""
        old, names = self._bench.calibration, {one.run: one.source for one in taken}
        records = _latest([*old.records, *self.recorder.records(taken)], names.keys())
        learnt = self._fitted(self._bench, with_test(records, names.keys()), names.keys())
        if learnt.misfit > _POOR:
            learnt = self._resolve_disagreeing_runs(learnt, names)
        if learnt.misfit > _POOR and may_have_moved:
            learnt = self._refuse_disagreeing_halves(learnt, names)
        if not learnt.refusal:
            learnt = self._without_outliers(learnt, taken)
        if not learnt.refusal:
            learnt = self._rewired(learnt)
        if len(records) < len(old.records) + sum(record.run in names for record in records):
            learnt = replace(
                learnt, notes=[*learnt.notes, "The calibration's oldest readings have made room for these."]
            )
        calibration = replace(learnt.bench.calibration, seen=old.seen | {one.mark for one in taken})
        return replace(learnt, bench=learnt.bench.calibrated(calibration))

    def at_new_places(self, learnt: Learnt) -> Check | None:
        """A second fit without a fifth of the new runs' places or angles, tested on all of their readings."""
        places = list(dict.fromkeys(record.where for record in learnt.records if record.run in learnt.new_runs))
        if len(places) < SHARING_PLACES:
            return None
        held = set(sorted(places)[2::5])
        fitted = [record for record in learnt.records if record.where not in held]
        tested = [replace(r, held_out=np.ones(len(r.ages), bool)) for r in learnt.records if r.where in held]
        calibration = learnt.bench.calibration
        known = {
            site.place
            for site in learnt.estimate.sites
            if (site.place.position_m, site.batches[0].sweeps.table_deg or 0.0) not in held
        }
        known |= {place.at_any_angle for place in known}
        values = Values(
            {term: value for term, value in calibration.values.items() if term.place is None or term.place in known}
        )
        second = self._fitted(learnt.bench.calibrated(replace(calibration, values=values)), fitted, learnt.new_runs)
        return check(second.bench, self._bench, fitted, tested)
