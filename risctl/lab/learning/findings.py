"""What a fit has found, in an engineer's words, and what its readings could not show."""

import math
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from risctl.lab.learning.learning import Learnt
from sim.basics import SIDES, Array, decibels, squared
from sim.learning.growing import MOST_COUPLED
from sim.learning.unknowns import MOST_CELLS, moving_together
from sim.model.board import bit_delays_s, coupling_kernel
from sim.model.hardware import Control
from sim.model.terms import TURNTABLE_ZERO, Term, Values

_IN_WORDS = {
    "level": "level",
    "stray": "static path",
    "stray_ripple": "static path",
    "tilt": "position",
    "bend": "position",
    "echo_gain": "echoes",
    "size": "cells",
    "phase": "cells",
    "line_phase": "delay lines",
    "line_delay": "delay lines",
    "delay_step": "delay lines",
    "delay_loss": "delay lines",
    "delay_bits": "delay lines",
    "states": "states",
    "state_curve": "states",
    "coupling": "coupling",
    "coupling_by_offset": "coupling",
}
_LEAST_DEG = 1.0
"""An error of phase that is smaller costs no beam a hundredth of a decibel, and is not worth a line."""


def fitted_terms(shown: Collection[Term]) -> list[str]:
    """The kinds of term that the readings have shown; the level is always fitted."""
    names = {"level", *(term.name for term in shown)}
    return list(dict.fromkeys(words for name, words in _IN_WORDS.items() if name in names))


def dead_cells(values: Values, own: Term) -> Array:
    """The numbers of the dead cells of one side or chain."""
    return np.flatnonzero(values.get(own.named("size"), np.empty(0)) == -1)


def line_delays_s(values: Values, own: Term) -> Array:
    """How late each delay line of one side or chain is against their mean; empty unless a band was swept."""
    delays_s = values.get(own.named("line_delay"), np.empty(0))
    return np.asarray(delays_s - delays_s.mean()) if len(delays_s) else delays_s


def _of_line(values: Values, shown: Collection[Term], own: Term, control: Control) -> Iterator[str]:
    step_s, common = float(np.median(np.diff(np.unique(control.mean_delay_s)))), own._replace(part=control.sides[0])
    step, has_step = values.number(common.named("delay_step")), common.named("delay_step") in shown
    worst_bits = []
    for term in {own.named("delay_bits"), common.named("delay_bits")} & set(shown):
        # What all bits of all lines have in common is an error of the step, whichever term the fit has put it in.
        nominal_s = bit_delays_s(control)
        shared = float(values[term].mean(0) @ nominal_s / (nominal_s @ nominal_s))
        errors_s = np.abs(values[term] - shared * nominal_s)
        step, has_step = step + shared, has_step or abs(shared) * nominal_s.max() > errors_s.max()
        line, bit = np.unravel_index(errors_s.argmax(), errors_s.shape)
        worst_bits.append(f"bits off by up to {errors_s.max() * 1e12:.2g} ps (bit {bit} of line {line})")
    if has_step:
        yield f"step {step_s * 1e12 * (1 + step):.3g} ps, not {step_s * 1e12:.3g}"
    if (term := common.named("delay_loss")) in shown:
        yield f"{values.number(term) * step_s / np.ptp(control.mean_delay_s):.2g} dB a step"
    yield from worst_bits


def _of_states(true: Control, side: int, name: str, center_hz: float) -> Iterator[str]:
    if true.errors is None:
        return
    errors = true.errors.at(np.array([center_hz]))[side, 0]
    passing = np.abs(true.factor(np.array([center_hz]))[side, 0]) > 1e-3
    errors = errors[passing] / errors[passing].mean()
    off_deg, off_db = np.ptp(np.angle(errors, deg=True)), np.ptp(decibels(errors))
    if off_deg > _LEAST_DEG or off_db > 0.1:
        yield f"the states of {name} are off by up to {off_deg:.0f}° and {off_db:.1f} dB from each other"


