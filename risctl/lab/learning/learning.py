"""From new readings and a bench's calibration to the next calibration. `fit` and `tune` both come here."""

import itertools
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from risctl.bench.calibration.contents import CalibratedArray, Record
from risctl.bench.model import Bench
from risctl.display import some
from risctl.lab.diagnosis.wiring import Verdict, rewired_for
from risctl.lab.learning.checking import Check, check, odd_readings
from risctl.lab.learning.records import RUN_VALUES, Recorder, Taken, batches_of, with_test
from risctl.progress import Progress
from sim.learning.estimate import Estimate, estimate
from sim.model.readings import LEAST_PATTERNS
from sim.model.terms.geometry import SHARING_PLACES
from sim.model.terms.waves import Wiring
from sim.model.values import Values

DIAGNOSE = "`risctl diagnose` looks for a fault of the board"
_MOST_VALUES = 5 * RUN_VALUES
"""A calibration keeps its latest runs up to this many fitted values, so that no fit takes much longer than the last."""
_POOR = 0.03
"""A run is fitted poorly if this share of its readings' variance stays unexplained."""
_MENDED = 0.3
"""Readings disagree if taking them apart leaves no more than this share of what was unexplained."""
_LEAST_TO_HALVE, _USUAL_STEPS = 40, 40
_MOVED = "as if something moved; fit each part on its own"


@dataclass(frozen=True, eq=False)
class Learnt:
    """A `bench` with a new calibration, and the `estimate` behind it. `notes` say what was left out, and why.

    If the readings contradict themselves, `refusal` says how, and the calibration must not be kept.
    """

    bench: Bench
    estimate: Estimate
    new_runs: Collection[int]
    verdicts: Mapping[str, Verdict] = field(default_factory=dict)
    notes: Sequence[str] = ()
    refusal: str = ""

    @property
    def records(self) -> Sequence[Record]:
        return self.bench.calibration.records

    @property
    def misfit(self) -> float:
        """The largest share of any run's variance that the model leaves unexplained."""
        return max(misfit.usual for misfit in self.estimate.misfits.values())

    @property
    def is_poor(self) -> bool:
        return self.misfit > _POOR

    @property
    def is_latest_outvoted(self) -> bool:
        """Whether the latest run is fitted poorly, and far worse than some earlier one."""
        misfits = self.estimate.misfits
        latest, best = misfits[max(misfits)].usual, min(misfit.usual for misfit in misfits.values())
        return latest > _POOR and best < _MENDED**2 * latest

    def check(self, before: Bench) -> Check:
        tested = [record for record in self.records if record.run in self.new_runs and not record.superseded]
        return check(self.bench, before, self.records, tested)

    def holding(self, **changes: object) -> "Learnt":
        """The result with these changes of its calibration."""
        return replace(self, bench=self.bench.calibrated(replace(self.bench.calibration, **changes)))  # type: ignore[arg-type]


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


def _odd_in_a_row(odd: Sequence[Taken]) -> str:
    """Glitches are scattered. Odd readings that follow each other mean that a part of a run disagrees with the rest."""
    for run in dict.fromkeys(one.run for one in odd):
        own = [one for one in odd if one.run == run]
        if len(own) >= LEAST_PATTERNS and np.median(np.diff([one.order for one in own])) <= 2:
            return f"{own[0].label} to {own[-1].label} of {own[0].source} disagree with the rest, {_MOVED}"
    return ""


