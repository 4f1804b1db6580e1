"""How many bits and delay lines the next surface board needs."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import tomlkit

from risctl.bench.model import Bench
from risctl.display import Shown, Summary, percent
from risctl.errors import InputError
from risctl.maps.cells import hardware_for
from risctl.maps.layout import Layout
from risctl.maps.load import build_map
from risctl.maps.placing import fit_layout
from risctl.parsing.tables import write_csv
from risctl.parsing.text import PathLike, check_output, make_folder, write_file
from risctl.parsing.units import with_prefix
from risctl.planning.design import merit
from risctl.progress import Progress
from risctl.report.canvas import plot_path
from risctl.report.plots import plot_budget
from risctl.studies.engine import run_tasks
from risctl.studies.variants import Blocks, Variant
from sim.basics import SIDES
from sim.model.hardware import Coded
from sim.quantize.nearest import delay_shortfall
from sim.quantize.rounding import quick_value, with_precoder
from sim.rates import ObjectiveName, rates_of
from sim.scene import Scene, Surface
from sim.settings import ArraySettings, Settings

_PHASE_BITS, _SPLIT_BITS, _DELAY_BITS = (1, 2, 3, 4, 5, 6), (1, 2, 3, 4), (1, 2, 3, 4, 6)
_RANGES = (1.0, 0.6)
_BLOCKS = (1, 2, 4, 8, 16)
_WAVE = 10
_WORTHWHILE = 0.002
"""The least cut in loss that earns a costlier board a place on the front, and delay lines a trial."""
_Choice = tuple[int, int, int, int, int]
"""Indices: sub-surfaces, phase bits, split bits, delay bits, delay range."""


@dataclass(frozen=True, eq=False)
class _Plan:
    """One division of the surfaces: its ideal settings, and the base station as it serves those."""

    scene: Scene
    ideal: Settings
    station: Coded | ArraySettings

    @property
    def surfaces(self) -> Sequence[ArraySettings]:
        return self.ideal.arrays[1:]


@dataclass(frozen=True)
class Candidate:
    """One board for all surfaces. Bits and lines are totals; `subsurfaces` is the first surface's, or None."""

    phase_bits: int
    split_bits: int
    subsurfaces: tuple[int, int] | None
    delay_bits: int
    delay_step_s: float
    delay_range_s: float
    clips_delays: bool
    control_bits: int
    delay_lines: int
    loss: float


@dataclass(frozen=True, eq=False, repr=False)
class Budget(Shown):
    """`cheapest` meet the target, each with fewer bits or fewer lines than the others; they are on the `front` too."""

    max_loss: float
    ideal_sum_rate: float
    cheapest: list[Candidate]
    front: list[Candidate]
    tried: list[Candidate]

    def _brief(self) -> str:
        return (
            f"{len(self.cheapest)} of {len(self.tried)} boards tried are the cheapest within {percent(self.max_loss)}"
        )

    def tables(self) -> list[Summary]:
        found = [_candidates_table("The front of loss against control bits and delay lines", self.front)]
        if self.cheapest:
            title = f"The cheapest boards that lose at most {percent(self.max_loss)} of the ideal design"
            found.append(_candidates_table(title, self.cheapest))
        return found


def _candidates_table(title: str, candidates: Sequence[Candidate]) -> Summary:
    def delays(c: Candidate) -> list[str]:
        if not c.delay_bits:
            return ["none", "", ""]
        blocks = " × ".join(map(str, c.subsurfaces or (1, 1)))
        return [
            blocks,
            f"{c.delay_bits} {'bit' if c.delay_bits == 1 else 'bits'} × {with_prefix(c.delay_step_s, 's')}",
            with_prefix(c.delay_range_s, "s") + " *" * c.clips_delays,
        ]

    header = [
        "phase bits",
        "split bits",
        "sub-surfaces",
        "delay",
        "range",
        "control bits",
        "delay lines",
        "loss",
    ]
    rows = [
        [
            str(c.phase_bits),
            str(c.split_bits),
            *delays(c),
            str(c.control_bits),
            str(c.delay_lines),
            percent(c.loss),
        ]
        for c in candidates
    ]
    notes = []
    if any(c.clips_delays for c in candidates):
        notes.append("* Shorter than the design asks: compile with --allow-clipping.")
    return Summary(title, header, rows, notes)


def _blocks(surface: Surface, most: int) -> Blocks:
    """About `most` × `most` sub-surfaces. One block needs no delay line."""
    rows, cols = (max(d for d in range(1, most + 1) if n % d == 0) for n in surface.elements)
    return (rows, cols) if rows * cols > 1 else None