def _of_part(learnt: Learnt, index: int, part: int) -> Iterator[str]:
    model, shown = learnt.bench.model, set(learnt.estimate.shown)
    values, own, side = model.values, Term("", model.scene.arrays[index].name, part), part * bool(index)
    for number, placed in enumerate(learnt.bench.mounts[own.array].layout.controls):
        control, term = model.boards[index].controls[number], own._replace(number=number)
        if side in control.sides and control.delay_s is not None and control.count > 1:
            yield from _of_line(values, shown, term, control)
        elif {term._replace(name=name, part=side) for name in ("states", "state_curve")} & shown:
            true = model.true_boards[index].controls[number]
            yield from _of_states(true, side, placed.field.name, model.scene.band.center_hz)
    if own.named("line_delay") in shown:
        late_s = line_delays_s(values, own)
        line = int(np.abs(late_s).argmax())
        yield f"line {line} is {abs(late_s[line]) * 1e12:.2g} ps {'late' if late_s[line] > 0 else 'early'}"
    if own.named("phase") in shown and (rms_deg := math.degrees(values[own.named("phase")].std())) > _LEAST_DEG:
        yield f"cells off by {rms_deg:.0f}° rms"
    if dead := len(dead_cells(values, own)):
        yield f"{dead} dead cell{'s' * (dead > 1)}"
    if own.named("coupling") in values:
        yield f"neighbours couple at {decibels(np.abs(coupling_kernel(values, model.scene, index, part)).max()):.0f} dB"


def _new_parts(learnt: Learnt) -> list[tuple[int, int]]:
    """Each array's index, with its side or chain, whose pattern changed in the new runs."""
    runs = (run for site in learnt.estimate.sites for run in site.runs(learnt.bench.model))
    new = [run for run in runs if run.batches[0].sweeps.run in learnt.new_runs]
    return list(dict.fromkeys((run.lead, run.holding(run.lead)[0].part(run.lead)) for run in new))


def echo_share(values: Values, terms: Sequence[Term]) -> float:
    """The power of all echoes over the main wave's, at the place where that is most."""
    return max((float(squared(values[term]).sum()) for term in terms if term.name == "echo_gain"), default=0.0)


def findings(learnt: Learnt) -> list[str]:
    """A sentence for each side or chain that the new readings have shown to differ from its map."""
    model, notes = learnt.bench.model, []
    for index, part in _new_parts(learnt):
        where = f"{model.scene.arrays[index].name}, {SIDES[part] + ' side' if index else f'chain {part}'}"
        if found := "; ".join(_of_part(learnt, index, part)):
            notes.append(f"Found on {where}: {found}.")
    if zero_deg := model.values.number(TURNTABLE_ZERO):
        notes.append(f"The surface stands as the bench describes it when the turntable reads {zero_deg:g}°.")
    return notes


def limits(learnt: Learnt, is_tune: bool = False) -> list[str]:
    """What the readings could not show. A tune has a pattern for each cell, counting those that test its fit."""
    model, notes = learnt.bench.model, []
    for index, part in _new_parts(learnt):
        batches = [b for site in learnt.estimate.sites for b in site.holding(index) if b.part(index) == part]
        grid, groups = model.boards[index].grid, moving_together(model, batches, index)
        slots = max(len(control.stuck) for control in model.boards[index].controls) // (1 if index else grid.shape[0])
        if (count := groups.max() + 1) < slots:
            whole = [
                kind
                for kind, axis in {"column": 0, "row": 1}.items()
                if index and not np.ptp(groups.reshape(grid.shape), axis=axis).any()
            ]
            if len(whole) == 1:
                cells, unknown = f"The cells of each {whole[0]}", "single cells"
            else:
                cells, unknown = "Some cells", "the single cells within a group"
            notes.append(
                f"{cells} always moved together: the patterns show {count} groups of cells, and nothing of {unknown}."
            )
        elif count > MOST_CELLS:
            if Term("phase", model.scene.arrays[index].name, part) not in learnt.estimate.shown:
                notes.append(
                    f"The cells' own gains are not fitted: with over {MOST_CELLS:,} cells, that needs a reading with "
                    "phase for each cell, as `risctl tune` takes them."
                )
        elif not is_tune and sum(len(b.sweeps.ages) * (1 + b.sweeps.has_phase) for b in batches) < 2 * count:
            notes.append(
                "The patterns are too few to show each cell, so its gain stays near the map's; "
                "`risctl tune` takes enough."
            )
        if index and grid.size > MOST_COUPLED:
            notes.append(f"Coupling is not fitted: that is limited to {MOST_COUPLED:,} cells.")
        if grid.has_delays and not any(len(site.frequencies_hz) > 1 for site in learnt.estimate.sites):
            notes.append("At one frequency a delay shows only as a phase, so each line's own delay is not known.")
    return notes
