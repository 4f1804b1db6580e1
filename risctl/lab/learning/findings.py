"""What a fit has found, in an engineer's words, and what its readings could not show."""

from collections.abc import Collection

from risctl.lab.learning.learning import Learnt
from sim.basics import SIDES
from sim.model.terms import KINDS
from sim.model.unknowns import Coverage, Part
from sim.model.values import TURNTABLE_ZERO, Term


def fitted_terms(shown: Collection[Term]) -> list[str]:
    """The kinds of term that the readings have shown; the level is always fitted."""
    names = {"level", *(term.name for term in shown)}
    return sorted({kind.words for kind in KINDS if kind.words and names.intersection(kind.names)})


def part_name(own: Term, is_surface: bool) -> str:
    """Such as "ris, reflect side" or "bs, chain 1"."""
    return f"{own.array}, {SIDES[own.part]} side" if is_surface else f"{own.array}, chain {own.part}"


def _new_parts(learnt: Learnt) -> list[Part]:
    """The sides and chains that the new runs have shown, with all of their readings. The surfaces come first."""
    coverage = learnt.estimate.coverage
    runs = [run for site in coverage.sites for own, run in site.runs.items() if own.number in learnt.new_runs]
    new = {part.own for part in Coverage(coverage.model, runs).parts}
    return sorted((part for part in coverage.parts if part.own in new), key=lambda part: (not part.index, part.own[:3]))


def findings(learnt: Learnt) -> dict[Term | None, str]:
    """A sentence for each side or chain that differs from its map, by the owner of its terms."""
    model, notes = learnt.estimate.model, dict[Term | None, str]()
    for part in _new_parts(learnt):
        fields = [placed.field.name for placed in learnt.bench.mounts[part.own.array].layout.controls]
        if found := [words for kind in KINDS for words in kind.report(model, part, learnt.estimate.shown, fields)]:
            notes[part.own] = f"Found on {part_name(part.own, bool(part.index))}: {'; '.join(found)}."
    if zero_deg := model.values.number(TURNTABLE_ZERO):
        notes[None] = f"The surface stands as the bench describes it when the turntable reads {zero_deg:g}°."
    return notes


def doubts(learnt: Learnt) -> list[str]:
    """What the readings could not show, and whether the fit is unfinished."""
    notes = list(dict.fromkeys(doubt for kind in KINDS for doubt in kind.doubts(learnt.estimate.coverage)))
    if not learnt.estimate.has_converged:
        notes.append("The fit had not converged when its steps ran out, so its error bars may be too narrow.")
    return notes