def _map_document(candidate: Candidate, scene: Scene) -> dict[str, Any]:
    """With the element feed only the sum of the two phase layers matters, so one is enough."""
    layers = (1, 2) if any(surface.feed == "combined" for surface in scene.surfaces) else (2,)
    sides = [SIDES[side] for side in _sides(scene)]
    fields: list[dict[str, Any]] = [
        {"controls": "phase", "side": side, "layer": n, "bits": candidate.phase_bits} for side in sides for n in layers
    ]
    if candidate.split_bits:
        fields.append({"controls": "split", "bits": candidate.split_bits})
    if candidate.delay_bits:
        step = f"{candidate.delay_step_s * 1e12:.3g} ps"
        fields += [{"controls": "delay", "side": side, "bits": candidate.delay_bits, "step": step} for side in sides]
    return {"format": "risctl-map/1", "name": "budget", "field": fields}


def _sides(scene: Scene) -> list[int]:
    """The sides that have a user: a board needs no other."""
    return sorted(set(scene.sides.ravel().tolist()))


def _prepared(variant: Variant, objective: ObjectiveName) -> _Plan:
    outcome = variant.outcome(objective)
    return _Plan(variant.scene, outcome.ideal, outcome.state.arrays[0])


def _without_dispersion(settings: ArraySettings, center_hz: float) -> ArraySettings:
    """The same action at the band's centre, with each delay replaced by its phase there."""
    phase_rad = settings.phase2_rad - 2 * np.pi * center_hz * settings.grid.spread(settings.delay_s)
    return replace(settings, phase2_rad=phase_rad, delay_s=np.zeros_like(settings.delay_s))


def _needs_delays(plan: _Plan, plain: _Plan, objective: ObjectiveName) -> bool:
    """Whether the plan's delay lines do more than phase shifters could.

    On a narrow band a delay line is only a costly phase shifter, which would win wherever control bits are counted.
    """
    scene, ideal = plan.scene, plan.ideal
    arrays = [ideal.arrays[0], *(_without_dispersion(one, scene.band.center_hz) for one in plan.surfaces)]
    rivals = (scene, with_precoder(scene, arrays, objective, [ideal.precoder])), (plain.scene, plain.ideal)
    return max(merit(on, state, objective) for on, state in rivals) < (1 - _WORTHWHILE) * merit(scene, ideal, objective)


def _board(plan: _Plan, choice: _Choice) -> tuple[Candidate, list[Layout]]:
    """With its costs, but not yet tried."""
    scene, surfaces = plan.scene, list(zip(plan.scene.surfaces, plan.surfaces, strict=True))
    span = max(float(np.ptp(side)) for _, settings in surfaces for side in settings.delay_s)
    bits = _DELAY_BITS[choice[3]] if any(s.subsurfaces for s in scene.surfaces) else 0
    step = float(f"{max(span, 1e-13) * 1.05 * _RANGES[choice[4]] / (2**bits - 1):.2g}") if bits else 0.0
    board = Candidate(
        _PHASE_BITS[choice[1]],
        _SPLIT_BITS[choice[2]] * (len(_sides(scene)) == 2),
        scene.surfaces[0].subsurfaces,
        bits,
        step,
        step * (2**bits - 1),
        False,
        0,
        0,
        0,
    )
    board_map = build_map(_map_document(board, scene), Path("budget"))
    layouts = [fit_layout(board_map, surface.grid) for surface in scene.surfaces]
    control_bits = sum(placed.stream.size for layout in layouts for placed in layout.placed)
    lines = sum(len(_sides(scene)) * s.grid.group_count for s in scene.surfaces if s.subsurfaces)
    return replace(board, control_bits=control_bits, delay_lines=lines), layouts


def _try(plan: _Plan, choice: _Choice, objective: ObjectiveName, best: float) -> Candidate:
    (board, layouts), scene = _board(plan, choice), plan.scene
    boards = {index: hardware_for(layout, scene.band) for index, layout in enumerate(layouts, 1)}
    value = quick_value(scene, [plan.station, *plan.surfaces], plan.ideal.precoder, boards, objective)
    clips = any(delay_shortfall(settings, boards[index]) for index, settings in enumerate(plan.surfaces, 1))
    return replace(board, clips_delays=clips, loss=1 - value / best)


def _undominated(candidates: list[Candidate], margin: float) -> list[Candidate]:
    """Cheapest first; each loses at least `margin` less than any kept one that costs no more."""
    kept: list[Candidate] = []
    for c in sorted(candidates, key=lambda c: (c.control_bits, c.delay_lines, c.loss)):
        if not any(k.delay_lines <= c.delay_lines and k.loss <= c.loss + margin for k in kept):
            kept.append(c)
    return kept


def _neighbours(choice: _Choice, scenes: list[Scene]) -> Iterator[_Choice]:
    sizes = (
        len(scenes),
        len(_PHASE_BITS),
        len(_SPLIT_BITS) if len(_sides(scenes[0])) == 2 else 1,
        len(_DELAY_BITS),
        len(_RANGES),
    )
    for axis in range(5):
        for step in (-1, 1):
            blocks, phase, split, bits, reach = (value + step * (n == axis) for n, value in enumerate(choice))
            if 0 <= choice[axis] + step < sizes[axis]:
                yield (blocks, phase, split, bits, reach) if blocks else (0, phase, split, 2, 0)


