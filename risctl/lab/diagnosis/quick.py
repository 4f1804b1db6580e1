"""Whether a bench's calibration still holds, in a few readings."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from risctl.bench.calibration.contents import Record
from risctl.bench.model import Bench
from risctl.display import some
from risctl.errors import InputError
from risctl.files.patterns import Patterns
from risctl.lab.diagnosis.reading import Probing, probing, scrambled
from risctl.lab.diagnosis.result import Diagnosis
from risctl.lab.measuring.instruments import Readers
from risctl.maps.schema import Fault
from risctl.planning.path import MeasuredPath
from risctl.planning.responses import Responses, stacked
from risctl.progress import Progress
from sim.basics import Array
from sim.diagnosis.changes import Comparison, usual_noise
from sim.diagnosis.code_faults import CodeFault, live_bits
from sim.diagnosis.evidence import threshold
from sim.model.values import SAME_PLACE_M

SWEEPS = 24
_BEAM_SHARE = 0.25
"""This share of the patterns are near the beam, which shows the level well; the base station always stays so near."""
_REPEATS, _SPARE = 3, 12
"""A path with this many sweeps to spare reads its last pattern this often, to show today's noise."""
_REMEDY = "if nothing has moved or warmed up, run `risctl diagnose`; then tune again"
Registers = Mapping[str, Array]
"""Each array's registers, (patterns, bytes)."""


def _predicted(path: MeasuredPath, registers: Registers, frequencies_hz: Array) -> Array:
    count = len(next(iter(registers.values())))
    return Responses(path, Patterns(path.bench, dict(registers), range(count)), {}, frequencies_hz).s21()


def _records(path: MeasuredPath) -> list[Record]:
    """The readings on a path of the latest run there, on which the calibration rests."""
    position_m = path.bench.scene.users[path.user].position_m
    own = [
        record
        for record in path.bench.calibration.records
        if record.chain == path.chain
        and not record.table_deg
        and math.dist(record.position_m, position_m) < SAME_PLACE_M
    ]
    return [record for record in own if record.run == max(one.run for one in own)]


def _noise_then(path: MeasuredPath) -> float:
    """How far off the calibration's last readings on a path are. They were taken in a row, so little drifted."""
    last = (record.only(np.argsort(record.ages)[:SWEEPS]) for record in _records(path))
    return usual_noise(
        [Comparison(r.measured, _predicted(path, r.registers, r.frequencies_hz), r.frequencies_hz) for r in last]
    )


def _patterns(path: MeasuredPath, count: int, rng: np.random.Generator) -> list[dict[str, bytes]]:
    """The beam, and then that with more and more random codes on the arrays that the calibration knows."""
    bench, patterns = path.bench, []
    beam = scrambled(bench, bench.boards, rng) | path.focused()
    for share in np.minimum(np.arange(count) / (_BEAM_SHARE * count), 1):
        patterns.append(dict(beam))
        for name, data in scrambled(bench, bench.calibration.arrays, rng).items():
            layout, own = bench.mounts[name].layout, share if bench.mounts[name].index else min(share, _BEAM_SHARE)
            pairs = zip(layout.unpack(data), layout.unpack(beam[name]), strict=True)
            patterns[-1][name] = layout.pack(tuple(np.where(rng.random(len(a)) < own, a, b) for a, b in pairs))
    return patterns


def _lost_bits(path: MeasuredPath, registers: Registers) -> Iterator[tuple[str, str, Array]]:
    """For each bit of each delay line on a path, stuck at either level: its array, its words, and the registers.

    Such a bit may add nearly a whole turn, and then changes too little to show among all other changes.
    """
    for name in path.boards.values():
        layout = path.bench.mounts[name].layout
        codes = layout.unpack_many(registers[name])
        for number, placed in ((n, p) for n, p in enumerate(layout.controls) if p.field.spec.controls == "delay"):
            for line, level in np.ndindex(len(placed.position), 2):
                for bit in live_bits(placed.field.raw):
                    changed = codes[number].copy()
                    changed[:, line] = CodeFault("stuck", (bit,), (level,)).acting(placed.field.raw)[changed[:, line]]
                    words = f"bit {bit} of {placed.field.name} seems stuck on line {line}"
                    yield name, words, layout.pack_many((*codes[:number], changed, *codes[number + 1 :]))