class Learner:
    """Fits a bench to its calibration's records and some new readings. `tick` is called at each step of a fit."""

    def __init__(
        self,
        bench: Bench,
        trust_wiring: bool = False,
        tick: Callable[[], object] = lambda: None,
        may_have_moved: bool = True,
    ) -> None:
        self._bench, self._trust_wiring, self._tick, self.recorder = bench, trust_wiring, tick, Recorder(bench)
        self._may_have_moved = may_have_moved

    def _fitted(self, bench: Bench, records: Sequence[Record], new_runs: Collection[int]) -> Learnt:
        """One fit, which starts from the values of this bench's calibration."""
        old, arrays = bench.calibration, {}
        found = estimate(bench.model, list(batches_of(bench, records)), old.inherited, old.spread.widths, self._tick)
        for name, mount in bench.mounts.items():
            is_read = mount.index > 0 and any(name in record.registers for record in records)
            if is_read or name in found.model.values.arrays or name in old.arrays:
                arrays[name] = old.arrays.get(name, CalibratedArray(mount.layout.map_id, bench.scene.band.center_hz))
        calibration = replace(old, arrays=arrays, values=found.model.values, spread=found.spread, records=records)
        return Learnt(bench.calibrated(calibration), found, new_runs)

    def _afresh(self, start: Bench, records: Sequence[Record], new_runs: Collection[int]) -> Learnt:
        """A fit that takes over no first guess from an earlier one."""
        old = start.calibration
        values = old.inherited.having({term: value for term, value in old.values.items() if term.name in Wiring.names})
        return self._fitted(start.calibrated(replace(old, values=values)), records, new_runs)

    def _diagnosed(self, learnt: Learnt, start: Bench, names: Mapping[int, str]) -> Learnt:
        """Explains a poor fit by one trial: if the latest readings alone fit far better, the bench has changed.

        Those are the latest run, which then takes the place of the earlier ones on its sides. If there are none, they
        are the later half of that run, which is then refused.
        """
        last, parts = max(learnt.estimate.misfits), learnt.estimate.coverage.parts
        runs_by_part = ({batch.run for batch in part.batches} for part in parts)
        earlier = {run for runs in runs_by_part if last in runs for run in runs} - {last}
        own = [record for record in learnt.records if record.run == last]
        if earlier:
            records = [replace(one, superseded=one.superseded or one.run in earlier) for one in learnt.records]
            if (alone := self._afresh(start, records, learnt.new_runs)).misfit < _MENDED * learnt.misfit:
                named = some(dict.fromkeys(names.get(run, "those of the calibration") for run in sorted(earlier)))
                why = "the boards, the receiver or the room have changed, so they are left out"
                return replace(alone, notes=[f"Earlier readings ({named}) disagree with the latest: {why}."])
        elif self._may_have_moved and len({one.where for one in own}) == 1 and len(own[0].ages) >= _LEAST_TO_HALVE:
            later = [record.only(record.ages <= np.median(record.ages)) for record in own]
            if self._afresh(start, later, learnt.new_runs).misfit < _MENDED**2 * learnt.misfit:
                return replace(learnt, refusal=f"the two halves of {names.get(last, 'a run')} disagree, {_MOVED}")
        return learnt

    def _without(self, learnt: Learnt, odd: Sequence[Taken], taken: Sequence[Taken]) -> Learnt:
        """The result without some readings in its records. They had next to no pull on the fit, which stays."""
        old, left_out = {record.run: record for record in learnt.records}, set(odd)
        held = {
            (r.where, p) for r in learnt.records for p, is_held in zip(r.patterns(), r.held_out, strict=True) if is_held
        }
        records = [record for record in learnt.records if record.run not in learnt.new_runs] + [
            replace(
                r, superseded=old[r.run].superseded, held_out=np.array([(r.where, p) in held for p in r.patterns()])
            )
            for r in self.recorder.records([one for one in taken if one not in left_out and one.run in old])
        ]
        notes = [
            f"Left out as odd, in {source}: {some((one.label for one in odd if one.source == source), 30)}."
            for source in dict.fromkeys(one.source for one in odd)
        ]
        return replace(learnt.holding(records=records), notes=[*learnt.notes, *notes])

    def learn(self, taken: Sequence[Taken]) -> Learnt:
        """The calibration after these new readings, whose runs' numbers follow those of the calibration's records."""
        old, names = self._bench.calibration, {one.run: one.source for one in taken}
        records = _latest([*old.records, *self.recorder.records(taken)], names.keys())
        start, verdicts = rewired_for(self._bench, [r for r in records if not r.superseded], self._trust_wiring)
        learnt = self._fitted(start, with_test(records, names.keys()), names.keys())
        learnt = self._diagnosed(learnt, start, names) if learnt.is_poor else learnt
        odd = odd_readings(learnt.bench, self.recorder, [one for one in taken if one.run in learnt.estimate.misfits])
        if not (refusal := learnt.refusal or _odd_in_a_row(odd)) and odd:
            learnt = self._without(learnt, odd, taken)
        if len(records) < len(old.records) + sum(record.run in names for record in records):
            learnt = replace(
                learnt, notes=[*learnt.notes, "The calibration's oldest readings have made room for these."]
            )
        return replace(learnt.holding(seen=old.seen | {one.mark for one in taken}), verdicts=verdicts, refusal=refusal)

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
            for site in learnt.estimate.coverage.sites
            if (site.place.position_m, site.batches[0].table_deg or 0.0) not in held
        }
        known |= {place.at_any_angle for place in known}
        values = Values(
            {term: value for term, value in calibration.values.items() if term.place is None or term.place in known}
        )
        second = self._fitted(learnt.bench.calibrated(replace(calibration, values=values)), fitted, learnt.new_runs)
        return check(second.bench, self._bench, fitted, tested)
