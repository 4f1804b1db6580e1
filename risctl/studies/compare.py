"""Is this hardware worth building? A bench beside the same one with fewer or more delay lines and bits."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Literal, TypeAlias

from risctl.bench.model import Bench
from risctl.display import Shown, Summary, decimals, size, some
from risctl.errors import InputError
from risctl.parsing.tables import write_csv
from risctl.parsing.text import PathLike
from risctl.parsing.units import with_prefix
from risctl.planning.design import merit
from risctl.progress import Progress
from risctl.report.canvas import plot_path
from risctl.report.comparison import BeamSplit, plot_comparison
from risctl.studies.beam_split import beam_split
from risctl.studies.engine import run_tasks
from risctl.studies.variants import OBJECTIVES, Blocks, Outcome, Variant, as_rate, ideal_of
from sim.channel.model import exact_channel
from sim.rates import ObjectiveName, user_rates
from sim.scene import Surface

Kind: TypeAlias = Literal["delays", "bits", "pair"]
_AS_IT_IS = "the bench as it is"
_PHASE_BITS, _DELAY_BIT_STEPS = (1, 2, 3, 4), (-2, -1, 1)


@dataclass(frozen=True)
class Case:
    """`ideal` and `decoded` are the objective's values. `bit_per_joule` is None unless the parts' power was given."""

    name: str
    kind: Kind
    delay_lines: int
    phase_shifters: int
    ideal: float
    decoded: float
    clips_delays: bool
    bit_per_joule: float | None


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Shown):
    """The `cases`. `beam_split` has each beam's frequencies in GHz, and its gain in dB without delays and as it is."""

    objective: ObjectiveName
    cases: list[Case]
    beam_split: BeamSplit = field(repr=False)

    @property
    def unit(self) -> str:
        return f"{OBJECTIVES[self.objective]} (bit/s/Hz, summed over the subcarriers)"

    def _brief(self) -> str:
        return f"{len(self.cases)} cases, of which {max(self.cases, key=lambda c: c.decoded).name} decodes best"

    def tables(self) -> list[Summary]:
        digits, rows = decimals(max(case.ideal for case in self.cases)), []
        for case in self.cases:
            values = [f"{value:.{digits}f}" for value in (case.ideal, case.decoded)]
            if case.bit_per_joule is not None:
                values.append(with_prefix(float(f"{case.bit_per_joule:.3g}"), "bit/J"))
            rows.append(
                [case.name + " *" * case.clips_delays, str(case.delay_lines), str(case.phase_shifters), *values]
            )
        header = ["case", "delay lines", "phase shifters", "ideal", "decoded", "efficiency"][: len(rows[0])]
        notes = ["* The board's delay lines are too short, so the delays are clipped."]
        return [Summary(f"The {self.unit}", header, rows, notes * any(case.clips_delays for case in self.cases))]


def _least_factor(number: int) -> int:
    return next((n for n in range(2, number + 1) if number % n == 0), 1)