def _changes(path: MeasuredPath, registers: Registers, now: Comparison) -> Iterator[tuple[str, str]]:
    """Each change on a path, with the array that it is laid to."""
    bench = path.bench
    array = next((name for name in reversed(path.boards.values())), bench.boards[0])
    chain = f" from chain {path.chain}" * (bench.scene.bs.rf_chains > 1)
    where = f"the readings at {bench.users[path.user]}{chain}"
    if now.has_other_level:
        yield (
            array,
            f"{where} are {abs(now.level_db):.1f} dB {'over' if now.level_db > 0 else 'under'} their prediction",
        )
    if now.scatters:
        share = now.left.sum() / (np.abs(now.measured) ** 2).sum()
        yield array, f"{share:.0%} of the power of {where} does not follow their prediction"
    elif lost := list(_lost_bits(path, registers)):
        others = {name: np.vstack([d if n == name else own for n, _, d in lost]) for name, own in registers.items()}
        gains = now.gains(_predicted(path, others, now.frequencies_hz).reshape(len(lost), *now.measured.shape))
        if gains.max() > threshold(len(lost)):
            yield lost[int(gains.argmax())][:2]


def _chains_have_parted(comparisons: Sequence[Comparison]) -> bool:
    """Whether one user's chains hold each alone, but not through one cable. A precoder needs the phase between them."""
    measured, predicted = (
        np.vstack(part) for part in zip(*((c.measured, c.predicted) for c in comparisons), strict=True)
    )
    together = Comparison(measured, predicted, comparisons[0].frequencies_hz, max(one.noise for one in comparisons))
    return together.scatters and not any(one.scatters or one.has_other_level for one in comparisons)


def _compared(run: Probing, path: MeasuredPath, sweeps: int, rng: np.random.Generator) -> tuple[Registers, Comparison]:
    again = (_REPEATS - 1) * (sweeps >= _SPARE)
    patterns = _patterns(path, sweeps - again, rng)
    measured, registers = run.read(path, [*patterns, *patterns[-1:] * again]), stacked(patterns)
    noise = max(_noise_then(path), float(measured[-_REPEATS:].var(0, ddof=1).mean()) if again else 0)
    frequencies_hz = run.frequencies_of(measured)
    predicted = _predicted(path, registers, frequencies_hz)
    return registers, Comparison(measured[: len(patterns)], predicted, frequencies_hz, noise)


def _calibrated_paths(bench: Bench, pairs: Sequence[tuple[str, int]]) -> list[MeasuredPath]:
    """The paths that can be read and were calibrated. The earliest calibrations do not say where they were made."""
    paths = [MeasuredPath.at(bench, user, None, chain) for user, chain in pairs]
    if not (known := [path for path in paths if _records(path) or not bench.calibration.records]):
        message = f"{bench.calibration_path} has no readings from where the instruments stand now"
        raise InputError(message, "put a receiver back where it stood, or run `risctl tune` here")
    return known[: SWEEPS - 1]


def still_holds(bench: Bench, reader: Readers | None, progress: Progress | None, check_lag: bool) -> Diagnosis:
    if not bench.calibration.arrays:
        raise InputError(f"{bench.path} has no calibration to check", "run `risctl tune`, or leave out --quick")
    rng, changes, by_user = np.random.default_rng(0), dict[str, list[str]](), dict[str, list[Comparison]]()
    with probing(bench, "diagnose --quick", reader, progress, check_lag) as run:
        paths = _calibrated_paths(bench, run.pairs)
        spent = run.check_lag(bench, [bench.users[paths[0].user]] if len(paths) == 1 else [])
        run.expect(sweeps := max(SWEEPS - spent, _SPARE, len(paths)))
        for path, own in zip(paths, np.array_split(range(sweeps), len(paths)), strict=True):
            registers, now = _compared(run, path, len(own), rng)
            for array, words in _changes(path, registers, now):
                changes.setdefault(array, []).append(words)
            by_user.setdefault(bench.users[path.user], []).append(now)
    if parted := [user for user, comparisons in by_user.items() if _chains_have_parted(comparisons)]:
        changes.setdefault(bench.scene.bs.name, []).append(
            f"the phase between the chains has changed at {some(parted)}"
        )
    faults = [
        Fault(kind="changed", array=array, description="; ".join(dict.fromkeys(words)), remedy=_REMEDY)
        for array, words in changes.items()
    ]
    notes = [] if faults else ["The calibration still holds."]
    return Diagnosis(run.count, faults, notes=notes)