def _finest(scenes: list[Scene]) -> _Choice:
    split = (len(_SPLIT_BITS) - 1) * (len(_sides(scenes[0])) == 2)
    return len(scenes) - 1, len(_PHASE_BITS) - 1, split, len(_DELAY_BITS) - 1 if len(scenes) > 1 else 2, 0


def _shifted(progress: Progress, before: int, done: int, total: int) -> None:
    progress(before + done, before + total)


def budget(
    bench: Bench,
    max_loss: float,
    *,
    objective: ObjectiveName | None = None,
    output: PathLike | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
    plot: PathLike | None = None,
) -> Budget:
    """Search surface boards for those that lose at most `max_loss` (0.05 is 5 %) of the bench's ideal objective.

    The base station stays as in the bench. Delay lines are tried only if the band is wide enough to need them.
    The search grows the front a neighbour at a time, so it is not
    exhaustive. The folder `output` gets a CSV of all that was tried, a plot, and the cheapest board's map;
    `plot` names another place for the plot.
    """
    objective = bench.chosen_objective(objective)
    if not 0 <= max_loss < 1:
        raise InputError(f"a loss of {max_loss} is not a share from 0 to 1", "write it like 5% or 0.05")
    if output is not None:
        make_folder(Path(output))
        check_output(Path(output, "budget.csv"))
    picture = plot_path(plot, output and Path(output, "budget.csv"), shows="a budget")
    free = Variant.of(bench).without_surface_boards(bench.hardware("bs") if "bs" in bench.mounts else None)
    scene = free.scene
    divided = (free.divided([_blocks(surface, most) for surface in scene.surfaces]) for most in _BLOCKS)
    variants = {variant.scene: variant for variant in divided}
    scenes = list(variants)
    variants.setdefault(scene, free)
    tasks: dict[str, tuple[Any, ...]] = {str(n): (variant, objective) for n, variant in enumerate(variants.values())}
    plans = run_tasks(_prepared, tasks, jobs, scheduler)
    reference = plans[list(variants).index(scene)].ideal
    if not (ideal_sum_rate := float(rates_of(scene, reference).sum())):
        raise InputError(f"{bench.path}: no signal gets to any user", "check each antenna's `toward`")
    best = merit(scene, reference, objective)
    plans = [plans[0], *(plan for plan in plans[1 : len(scenes)] if _needs_delays(plan, plans[0], objective))]
    scenes = [plan.scene for plan in plans]
    tried: dict[_Choice, Candidate] = {}
    untried = cache(lambda choice: _board(plans[choice[0]], choice)[0])
    seeds = {(blocks, phase, 0, 2, 0) for blocks in range(len(scenes)) for phase in range(2)}
    wave: list[_Choice] = sorted(seeds)
    while wave:
        tasks = {str(c): (plans[c[0]], c, objective, best) for c in wave}
        step = partial(_shifted, progress, len(tried)) if progress else None
        tried |= dict(zip(wave, run_tasks(_try, tasks, jobs, scheduler, progress=step), strict=True))
        cheapest = _undominated([c for c in tried.values() if c.loss <= max_loss], math.inf)
        front = _undominated([*_undominated(list(tried.values()), _WORTHWHILE), *cheapest], 0)
        near = {n for choice, c in tried.items() if c in front for n in _neighbours(choice, scenes)}
        if not cheapest and near <= set(tried):  # the front has levelled off short of the target, so come from above
            near = {_finest(scenes)}
        # The cheapest go first: what they reach pushes costlier boards off the front, and so spares their neighbours.
        wave = sorted(sorted(near - set(tried)), key=lambda n: untried(n).control_bits)[:_WAVE]
    result = Budget(max_loss, ideal_sum_rate, cheapest, front, list(tried.values()))
    if output is not None:
        _save(result, scene, Path(output))
    if picture:
        costs = [np.array([(c.control_bits, c.delay_lines, c.loss) for c in some]) for some in (result.tried, front)]
        plot_budget(costs[0], costs[1], max_loss, picture)
    return result


def _save(result: Budget, scene: Scene, folder: Path) -> None:
    rows = [
        vars(c) | {"subsurfaces": "x".join(map(str, c.subsurfaces or ())), "on_front": c in result.front}
        for c in result.tried
    ]
    write_csv(folder / "budget.csv", list(rows[0]), (list(row.values()) for row in rows))
    for best in result.cheapest[:1]:
        note = f"set subsurfaces = {list(best.subsurfaces)}" if best.subsurfaces else "leave subsurfaces out"
        write_file(
            folder / "cheapest.toml",
            f"# `risctl budget` replaces this file, so edit a copy. In the bench file, {note}.\n"
            + tomlkit.dumps(_map_document(best, scene)),
        )