def _fewer(surface: Surface) -> Blocks:
    """The next coarser sub-surfaces, each of which is made of whole present ones. After a single one there is none."""
    down, across = surface.subsurfaces or (1, 1)
    return None if down * across == 1 else (down // _least_factor(down), across // _least_factor(across))


def _more(surface: Surface) -> Blocks:
    """The next finer sub-surfaces, up to one for each cell, if the board has delay lines at all."""
    if not surface.max_delay_s:
        return surface.subsurfaces
    down, across = (
        n * _least_factor(cells // n) for n, cells in zip(surface.grid.groups, surface.elements, strict=True)
    )
    return down, across


def _delay_cases(bench: Variant) -> dict[str, Variant]:
    """From no delay line to one for each cell. Each case can do all that the one before it can."""
    ladder = [bench]
    for step, end in ((_fewer, 0), (_more, -1)):
        while (blocks := [step(s) for s in ladder[end].scene.surfaces]) != _blocks(ladder[end]):
            ladder.insert(len(ladder) if end else 0, ladder[end].divided(blocks))
    if bench.scene.bs.grid.has_delays:
        ladder.insert(0, bench.without_delays())

    def name(variant: Variant) -> str:
        sizes = dict.fromkeys(size(s.grid.groups) for s in variant.scene.surfaces if s.grid.has_delays)
        plain = "delays at the base station only" if variant.scene.bs.grid.has_delays else "no delays"
        return _AS_IT_IS if variant is bench else f"{some(sizes)} sub-surfaces" if sizes else plain

    return {name(variant): variant for variant in ladder}


def _blocks(variant: Variant) -> list[Blocks]:
    return [surface.subsurfaces for surface in variant.scene.surfaces]


def _bit_cases(bench: Variant) -> Iterator[tuple[str, Variant]]:
    """The surfaces' boards with other bits. A delay line keeps its range, so more bits are finer steps."""
    surfaces = range(1, len(bench.scene.arrays))
    for bits in _PHASE_BITS if bench.bits("phase", surfaces) else ():
        yield f"{bits} phase bit{'s' * (bits > 1)}", bench.with_bits("phase", bits, surfaces)
    for own in sorted(bench.bits("delay", surfaces))[-1:]:
        for bits in (own + step for step in _DELAY_BIT_STEPS if 1 <= own + step <= 16):
            yield f"{bits} delay bit{'s' * (bits > 1)}", bench.with_bits("delay", bits, surfaces)


def _case(
    name: str, kind: Kind, variant: Variant, outcome: Outcome, objective: ObjectiveName, powers_w: Sequence[float]
) -> Case:
    scene, state, counts = variant.scene, outcome.state, (variant.parts("delay"), variant.parts("phase"))
    ideal, decoded = (as_rate(scene, objective, value) for value in (outcome.best, outcome.reached))
    efficiency = None
    if any(powers_w):
        rates = user_rates(exact_channel(scene, state.arrays).gain, state.precoder)
        used_w = scene.power_w + sum(count * each_w for count, each_w in zip((*counts, 1), powers_w, strict=True))
        efficiency = float(rates.sum()) * scene.band.bandwidth_hz / scene.band.subcarriers / used_w
    return Case(name, kind, *counts, ideal, decoded, outcome.clips, efficiency)


def compare(
    bench: Bench,
    *,
    objective: ObjectiveName | None = None,
    delay_line_w: float = 0.0,
    phase_shifter_w: float = 0.0,
    static_w: float = 0.0,
    output: PathLike | None = None,
    plot: PathLike | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Comparison:
    """The bench beside itself with other delay lines, with other bits, and as a reflecting beside a transmitting half.

    Boards are as their maps say, without a calibration. With the power that each delay line and each phase shifter
    takes, or the `static_w` of all the rest, each case also gets its bit/J. `output` gets a CSV with the figure beside
    it, or in `plot`.
    """
    objective, powers_w = bench.chosen_objective(objective), (delay_line_w, phase_shifter_w, static_w)
    if not all(0 <= power_w < math.inf for power_w in powers_w):
        raise InputError("a part's power is negative or not finite", "give watts, such as 80 mW")
    bench.check_output(output, suffixes=(".csv",))
    picture, own = plot_path(plot, output, shows="a comparison"), Variant.of(bench)
    bench.need_free_codes("comparing", bench.boards)

    ladder, by_bits, pair = _delay_cases(own), dict(_bit_cases(own)), {}
    if bench.scene.channel is None and len((halves := own.as_pairs()).scene.surfaces) > len(own.scene.surfaces):
        pair["reflect-only beside transmit-only"] = halves
    if not merit(own.scene, ideal_of(own.scene, objective, "joint"), "sum-rate") > 0:
        raise InputError(f"{bench.path}: no signal gets to any user", "check each antenna's `toward`")
    variants = {_AS_IT_IS: own} | by_bits | pair | ladder  # first those that share the design which was just made
    tasks = {name: (variant, objective) for name, variant in variants.items()}
    outcomes = dict(zip(tasks, run_tasks(Variant.outcome, tasks, jobs, scheduler, progress=progress), strict=True))

    # Bits change no ideal, and more delay lines never lower it.
    top = max((outcomes[name] for name in (_AS_IT_IS, *by_bits)), key=lambda one: one.best)
    outcomes[_AS_IT_IS] = replace(outcomes[_AS_IT_IS], ideal=top.ideal, best=top.best)
    for simpler, name in pairwise(ladder):
        outcomes[name] = ladder[name].at_least(outcomes[name], outcomes[simpler], objective)
    outcomes |= {name: replace(outcomes[name], best=outcomes[_AS_IT_IS].best) for name in by_bits}

    kinds: dict[Kind, dict[str, Variant]] = {"delays": ladder, "bits": by_bits, "pair": pair}
    cases = [
        _case(name, kind, variant, outcomes[name], objective, powers_w)
        for kind, named in kinds.items()
        for name, variant in named.items()
    ]
    before, after = (outcomes[name].state.arrays for name in (next(iter(ladder)), _AS_IT_IS))
    result = Comparison(objective, cases, beam_split(own.scene, before, after))
    if output is not None:
        write_csv(output, list(vars(cases[0])), (list(vars(case).values()) for case in cases))
    if picture:
        plot_comparison({c.name: (c.ideal, c.decoded) for c in cases}, result.unit, result.beam_split, picture)
    return result
